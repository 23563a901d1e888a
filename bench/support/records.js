import { makeKey } from "../../dist/storage/database/entry.js";
import { Outbox } from "../../dist/storage/queue/outbox.js";

/** A reply as a gateway hands it to the queue. */
export function record(key, body, meta = {}) {
  const now = Date.now();
  return {
    ...makeKey({ service: "s", operation: "Get", serviceKey: "k", variant: "v", reach: "named", ...key }),
    epoch: 0,
    requestedAt: now,
    storedAt: now,
    expiresAt: now + 86_400_000,
    staleUntil: now + 86_400_000,
    meta: { status: 200, headers: ["Content-Type", "text/xml; charset=utf-8"], ...meta },
    body: Buffer.from(body).toString("base64"),
    content: key.messageKey,
    history: 10,
  };
}

/** Puts `count` replies in the queue, as a gateway would. */
export async function enqueue(queue, log, count, recordOf) {
  const outbox = new Outbox(queue, log);
  for (let n = 0; n < count; n++) await outbox.addInTurn("entries", 2650, recordOf(n));
  await outbox.flush();
  if (outbox.dropped > 0) throw new Error(`${outbox.dropped} records were dropped`);
}

export function invalidationsOf(messageKeys) {
  const at = Date.now();
  return messageKeys.map((messageKey) => ({ id: crypto.randomUUID(), at, service: "s", serviceKey: "k", messageKey }));
}
