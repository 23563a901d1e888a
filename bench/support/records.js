import { makeKey } from "../../dist/storage/database/entry.js";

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
