import { z } from "zod";

// What `advise --json` prints and the admin API answers.

const point = z.object({
  ttl: z.string(),
  ttlMs: z.number(),
  hitRatio: z.number().describe("Of all calls."),
  wrongRatio: z.number().describe("The share of the hits that the provider answered otherwise."),
  wrongAtMost: z.number().describe("Its upper bound, at the stated confidence."),
  savedCalls: z.number(),
  savedMs: z.number(),
  isTried: z.boolean().describe("Enough entries were hit late in their life to know what this ttl does."),
});

const settings = z.object({
  ttl: z.string().optional(),
  credentials: z.literal("partition").optional(),
  storePrivate: z.literal(true).optional(),
  credentialFields: z.array(z.string()).optional(),
  perCallFields: z.array(z.union([z.string(), z.object({ request: z.string(), reply: z.string() })])).optional(),
  volatileFields: z.array(z.string()).optional(),
  replies: z.array(z.object({ when: z.string(), is: z.literal("refusal") })).optional(),
});

const operation = z.object({
  service: z.string(),
  operation: z.string(),
  verdict: z.enum(["cache", "do-not-cache", "too-few-calls"]),
  summary: z.string(),
  evidence: z.array(z.string()),
  settings: settings.describe("To add under operations.<name>. Empty unless the verdict is cache."),
  ...point.pick({ hitRatio: true, wrongRatio: true, wrongAtMost: true, savedCalls: true, savedMs: true }).shape,
  calls: z.number().describe("An estimate, once it is larger than sampledCalls."),
  sampledCalls: z.number(),
  observedMs: z.number(),
  findings: settings.describe("What the fields look like, whatever the verdict."),
  curve: z.array(point),
});

export const advice = z.object({ maxWrong: z.number(), confidence: z.number(), operations: z.array(operation) });

export type Point = z.output<typeof point>;
export type Settings = z.output<typeof settings>;
export type OperationAdvice = z.output<typeof operation>;
export type Advice = z.output<typeof advice>;
