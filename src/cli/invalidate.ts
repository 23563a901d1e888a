import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { TRUST_MS } from "../cache/lookup/follower.js";
import { EntryTable } from "../storage/database/entries.js";
import { type CommonOptions, loadOrDefault, report, requireStoredService } from "./common.js";
import { withDatabase } from "./database.js";

interface InvalidateOptions extends CommonOptions {
  operation?: string;
  key?: string;
  erase?: boolean;
}

export async function invalidate(service: string, options: InvalidateOptions): Promise<void> {
  const { operation, key: messageKey, erase } = options;
  const config = loadOrDefault(options);
  requireStoredService(config, service);
  const removed = await withDatabase(config, ({ sql }) =>
    new EntryTable(sql).invalidate([{ id: randomUUID(), at: Date.now(), service, operation, messageKey, erase }]),
  );
  // After this long, a gateway has either read the invalidation or stopped trusting its memory.
  await delay(TRUST_MS);
  const entries = `${removed} stored ${removed === 1 ? "entry" : "entries"}`;
  report(options, { removed }, erase ? `Erased the key's history and ${entries}.` : `Invalidated ${entries}.`);
}
