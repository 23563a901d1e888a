import type { UpkeepTable } from "../../storage/database/upkeep.js";
import type { Settings } from "./settings.js";

/** Small, because each batch holds the lock that invalidations need. */
const BATCH = 1000;
/** Ranking reads every usage row, so it is done for more victims at once. */
const EVICTION_BATCH = 5000;

/** Removes what has expired, lain unused, exceeds the limits or is too old to keep. */
export async function sweep(table: UpkeepTable, settings: Settings, now: number, signal: AbortSignal): Promise<void> {
  const at = new Date(now);
  const ago = (ms: number): Date => new Date(Math.max(0, now - ms));
  const drain = async (batch: number, removeSome: () => Promise<number>): Promise<void> => {
    while (!signal.aborted && (await removeSome()) >= batch);
  };
  const frequencyWeight = { lru: 0, lfu: 1, benefit: settings.frequencyWeight }[settings.eviction];

  await drain(BATCH, () => table.removeExpired(at, BATCH));
  if (Number.isFinite(settings.maxIdle)) await drain(BATCH, () => table.removeIdle(at, ago(settings.maxIdle), BATCH));
  await drain(EVICTION_BATCH, () => table.evict(at, { ...settings, frequencyWeight }, EVICTION_BATCH));
  await drain(BATCH, () => table.pruneHistory(ago(settings.historyMaxAge), BATCH));
  await drain(BATCH, () => table.pruneLogs(at, ago(settings.historyMaxAge), BATCH));
}
