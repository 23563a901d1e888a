import type { Message } from "../../formats/soap/message.js";
import type { Plan } from "../planning/plan.js";
import type { Echoes } from "./echoes.js";
import type { Withheld } from "./gate.js";

/** Shorter values turn up in any reply. */
const TELLING_LENGTH = 6;
/** The start of a reply is where it repeats its request. */
const SEARCHED_LENGTH = 64 * 1024;

export const WARNINGS = {
  unkeyed:
    "the reply repeats a field that messageKey leaves out, so hits carry another caller's value; " +
    "add it to messageKey, or to perCallFields",
  unsure:
    "the reply may repeat a per-call value where it cannot be mended, so only calls with the same value hit; " +
    "name the place exactly, as { request, reply } under perCallFields",
  elsewhere:
    "the reply also holds a per-call value in a place that is not mended; " +
    "if that is a repeat, name it as { request, reply } under perCallFields",
  private: "the provider marks replies private or no-store; set storePrivate: true to cache them",
  secret: "the reply holds a secret, so it is not cached; if that field is none, name it in notSecret",
  notRefreshed: "a request with a secret, a query or an unknown header block is not stored, so it is not refreshed",
};

/** What the operator should know of a reply that is being stored, as field names with their warning. */
export function repeatsIn(reply: Message, echoes: Echoes, plan: Plan): { field: string; warning: string }[] {
  const text = reply.text.slice(0, SEARCHED_LENGTH);
  const isRepeated = ({ name, value }: { name: string; value: string }): boolean =>
    text.includes(`${name}>${value}<`) ||
    text.includes(`${name}="${value}"`) ||
    (value.length >= TELLING_LENGTH && text.includes(`>${value}<`));
  const fields = {
    unkeyed: plan.cached?.unkeyed.filter(isRepeated) ?? [],
    unsure: [...echoes.unsure],
    elsewhere: echoes.elsewhere,
  };
  return Object.entries(fields).flatMap(([kind, found]) =>
    [...new Set(found.map(({ name }) => name))].map((field) => ({
      field,
      warning: WARNINGS[kind as keyof typeof WARNINGS],
    })),
  );
}

export function warnOfWithheld({ reason, secret }: Withheld, { service, operation }: Plan): void {
  if (reason === "private") service.warnOnce(WARNINGS.private);
  if (secret !== undefined)
    service.warnOnce(WARNINGS.secret, { operation: operation?.name ?? "", field: secret.slice(0, 100) });
}

export function warnOfRepeats(reply: Message, echoes: Echoes, plan: Plan): void {
  for (const { field, warning } of repeatsIn(reply, echoes, plan)) {
    plan.service.warnOnce(warning, { operation: plan.operation?.name ?? "", field });
  }
}
