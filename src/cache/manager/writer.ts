import { describeError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { isBadData } from "../../storage/database/database.js";
import type { EntryTable } from "../../storage/database/entries.js";
import type { Batch } from "../../storage/queue/queue.js";

/** Applies jobs to the tables. Each step is idempotent, so a job may be delivered again after a crash. */
export class BatchWriter {
  constructor(
    private readonly table: EntryTable,
    private readonly log: Log,
  ) {}

  async write({ invalidations = [], entries = [], usage = [] }: Batch, batchSize: number): Promise<void> {
    await this.isolating(invalidations, (some) => this.table.invalidate(some));
    for (let at = 0; at < entries.length; at += batchSize) {
      await this.isolating(entries.slice(at, at + batchSize), (some) => this.table.store(some));
    }
    for (const report of usage) await this.isolating([report], () => this.table.countUsage(report));
  }

  /** If the database refuses the data, halves the records until the bad one is alone, and sets that aside. */
  private async isolating<T>(records: readonly T[], write: (some: readonly T[]) => Promise<unknown>): Promise<void> {
    if (records.length === 0) return;
    try {
      await write(records);
    } catch (error) {
      if (!isBadData(error)) throw error;
      if (records.length === 1) {
        await this.table.setAside(records[0], describeError(error));
        this.log.error({ cause: describeError(error) }, "a record was set aside in soapcache_private.set_aside");
        return;
      }
      const half = Math.ceil(records.length / 2);
      await this.isolating(records.slice(0, half), write);
      await this.isolating(records.slice(half), write);
    }
  }
}
