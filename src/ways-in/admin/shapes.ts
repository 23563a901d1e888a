import { z } from "zod";
import { advice } from "../../advice/shapes.js";

// What the JSON API answers. The OpenAPI description and the dashboard's types both come from here.

const time = z.iso.datetime();
const count = z.number();

const savings = z.object({
  calls: count,
  hits: count.describe("Answered from the cache: fresh, derived or stale."),
  hitRatio: count.nullable().describe("Of the calls that were not bypassed or refused."),
  providerCalls: count,
  providerMs: count,
  savedCalls: count.describe("Calls answered without a provider call of their own, less background refreshes."),
  savedMs: count.describe("Saved calls times the mean provider time in the period."),
});

export const overview = z.object({
  stepMs: count,
  totals: savings,
  timeline: z.array(z.object({ at: time, calls: z.record(z.string(), count).describe("By outcome.") })),
  operations: z.array(savings.extend({ service: z.string(), operation: z.string() })),
  reasons: z.array(
    z.object({
      reason: z.string(),
      outcome: z.string(),
      calls: count,
      meaning: z.string(),
      setting: z.string().nullable(),
      operations: z.array(z.string()),
    }),
  ),
});

const entry = z.object({
  id: z.string(),
  service: z.string(),
  operation: z.string(),
  serviceKey: z.string(),
  messageKey: z.string(),
  variant: z.string(),
  storedAt: time,
  expiresAt: time.nullable(),
  fresh: z.boolean(),
  hits: count,
  bytes: count,
  asked: z.string().nullable().describe("The start of the request's values, under keepRequest."),
});

export const entryPage = z.object({
  entries: z.array(entry),
  next: z.string().nullable().describe("Pass it as `after` for the next page."),
});

export const entryDetail = entry.extend({
  reply: z.string().describe("Formatted, and cut off after 200,000 characters."),
  request: z.string().nullable().describe("The request's Body, under keepRequest."),
  versions: z
    .array(
      z.object({
        version: z.string(),
        validFrom: time,
        validTo: time.nullable(),
        endReason: z.string().nullable(),
        bytes: count,
      }),
    )
    .describe("The latest 100, oldest first."),
});

export const pastableAdvice = advice.extend({
  operations: z.array(advice.shape.operations.element.extend({ yaml: z.string().nullable() })),
});

export const verified = z.object({
  operations: z.array(
    z.object({
      service: z.string(),
      operation: z.string(),
      checked: count,
      outdated: count,
      ratio: count,
      low: count.describe("With high, the bounds of the true share at 95% confidence."),
      high: count,
      margin: count,
      example: z.object({ messageKey: z.string(), at: time, ageMs: count, diff: z.string() }).nullable(),
    }),
  ),
});

export const diff = z.object({ lines: z.array(z.string()) });
export const removed = z.object({ removed: count });
export const failure = z.object({ error: z.string() });

export const manager = z.object({
  paused: z.boolean(),
  variables: z.array(z.object({ name: z.string(), value: z.string(), from: z.enum(["config", "set"]) })),
});

const cause = z.string().nullable().describe("Null while it works.");

export const health = z.object({
  degraded: z.array(z.string()),
  database: z.object({
    failure: cause,
    entries: count.nullable(),
    bytes: count.nullable(),
    setAside: count.nullable(),
  }),
  queue: z.object({ failure: cause, backend: z.string(), depth: count.nullable(), lagMs: count.nullable() }),
  history: z.object({
    failure: cause.describe("Why replies cannot be stored, or why some were dropped lately. Null while all land."),
    dropped: count.describe("Records that this gateway has dropped since it started."),
  }),
  clockAheadMs: count.describe("How far this gateway's clock is ahead of the database's."),
  manager: manager.nullable(),
  providers: z.array(
    z.object({
      service: z.string(),
      upstream: z.string(),
      calls: count,
      failures: count,
      failure: cause,
      down: z.boolean().describe("Whether callers with no copy fail fast."),
      heldOff: z
        .object({ tenants: count, longestMs: count })
        .describe("What is left of the provider's Retry-After, or of a back-off."),
      throttle: z
        .object({
          active: count,
          waiting: count,
          dayCalls: count.describe("Of all gateways."),
          perDay: count.nullable(),
        })
        .nullable(),
    }),
  ),
  sources: z.array(
    z.object({
      name: z.string(),
      tables: z.array(z.object({ name: z.string(), watch: z.string() })),
      checks: count,
      failure: cause,
    }),
  ),
  memory: z.object({ entries: count, bytes: count, limitBytes: count, inFlightBytes: count, residentBytes: count }),
});

export type Savings = z.output<typeof savings>;
export type Overview = z.output<typeof overview>;
export type EntryRow = z.output<typeof entry>;
export type EntryPage = z.output<typeof entryPage>;
export type EntryDetail = z.output<typeof entryDetail>;
export type PastableAdvice = z.output<typeof pastableAdvice>;
export type Verified = z.output<typeof verified>;
export type Diff = z.output<typeof diff>;
export type Health = z.output<typeof health>;
