import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { TRUST_MS } from "../cache/lookup/follower.js";
import { removeInvalidated } from "../cache/manager/sweep.js";
import { InvalidationLog } from "../storage/database/log.js";
import { UpkeepTable } from "../storage/database/upkeep.js";
import { chosenKey, type KeyOptions, requireKey } from "./chosen-key.js";
import { type CommonOptions, loadOrDefault, report, requireStoredService } from "./common.js";
import { withDatabase } from "./database.js";

interface InvalidateOptions extends CommonOptions, KeyOptions {
  erase?: boolean;
}

export async function invalidate(service: string, options: InvalidateOptions): Promise<void> {
  const { erase } = options;
  if (erase) requireKey(options);
  const config = loadOrDefault(options);
  requireStoredService(config, service);
  const removed = await withDatabase(config, async ({ logSql, slowSql: sql }) => {
    const key = await chosenKey(config, service, options, sql);
    const record = { id: randomUUID(), at: Date.now(), service, ...key, erase };
    // The count needs its connection to be open, to be ahead of the append.
    await sql`select`;
    const { covered } = await new InvalidationLog(logSql).append([record], { countOn: sql });
    // To be out of sight is not enough for data that must go.
    if (erase) await removeInvalidated(new UpkeepTable(sql));
    return await covered;
  });
  // After this long, a gateway has either read the invalidation or stopped trusting its memory.
  await delay(TRUST_MS);
  const entries = `${removed} stored ${removed === 1 ? "entry" : "entries"}`;
  report(options, { removed }, erase ? `Erased the key's history and ${entries}.` : `Invalidated ${entries}.`);
}
