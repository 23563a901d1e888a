import type { UpkeepTable } from "../../storage/database/upkeep.js";
import type { Settings } from "./settings.js";

/** Small, because each batch holds the lock that stores need. */
const BATCH = 1000;
/** Ranking reads every usage row, so it is done for more victims at once. */
const EVICTION_BATCH = 5000;

export interface SweepTimes {
  now: number;
  /** When the oldest reply that is still to be stored entered the queue. */
  queuedSince: number;
}

/** Removes the rows that the log has covered so far. Readers have not seen them since. */
export async function removeInvalidated(table: UpkeepTable, signal?: AbortSignal): Promise<void> {
  let { logged: due, removed } = await table.epochs();
  while (removed < due && !signal?.aborted) {
    await table.removeInvalidated(BATCH);
    const epochs = await table.epochs();
    removed = epochs.removed;
    // A log that is rewound meanwhile may never get that far.
    due = Math.min(due, epochs.logged);
  }
}

/** Removes what has expired, lain unused, exceeds the limits or is too old to keep. */
export async function sweep(
  table: UpkeepTable,
  settings: Settings,
  { now, queuedSince }: SweepTimes,
  signal: AbortSignal,
): Promise<void> {
  const at = new Date(now);
  const ago = (ms: number): Date => new Date(Math.max(0, now - ms));
  const drain = async (batch: number, removeSome: () => Promise<number>): Promise<void> => {
    while (!signal.aborted && (await removeSome()) >= batch);
  };
  const frequencyWeight = { lru: 0, lfu: 1, benefit: settings.frequencyWeight }[settings.eviction];

  // First, or rows that are as good as gone would push others over the limits.
  await removeInvalidated(table, signal);
  await drain(BATCH, () => table.removeExpired(at, BATCH));
  if (Number.isFinite(settings.maxIdle)) await drain(BATCH, () => table.removeIdle(at, ago(settings.maxIdle), BATCH));
  await drain(EVICTION_BATCH, () => table.evict(at, { ...settings, frequencyWeight }, EVICTION_BATCH));
  await drain(BATCH, () => table.pruneHistory(ago(settings.historyMaxAge), BATCH));
  await drain(BATCH, () => table.pruneLogs(new Date(Math.min(now, queuedSince)), ago(settings.historyMaxAge), BATCH));
}
