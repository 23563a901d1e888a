import { setTimeout as delay } from "node:timers/promises";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { Batch, CacheQueue } from "./queue.js";

export interface OutboxLimits {
  /** What may wait here while the queue is slow or down. Beyond it the oldest is dropped. */
  bufferBytes: number;
  /** With this many jobs waiting for a manager, no more are added. */
  queueDepth: number;
}

interface Item {
  /** Builds the record when it is sent, off the caller's path. */
  addTo(batch: Required<Batch>): void;
  bytes: number;
}

const DEFAULT_LIMITS: OutboxLimits = { bufferBytes: 32 * 2 ** 20, queueDepth: 20_000 };
const JOB_BYTES = 2 ** 20;
/** A job goes soon after a quiet spell. Under steady traffic jobs are spaced out, since each costs as much as many calls. */
const GATHER_MS = 10;
const SPACING_MS = 200;
const RETRY_MS = 250;
const JOBS_PER_DEPTH_CHECK = 50;

/** Gathers records into jobs, so that callers never wait for the queue and a burst costs few jobs. */
export class Outbox {
  /** Records that were lost to a full buffer. Each costs a later miss. */
  dropped = 0;
  private items: Item[] = [];
  private bytes = 0;
  private sending: Promise<void> | undefined;
  private closed = false;
  private sentAt = Number.NEGATIVE_INFINITY;
  private jobsUntilDepthCheck = 0;
  private readonly outage: Outage;

  constructor(
    private readonly queue: Pick<CacheQueue, "add" | "depth">,
    private readonly log: Log,
    private readonly limits: OutboxLimits = DEFAULT_LIMITS,
  ) {
    this.outage = new Outage(log, "writing to the queue");
  }

  get bufferedBytes(): number {
    return this.bytes;
  }

  add<Kind extends keyof Batch>(kind: Kind, bytes: number, build: () => Required<Batch>[Kind][number]): void {
    if (this.closed) return;
    this.items.push({ bytes, addTo: (batch) => (batch[kind] as unknown[]).push(build()) });
    this.bytes += bytes;
    // A tenth goes at once, so that a full buffer does not shift its array for every record.
    if (this.bytes > this.limits.bufferBytes)
      this.dropped += this.take(this.bytes - this.limits.bufferBytes * 0.9).length;
    this.sending ??= this.sendAll();
  }

  /** Resolves once all that was added is in the queue. */
  async flush(): Promise<void> {
    await this.sending;
  }

  async close(limitMs: number): Promise<void> {
    await within(limitMs, this.flush());
    this.closed = true;
    if (this.sending) this.log.warn("the queue did not take the last replies; they will be fetched again");
  }

  private async sendAll(): Promise<void> {
    while (this.items.length > 0 && !this.closed) {
      const dueAt = Math.max(performance.now() + GATHER_MS, this.sentAt + SPACING_MS);
      while (this.bytes < JOB_BYTES && performance.now() < dueAt) await delay(Math.min(50, dueAt - performance.now()));
      this.sentAt = performance.now();
      const batch: Required<Batch> = { invalidations: [], entries: [], usage: [] };
      for (const item of this.take(JOB_BYTES)) item.addTo(batch);
      while (!this.closed && !(await this.trySend(batch))) await delay(RETRY_MS);
    }
    this.sending = undefined;
  }

  private async trySend(batch: Batch): Promise<boolean> {
    try {
      if (this.jobsUntilDepthCheck <= 0) {
        const room = this.limits.queueDepth - (await this.queue.depth());
        if (room <= 0) throw new Error(`${this.limits.queueDepth} jobs are waiting for a Cache Manager`);
        this.jobsUntilDepthCheck = Math.min(room, JOBS_PER_DEPTH_CHECK);
      }
      await this.queue.add(batch);
      this.jobsUntilDepthCheck--;
      this.outage.recovered();
      return true;
    } catch (error) {
      this.outage.failed(describeError(error));
      return false;
    }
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
