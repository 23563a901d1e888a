import { randomUUID } from "node:crypto";
import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import type { Sql } from "../../storage/database/database.js";
import {
  covers,
  EVERY_ROW,
  type Invalidation,
  type InvalidationRecord,
  type KeyParts,
  storable,
} from "../../storage/database/entry.js";
import type { Changes } from "../../storage/database/feed.js";
import type { Appended, InvalidationLog } from "../../storage/database/log.js";
import type { Outbox } from "../../storage/queue/outbox.js";
import type { Follower } from "./follower.js";
import { Journal } from "./journal.js";
import type { MemoryTier } from "./memory.js";

export interface InvalidationDeps {
  memory: MemoryTier;
  stored: InvalidationLog;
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

const MOST_WAITING = 10_000;
const FIRST_PART = /^("(\\.|[^"\\])*"|[^.]*)/;
const RETRY_MS = 200;
const ACKNOWLEDGE_LIMIT_MS = 5000;
const CALLER_WAIT_MS = 150;
/** Reading more back takes a while, and not waiting for that costs only a miss. */
const MOST_AWAITED = 1000;

/** Applies invalidations to this process at once, and holds on to them until they are in the database. */
export class Invalidations {
  /** Why the log did not take the last append. It is tried again until it does. */
  failure: string | undefined;
  readonly journal = new Journal();
  /** Set under `workers`. It resolves once the gateway's other processes have heard. */
  tellSiblings: ((news: News) => Promise<void>) | undefined;
  /** Applied here but not yet durable, so the table may still show what they cover. These are being appended. */
  private readonly writing = new Set<readonly InvalidationRecord[]>();
  /** And these wait for another try, by content. */
  private readonly waiting = new Map<string, InvalidationRecord>();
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

  /**
   * Resolves once they are durable, and rejects if they are not. For people, `countOn` is a pool on which to count the
   * stored entries that they cover.
   */
  async invalidate(invalidations: readonly Invalidation[], countOn?: Sql): Promise<number> {
    const records = this.accept(invalidations);
    const appended = await within(ACKNOWLEDGE_LIMIT_MS, this.write(records, countOn));
    if (!appended) throw new Error("the database does not answer");
    await this.tellSiblings?.({ records, durable: true });
    return (await appended.covered) ?? 0;
  }

  /**
   * For invalidations that nobody will repeat, such as those piggybacked on a reply. They go through the queue, and
   * also straight to the table, so that neither a paused manager nor one dead backend holds them up.
   */
  async invalidateSoon(invalidations: readonly Invalidation[]): Promise<void> {
    if (this.stopped) return;
    const records = this.accept(invalidations);
    for (const record of records) {
      this.deps.outbox.addIfRoom("invalidations", contentOf(record).length + 100, record);
    }
    let appended: Appended | undefined;
    if (!this.deps.follower.reachable) this.holdOn(records);
    else appended = await within(CALLER_WAIT_MS, this.write(records)).catch(() => undefined);
    await this.tellSiblings?.({ records, durable: appended !== undefined });
  }

  /** Applies a sibling's invalidations. Until they are durable, this process holds on to them too. */
  async hear({ records, durable }: News): Promise<void> {
    for (const record of records) this.apply(record);
    if (durable) await within(CALLER_WAIT_MS, this.deps.follower.catchUp());
    else this.holdOn(records);
  }

  get anyPending(): boolean {
    return this.writing.size > 0 || this.waiting.size > 0;
  }

  isPending(key: KeyParts): boolean {
    for (const records of [...this.writing, this.waiting.values()]) {
      for (const record of records) if (covers(record, key)) return true;
    }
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
    const count = this.waiting.size + [...this.writing].flat().length;
    if (count > 0) {
      this.deps.log.warn({ count }, "stopping with invalidations that the database has not taken");
    }
  }

  private accept(invalidations: readonly Invalidation[]): InvalidationRecord[] {
    const at = this.deps.clock.now();
    const records = invalidations.map((invalidation) => ({ id: randomUUID(), at, ...storable(invalidation) }));
    for (const record of records) this.apply(record);
    return records;
  }

  /** Keeps them for another try, in a buffer that is bounded and loses none. */
  private holdOn(records: readonly InvalidationRecord[]): void {
    for (const record of records) {
      // Of two alike, one may have been logged after all and would be skipped, so a new one stands for both.
      const content = contentOf(record);
      const isRepeat = (this.waiting.get(content)?.id ?? record.id) !== record.id;
      this.waiting.set(content, isRepeat ? { ...record, id: randomUUID() } : record);
    }
    if (this.waiting.size <= MOST_WAITING) return;
    for (const record of this.accept(this.takeWidened())) this.waiting.set(contentOf(record), record);
  }

  /** Keys widen to their whole service, and labels to their first part. */
  private takeWidened(): Invalidation[] {
    const [services, labels] = [new Set<string>(), new Set<string>()];
    for (const [content, record] of this.waiting) {
      if (record.erase) continue;
      if (record.service !== undefined) services.add(record.service);
      for (const label of record.labels ?? []) labels.add(FIRST_PART.exec(label)?.[0] ?? label);
      this.waiting.delete(content);
    }
    const byLabel = labels.size > 0 ? [{ labels: [...labels].flatMap((label) => [label, label + EVERY_ROW]) }] : [];
    return [...[...services].map((service) => ({ service })), ...byLabel];
  }

  private apply(invalidation: Invalidation): void {
    this.deps.memory.remove(invalidation);
    this.journal.add(invalidation);
  }

  private async write(records: readonly InvalidationRecord[], countOn?: Sql): Promise<Appended> {
    const appended = await this.append(records, countOn);
    // Until the log has been read back, replies fetched here would look older than these invalidations.
    const readBack = this.deps.follower.catchUp();
    if (records.length <= MOST_AWAITED) await within(CALLER_WAIT_MS, readBack);
    return appended;
  }

  private async append(records: readonly InvalidationRecord[], countOn: Sql | undefined): Promise<Appended> {
    this.writing.add(records);
    try {
      const appended = await this.deps.stored.append(records, { countOn });
      this.deps.follower.expect(appended.position);
      this.failure = undefined;
      this.outage.recovered();
      return appended;
    } catch (error) {
      this.failure = describeError(error);
      this.outage.failed(this.failure);
      this.holdOn(records);
      throw error;
    } finally {
      this.writing.delete(records);
    }
  }

  private async retry(): Promise<void> {
    if (this.waiting.size === 0 || !this.deps.follower.reachable) return;
    const due = [...this.waiting.values()];
    this.waiting.clear();
    await this.write(due).catch(() => undefined);
  }
}

function contentOf({ service, operation, serviceKey, messageKey, labels, erase }: Invalidation): string {
  return JSON.stringify([service, operation, serviceKey, messageKey, labels, erase]);
}
