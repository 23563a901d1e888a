import { randomUUID } from "node:crypto";
import { makeKey } from "../../src/storage/database/entry.js";
import { result } from "./messages.js";

export const T0 = Date.UTC(2030, 0, 1);

/** A reply with this value, fetched `at` seconds after T0, as the queue carries it. */
export function record(messageKey, value, at = 0, { key, ...more } = {}) {
  const time = T0 + at * 1000;
  return {
    ...makeKey({
      service: "tracking",
      operation: "Get",
      serviceKey: "k",
      messageKey,
      variant: "v",
      reach: "named",
      ...key,
    }),
    epoch: 0,
    requestedAt: time,
    storedAt: time,
    expiresAt: time + 1_000_000,
    staleUntil: time + 2_000_000,
    meta: { status: 200, headers: [] },
    body: Buffer.from(result(value)).toString("base64"),
    content: String(value),
    history: 100,
    ...more,
  };
}

export function invalidation(parts, at = 0) {
  return { id: randomUUID(), at: T0 + at * 1000, service: "tracking", ...parts };
}
