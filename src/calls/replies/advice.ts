import type { Message } from "../../formats/soap/message.js";
import type { Plan } from "../planning/plan.js";
import { type Echoes, leftOver } from "./echoes.js";

/** Shorter values turn up in any reply. */
const TELLING_LENGTH = 6;
/** The start of a reply is where it repeats its request. */
const SEARCHED_LENGTH = 64 * 1024;

const WARNINGS = {
  unkeyed:
    "the reply repeats a field that messageKey leaves out, so hits carry another caller's value; " +
    "add it to messageKey, or to perCallFields",
  unsure:
    "the reply may repeat a per-call value where it cannot be mended, so only calls with the same value hit; " +
    "name the place exactly, as { request, reply } under perCallFields",
  elsewhere:
    "the reply also holds a per-call value in a place that is not mended; " +
    "if that is a repeat, name it as { request, reply } under perCallFields",
};

/** What the operator should know of a reply that is being stored, as field names with their warning. */
export function repeatsIn(reply: Message, echoes: Echoes, plan: Plan): { field: string; warning: string }[] {
  const text = reply.text.slice(0, SEARCHED_LENGTH);
  const isRepeated = ({ name, value }: { name: string; value: string }): boolean =>
    text.includes(`${name}>${value}<`) ||
    text.includes(`${name}="${value}"`) ||
    (value.length >= TELLING_LENGTH && text.includes(`>${value}<`));
  const elsewhere = leftOver(text, echoes.found, plan, TELLING_LENGTH);
  const fields = {
    unkeyed: plan.cached?.unkeyed.filter(isRepeated) ?? [],
    unsure: [...echoes.unsure],
    elsewhere: elsewhere.filter((field) => field.rules.length > 0 && !echoes.unsure.has(field)),
  };
  return Object.entries(fields).flatMap(([kind, found]) =>
    found.map(({ name }) => ({ field: name, warning: WARNINGS[kind as keyof typeof WARNINGS] })),
  );
}

export function warnOfRepeats(reply: Message, echoes: Echoes, plan: Plan): void {
  for (const { field, warning } of repeatsIn(reply, echoes, plan)) {
    plan.service.warnOnce(warning, { operation: plan.operation?.name ?? "", field });
  }
}
