import { Cron } from "croner";
import { z } from "zod";
import { describeError } from "../base/errors.js";
import { keepsEntries } from "./retiring.js";
import { choice, duration, list, section, text, timeZone } from "./values.js";

// The settings that describe a provider's messages.

const perCallField = z.preprocess(
  (input: unknown) => (typeof input === "string" ? { request: input } : input),
  section({ request: text, reply: text.optional() }),
);

const replyRule = section({
  when: text,
  is: choice("result", "refusal", "failure", "throttled"),
  ttl: duration.optional(),
}).refine(({ is, ttl }) => is === "result" || ttl === undefined, {
  path: ["ttl"],
  error: "goes only with is: result, since no other reply is stored",
});

/** These may stand on a service and on an operation. */
export const MESSAGE_SETTINGS = {
  credentialFields: list(text).prefault([]),
  perCallFields: list(perCallField).prefault([]),
  volatileFields: keepsEntries(list(text).prefault([])),
  rewriteUrls: list(text).prefault([]),
  replies: list(replyRule).prefault([]),
};

export type MessageSettings = z.output<z.ZodObject<typeof MESSAGE_SETTINGS>>;

export const schedule = section({ cron: text, timezone: timeZone.prefault("UTC") }).check(({ value, issues }) => {
  const refuse = (key: string, message: string): unknown =>
    issues.push({ code: "custom", input: value, path: [key], message });
  try {
    // The library takes a text with a colon for a single date.
    const comes = !value.cron.includes(":") && new Cron(value.cron, { timezone: value.timezone }).nextRun();
    if (!comes) refuse("cron", 'must name times that recur, such as "0 16 * * 1-5"');
  } catch (error) {
    refuse("cron", `must be a cron pattern, such as "0 16 * * 1-5" (${describeError(error)})`);
  }
});

/** An expression in the config, and where it stands. */
export interface Placed {
  path: PropertyKey[];
  source: string | undefined;
  /** One that "selects" may not compute a value. A key's has no role: if it finds nothing, the default key is used. */
  role?: "selects" | "tests";
}

export function expressionsIn(settings: MessageSettings): Placed[] {
  const fields = (key: "credentialFields" | "volatileFields" | "rewriteUrls"): Placed[] =>
    settings[key].map((source, index) => ({ path: [key, index], source, role: "selects" }));
  return [
    ...fields("credentialFields"),
    ...fields("volatileFields"),
    ...fields("rewriteUrls"),
    ...settings.perCallFields.flatMap((field, index) =>
      Object.entries(field).map(([side, source]) => ({
        path: ["perCallFields", index, side],
        source,
        role: "selects" as const,
      })),
    ),
    ...settings.replies.map(({ when }, index) => ({
      path: ["replies", index, "when"],
      source: when,
      role: "tests" as const,
    })),
  ];
}
