import { randomUUID } from "node:crypto";
import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import type { EntryTable } from "../../storage/database/entries.js";
import { covers, type Invalidation, type InvalidationRecord, type KeyParts } from "../../storage/database/entry.js";
import type { Changes } from "../../storage/database/feed.js";
import type { Outbox } from "../../storage/queue/outbox.js";
import type { Follower } from "./follower.js";
import { Journal } from "./journal.js";
import type { MemoryTier } from "./memory.js";

export interface InvalidationDeps {
  memory: MemoryTier;
  table: EntryTable;
  outbox: Outbox;
  follower: Follower;
  clock: Clock;
  log: Log;
}

/** What one worker tells the others of the same gateway. */
export interface News {
  records: InvalidationRecord[];
  /** They are in the log. */
  durable: boolean;
}

const MOST_PENDING = 10_000;
const FIRST_PART = /^("(\\.|[^"\\])*"|[^.]*)/;
const RETRY_MS = 200;
const ACKNOWLEDGE_LIMIT_MS = 5000;
const CALLER_WAIT_MS = 150;

/** Applies invalidations to this process at once, and holds on to them until they are in the database. */
export class Invalidations {
  readonly journal = new Journal();
  /** Set under `workers`. It resolves once the gateway's other processes have heard. */
  tellSiblings: ((news: News) => Promise<void>) | undefined;
  /** Applied here but not yet durable, by content. The table may still hold what they cover. */
  private readonly pending = new Map<string, InvalidationRecord>();
  private readonly writing = new Set<InvalidationRecord>();
  private readonly outage: Outage;
  private readonly retrying: Repeating;
  private stopped = false;

  constructor(private readonly deps: InvalidationDeps) {
    this.outage = new Outage(deps.log, "storing invalidations");
    this.retrying = repeat(
      () => RETRY_MS,
      () => this.retry(),
    );
  }

  /** Resolves with the number of stored entries removed, once that is durable. Rejects if it is not. */
  async invalidate(invalidations: readonly Invalidation[]): Promise<number> {
    const records = this.accept(invalidations);
    const removed = await within(ACKNOWLEDGE_LIMIT_MS, this.write(records));
    if (removed === undefined) throw new Error("the database does not answer");
    await this.tellSiblings?.({ records, durable: true });
    return removed;
  }

  /**
   * For invalidations that nobody will repeat, such as those piggybacked on a reply. They go through the queue, and
   * also straight to the table, so that neither a paused manager nor one dead backend holds them up.
   */
  async invalidateSoon(invalidations: readonly Invalidation[]): Promise<void> {
    if (this.stopped) return;
    const records = this.accept(invalidations);
    for (const record of records) this.deps.outbox.add("invalidations", contentOf(record).length + 100, () => record);
    const removed = this.deps.follower.reachable
      ? await within(CALLER_WAIT_MS, this.write(records)).catch(() => undefined)
      : undefined;
    await this.tellSiblings?.({ records, durable: removed !== undefined });
  }

  /** Applies a sibling's invalidations. Until they are durable, this process holds on to them too. */
  async hear({ records, durable }: News): Promise<void> {
    for (const record of records) {
      this.apply(record);
      if (!durable) this.pending.set(contentOf(record), record);
    }
    if (this.pending.size > MOST_PENDING) this.widenPending();
    if (durable) await within(CALLER_WAIT_MS, this.deps.follower.catchUp());
  }

  get anyPending(): boolean {
    return this.pending.size > 0;
  }

  isPending(key: KeyParts): boolean {
    for (const record of this.pending.values()) if (covers(record, key)) return true;
    return false;
  }

  /** Applies what the log says. */
  follow({ invalidations }: Changes): void {
    if (invalidations) {
      for (const invalidation of invalidations) this.apply(invalidation);
    } else {
      this.deps.memory.clear();
      this.journal.addUnknown();
    }
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await within(
      ACKNOWLEDGE_LIMIT_MS,
      this.retrying.stop().then(() => this.retry()),
    );
    if (this.pending.size > 0) {
      this.deps.log.warn({ count: this.pending.size }, "stopping with invalidations that the database has not taken");
    }
  }

  private accept(invalidations: readonly Invalidation[]): InvalidationRecord[] {
    const records = invalidations.map((invalidation) => this.hold(invalidation));
    if (this.pending.size > MOST_PENDING) this.widenPending();
    return records;
  }

  private hold(invalidation: Invalidation): InvalidationRecord {
    const record = { ...storable(invalidation), id: randomUUID(), at: this.deps.clock.now() };
    this.apply(invalidation);
    this.pending.set(contentOf(record), record);
    return record;
  }

  /** Keeps the buffer bounded without losing any: keys widen to their whole service, and labels to their first part. */
  private widenPending(): void {
    const [services, labels] = [new Set<string>(), new Set<string>()];
    for (const [content, record] of this.pending) {
      if (record.erase || this.writing.has(record)) continue;
      if (record.service !== undefined) services.add(record.service);
      for (const label of record.labels ?? []) labels.add(FIRST_PART.exec(label)?.[0] ?? label);
      this.pending.delete(content);
    }
    for (const service of services) this.hold({ service });
    if (labels.size > 0) this.hold({ labels: [...labels] });
  }

  private apply(invalidation: Invalidation): void {
    this.deps.memory.remove(invalidation);
    this.journal.add(invalidation);
  }

  private async write(records: readonly InvalidationRecord[]): Promise<number> {
    for (const record of records) this.writing.add(record);
    try {
      const removed = await this.deps.table.invalidate(records);
      for (const record of records) {
        if (this.pending.get(contentOf(record)) === record) this.pending.delete(contentOf(record));
      }
      this.outage.recovered();
      // Until the log has been read back, replies fetched here would look older than these invalidations.
      await within(CALLER_WAIT_MS, this.deps.follower.catchUp());
      return removed;
    } catch (error) {
      this.outage.failed(describeError(error));
      throw error;
    } finally {
      for (const record of records) this.writing.delete(record);
    }
  }

  private async retry(): Promise<void> {
    const due = [...this.pending.values()].filter((record) => !this.writing.has(record));
    if (due.length > 0 && this.deps.follower.reachable) await this.write(due).catch(() => undefined);
  }
}

function contentOf({ service, operation, serviceKey, messageKey, labels, erase }: Invalidation): string {
  return JSON.stringify([service, operation, serviceKey, messageKey, labels, erase]);
}

/** PostgreSQL takes no NUL and no half of a surrogate pair, and one refused record would hold up all later retries. */
function storable(invalidation: Invalidation): Invalidation {
  const mend = (_name: string, value: unknown): unknown =>
    typeof value === "string" ? value.toWellFormed().replaceAll("\0", "\uFFFD") : value;
  return JSON.parse(JSON.stringify(invalidation, mend));
}
