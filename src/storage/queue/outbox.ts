import { setTimeout as delay } from "node:timers/promises";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { within } from "../../base/timing.js";
import { isBadData } from "../database/database.js";
import { Losses } from "./losses.js";
import type { Batch, CacheQueue, QueueLoad } from "./queue.js";

export interface OutboxOptions {
  /** What may wait here. Beyond it callers wait their turn, or the oldest is dropped if the queue takes nothing. */
  bufferBytes: number;
  /** With this many jobs, or this many bytes, waiting for a manager, no more are added. */
  queueDepth: number;
  queueBytes(): number;
  /** A queue that has taken nothing for this long is not worth a caller's time. */
  stallMs: number;
  /** Keeps a record that the queue refuses. */
  setAside(record: unknown, error: string): Promise<void>;
  /** Has a manager in this process store a job at once. False if none did. */
  storeNow?: ((batch: Batch) => Promise<boolean>) | undefined;
}

export interface OutboxStatus {
  bytes: number;
  dropped: number;
  /** Why the queue took nothing at the last try. */
  failure: string | undefined;
  /** Why records were dropped lately. */
  loss: string | undefined;
}

type Kind = keyof Batch;
type RecordOf<K extends Kind> = Required<Batch>[K][number];

interface Item {
  kind: Kind;
  bytes: number;
  record: unknown;
  addedAt: number;
  /** Stores it without the queue, when its turn comes. If that fails or is held up, it is queued after all. */
  shortcut?: (() => Promise<boolean>) | undefined;
}

const DEFAULTS: OutboxOptions = {
  bufferBytes: 32 * 2 ** 20,
  queueDepth: 20_000,
  queueBytes: () => 2 ** 30,
  stallMs: 5000,
  setAside: async () => undefined,
};
const JOB_BYTES = 2 ** 20;
/** A job goes soon after a quiet spell. Under steady traffic jobs are spaced out, since each costs as much as many calls. */
const GATHER_MS = 10;
const SPACING_MS = 200;
/** A large job is worth its cost sooner. A long write would slow the calls that share a processor with it. */
const LARGE_SPACING_MS = 80;
const RETRY_MS = 250;
/** From this size, a job's way through the queue costs about as much as storing it. */
const LARGE_JOB = 64 * 1024;
/** A kill loses what is only here. So a job that is this old is queued, and so is one that takes this long to store. */
const UNQUEUED_MS = 500;
/** The queue is weighed again after this many jobs, or this share of its limit, since other processes add to it too. */
const JOBS_PER_WEIGHING = 50;
const SHARE_PER_WEIGHING = 1 / 16;

/** Gathers records into jobs, so that a burst costs few jobs and callers wait only when it outruns the queue. */
export class Outbox {
  private readonly losses: Losses;
  private failure: string | undefined;
  private items: Item[] = [];
  private bytes = 0;
  /** Callers who wait for room, first come first served. */
  private readonly line: { item: Item; admitted(): void }[] = [];
  private stallTimer: NodeJS.Timeout | undefined;
  private sending: Promise<void> | undefined;
  private inHand = 0;
  private closed = false;
  private isDown = false;
  private isShortcutHeldUp = false;
  private sentAt = Number.NEGATIVE_INFINITY;
  private movedAt = 0;
  private allowance: QueueLoad = { jobs: 0, bytes: 0 };
  private readonly options: OutboxOptions;
  private readonly outage: Outage;

  constructor(
    private readonly queue: Pick<CacheQueue, "add" | "load">,
    private readonly log: Log,
    options: Partial<OutboxOptions> = {},
  ) {
    this.options = { ...DEFAULTS, ...options };
    this.outage = new Outage(log, "writing to the queue");
    this.losses = new Losses(log);
  }

  get bufferedBytes(): number {
    return this.bytes;
  }

  get dropped(): number {
    return this.losses.total;
  }

  status(): OutboxStatus {
    const failure = this.failure ?? (this.isStuck && !this.closed ? "it does not answer" : undefined);
    return { bytes: this.bytes, dropped: this.dropped, failure, loss: this.losses.recent };
  }

  /** For a record that also has another way to the tables. It never waits, and never pushes out one that has none. */
  addIfRoom<K extends Kind>(kind: K, bytes: number, record: RecordOf<K>): void {
    if (this.bytes + bytes <= this.options.bufferBytes) this.push({ kind, bytes, record, addedAt: performance.now() });
  }

  /** Slows the caller to the queue's pace once the buffer is full. */
  async addInTurn<K extends Kind>(
    kind: K,
    bytes: number,
    record: RecordOf<K>,
    shortcut?: Item["shortcut"],
  ): Promise<void> {
    const item = { kind, bytes, record, shortcut, addedAt: performance.now() };
    if (this.line.length === 0 && (this.hasRoomFor(item) || this.isStuck)) return this.push(item);
    await new Promise<void>((admitted) => {
      this.line.push({ item, admitted });
      this.admit();
    });
  }

  /** Resolves once all that was added is in the queue. */
  async flush(): Promise<void> {
    await this.sending;
  }

  /** Waits for as long as the queue takes a job every `limitMs`. */
  async close(limitMs: number): Promise<void> {
    for (let before = -1; this.sending && before < this.movedAt; ) {
      before = this.movedAt;
      await within(limitMs, this.flush());
    }
    this.closed = true;
    this.admit();
    this.losses.add(this.inHand + this.take(this.bytes).length, "the queue did not take them before the stop");
    this.losses.report();
  }

  private get isStuck(): boolean {
    if (this.closed || this.isDown) return true;
    return this.sending !== undefined && performance.now() - this.movedAt >= this.options.stallMs;
  }

  /** Those who wait their turn leave a tenth free, for the records that cannot. */
  private hasRoomFor({ bytes }: Item): boolean {
    return this.bytes === 0 || this.bytes + bytes <= this.options.bufferBytes * 0.9;
  }

  private push(item: Item): void {
    if (this.closed) {
      this.losses.add(1, "they came after the stop");
      return;
    }
    const { bufferBytes } = this.options;
    if (this.bytes + item.bytes > bufferBytes) {
      // A tenth goes at once, so that a full buffer does not shift its array for every record.
      const oldest = this.take(this.bytes + item.bytes - bufferBytes * 0.9);
      this.losses.add(oldest.length, this.failure ?? "the queue does not take them in time");
    }
    this.items.push(item);
    this.bytes += item.bytes;
    if (this.sending) return;
    this.movedAt = performance.now();
    this.sending = this.sendAll();
  }

  /** Lets in those for whom there is room, or all of them if waiting would not help. */
  private admit(): void {
    clearTimeout(this.stallTimer);
    for (let next = this.line[0]; next && (this.hasRoomFor(next.item) || this.isStuck); next = this.line[0]) {
      this.line.shift();
      this.push(next.item);
      next.admitted();
    }
    if (this.line.length === 0) return;
    this.stallTimer = setTimeout(() => this.admit(), this.movedAt + this.options.stallMs - performance.now() + 1);
  }

  private async sendAll(): Promise<void> {
    while (this.items.length > 0 && !this.closed) {
      await this.gather();
      this.sentAt = performance.now();
      const items = this.take(JOB_BYTES);
      this.inHand = items.length;
      this.admit();
      const left: Item[] = [];
      for (const item of items) {
        if (!item.shortcut || !(await this.tookShortcut(item.shortcut, this.options.stallMs / 2))) left.push(item);
      }
      this.inHand = left.length;
      if (left.length > 0 && !(await this.storedNow(left))) await this.send(left);
      this.movedAt = performance.now();
    }
    this.sending = undefined;
  }

  /** Waits until the next job is due or full. */
  private async gather(): Promise<void> {
    const earliest = performance.now() + GATHER_MS;
    const leftMs = (): number => {
      const spacing = this.bytes >= LARGE_JOB ? LARGE_SPACING_MS : SPACING_MS;
      return Math.max(earliest, this.sentAt + spacing) - performance.now();
    };
    for (let left = leftMs(); this.bytes < JOB_BYTES && left > 0; left = leftMs()) {
      await delay(Math.min(LARGE_SPACING_MS / 2, left));
    }
  }

  /** A large job skips the queue while the tables keep up. Once they fall behind, the queue takes the burst. */
  private async storedNow(items: readonly Item[]): Promise<boolean> {
    const { storeNow, bufferBytes } = this.options;
    const isBehind = this.bytes > bufferBytes / 2 || performance.now() - (items[0] as Item).addedAt > UNQUEUED_MS;
    if (!storeNow || bytesOf(items) < LARGE_JOB || isBehind) return false;
    const isStored = await this.tookShortcut(() => storeNow(batchOf(items)), UNQUEUED_MS);
    if (isStored) this.delivered(items);
    return isStored;
  }

  /** The tables may be locked while the queue is free, and waiting for them would count as a stall. */
  private async tookShortcut(shortcut: () => Promise<boolean>, limitMs: number): Promise<boolean> {
    if (this.isShortcutHeldUp) return false;
    this.isShortcutHeldUp = true;
    const write = shortcut().finally(() => {
      this.isShortcutHeldUp = false;
    });
    const isWritten = await within(limitMs, write);
    this.movedAt = performance.now();
    return isWritten ?? false;
  }

  /** Tries until the queue takes them. If it refuses the data, halves them until the bad one is alone. */
  private async send(items: readonly Item[]): Promise<void> {
    const bytes = bytesOf(items);
    while (!this.closed) {
      try {
        if (await this.trySend(items, bytes)) return;
      } catch (error) {
        if (isBadData(error)) return await this.isolate(items, describeError(error));
        this.failed(describeError(error), { isDown: true });
      }
      await delay(RETRY_MS);
    }
  }

  private async trySend(items: readonly Item[], bytes: number): Promise<boolean> {
    if (this.allowance.jobs <= 0 || this.allowance.bytes <= 0) {
      const full = await this.weighQueue();
      if (full) {
        this.failed(full, { isDown: false });
        return false;
      }
    }
    await this.queue.add(batchOf(items), bytes);
    this.allowance = { jobs: this.allowance.jobs - 1, bytes: this.allowance.bytes - bytes };
    this.delivered(items);
    return true;
  }

  private delivered(items: readonly Item[]): void {
    this.inHand -= items.length;
    this.isDown = false;
    this.failure = undefined;
    this.outage.recovered();
  }

  /** Renews the allowance, or says why there is none. */
  private async weighQueue(): Promise<string | undefined> {
    const { queueDepth, queueBytes } = this.options;
    const { jobs, bytes } = await this.queue.load();
    if (jobs >= queueDepth) return `${queueDepth} jobs are waiting for a Cache Manager`;
    if (bytes >= queueBytes()) return `${bytes} bytes are waiting for a Cache Manager, which is past limits.queue`;
    this.allowance = {
      jobs: Math.min(queueDepth - jobs, JOBS_PER_WEIGHING),
      bytes: Math.min(queueBytes() - bytes, queueBytes() * SHARE_PER_WEIGHING),
    };
    return undefined;
  }

  /** A queue that is only full may have room soon, so callers go on waiting for it. */
  private failed(cause: string, { isDown }: { isDown: boolean }): void {
    this.failure = cause;
    this.isDown = isDown;
    this.outage.failed(cause);
    this.admit();
  }

  private async isolate(items: readonly Item[], cause: string): Promise<void> {
    const [first] = items;
    if (first && items.length === 1) {
      this.inHand--;
      this.losses.add(1, `the queue refused it, so it is set aside: ${cause}`);
      this.options.setAside(first.record, cause).catch((error: unknown) => {
        this.log.error({ cause: describeError(error) }, "a record could not be set aside");
      });
      return;
    }
    const half = Math.ceil(items.length / 2);
    await this.send(items.slice(0, half));
    await this.send(items.slice(half));
  }

  /** Removes the oldest items, until they add up to `bytes`. */
  private take(bytes: number): Item[] {
    let count = 0;
    let taken = 0;
    while (count < this.items.length && taken < bytes) taken += (this.items[count++] as Item).bytes;
    this.bytes -= taken;
    return this.items.splice(0, count);
  }
}

function bytesOf(items: readonly Item[]): number {
  return items.reduce((sum, item) => sum + item.bytes, 0);
}

function batchOf(items: readonly Item[]): Batch {
  const batch: Record<Kind, unknown[]> = { invalidations: [], entries: [], usage: [] };
  for (const { kind, record } of items) batch[kind].push(record);
  return batch as Batch;
}
