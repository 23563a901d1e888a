import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import { isServerDown } from "../../storage/database/database.js";
import type { Reader } from "../../storage/database/entries.js";
import type { Position } from "../../storage/database/entry.js";
import type { Changes, Feed } from "../../storage/database/feed.js";
import { ClockGauge } from "./clock-gauge.js";

const POLL_MS = 200;
/** Other gateways follow an invalidation within one second, so a reading of the log vouches for a little less. */
export const TRUST_MS = 900;
const CATCH_UP_WAIT_MS = 100;
const MOST_SEEN = 50;
const REWOUND =
  "the invalidation log was rewound or replaced, as by a failover or a restore; all entries will be fetched again, and the history stays";

export interface FollowerOptions {
  feed: Feed;
  clock: Clock;
  log: Log;
  /** The database is the embedded one: if it refuses us, it refuses everyone. */
  embedded: boolean;
  onChanges(changes: Changes): void;
  /** Another process has found an entry outdated, and stored a newer one. */
  onReplaced(id: string): void;
  /** A reading has succeeded after one that failed. */
  onReconnect(): void;
}

/** Follows the invalidation log, and knows whether this process may have missed any of it. */
export class Follower implements Reader {
  /** The last invalidation applied here. */
  epoch = -1;
  /** The end of the last reading, and this process's appends since. A log that lacks one has been rewound. */
  seen: readonly Position[] = [];
  private readonly gauge: ClockGauge;
  private trustedUntil = 0;
  private failing = false;
  private hadPeers = false;
  private reading: { done: Promise<void>; since: number } | undefined;
  private queued: Promise<void> | undefined;
  private polling: Repeating | undefined;
  private readonly outage: Outage;

  constructor(private readonly options: FollowerOptions) {
    this.outage = new Outage(options.log, "the database");
    this.gauge = new ClockGauge(options.clock, options.log);
  }

  async start(): Promise<void> {
    await this.options.feed.listen(() => void this.catchUp(), this.options.onReplaced);
    await this.catchUp();
    this.polling = repeat(
      () => POLL_MS,
      () => this.catchUp(),
    );
  }

  async stop(): Promise<void> {
    const stopped = this.polling?.stop();
    this.polling = undefined;
    await this.options.feed.close();
    await stopped;
  }

  /** No invalidation older than a second can be missing here. */
  get trusted(): boolean {
    return performance.now() < this.trustedUntil;
  }

  /** The database answers promptly, so it is worth a caller's time. */
  get reachable(): boolean {
    return !this.failing && (!this.reading || performance.now() - this.reading.since < TRUST_MS);
  }

  get clockAhead(): number {
    return this.gauge.ahead;
  }

  /** Notes an append, so that its loss is noticed even if it was never read back. */
  expect(position: Position): void {
    this.seen = [...this.seen.slice(0, MOST_SEEN - 1), position];
  }

  /** After a stall of this process, one quick reading restores trust. */
  async regainTrust(): Promise<void> {
    if (!this.trusted && this.reachable) await within(CATCH_UP_WAIT_MS, this.catchUp());
  }

  /** Resolves after a reading of the log that began after this call, or after its failure. */
  catchUp(): Promise<void> {
    if (!this.reading) {
      const since = performance.now();
      this.reading = { since, done: this.read(since) };
      return this.reading.done;
    }
    this.queued ??= this.reading.done.then(() => {
      this.queued = undefined;
      return this.catchUp();
    });
    return this.queued;
  }

  private async read(since: number): Promise<void> {
    try {
      const { seen } = this;
      const changes = await this.soundChanges(seen);
      this.options.onChanges(changes);
      this.epoch = changes.position.epoch;
      this.seen = [changes.position, ...this.seen.filter((position) => !seen.includes(position))];
      this.gauge.note(changes.databaseTime, since);
      this.hadPeers ||= changes.hasPeers;
      this.trustedUntil = since + TRUST_MS;
      if (this.failing) this.options.onReconnect();
      this.failing = false;
      this.outage.recovered();
    } catch (error) {
      // A database that is down acknowledges nothing, so memory stays good. Where other gateways exist, a refusal
      // may be ours alone, and they may be taking invalidations.
      const nobodyCanWrite = isServerDown(error) && (this.options.embedded || !this.hadPeers);
      if (nobodyCanWrite && since < this.trustedUntil) this.trustedUntil = since + TRUST_MS;
      this.failing = true;
      if (this.polling) this.outage.failed(describeError(error));
    } finally {
      this.reading = undefined;
    }
  }

  /** A log in doubt is mended before anything is believed, and memory is not trusted meanwhile. */
  private async soundChanges(seen: readonly Position[]): Promise<Changes> {
    const { feed, clock, log } = this.options;
    let changes = await feed.since(this.epoch, seen);
    if (changes.inDoubt) {
      this.trustedUntil = 0;
      await feed.mend(seen, clock.now());
      changes = await feed.since(this.epoch < 0 ? changes.position.epoch : this.epoch, seen);
      if (changes.inDoubt) throw new Error("the invalidation log changes from one reading to the next");
    }
    if (changes.rewoundBecause) log.warn({ cause: changes.rewoundBecause }, REWOUND);
    return changes;
  }
}
