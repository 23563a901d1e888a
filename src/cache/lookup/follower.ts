import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import { isServerDown } from "../../storage/database/database.js";
import type { Changes, Feed } from "../../storage/database/feed.js";

const POLL_MS = 200;
/** Other gateways follow an invalidation within one second, so a reading of the log vouches for a little less. */
export const TRUST_MS = 900;
const CATCH_UP_WAIT_MS = 100;

export interface FollowerOptions {
  feed: Feed;
  log: Log;
  /** The database is the embedded one: if it refuses us, it refuses everyone. */
  embedded: boolean;
  onChanges(changes: Changes): void;
}

/** Follows the invalidation log, and knows whether this process may have missed any of it. */
export class Follower {
  /** The last invalidation applied here. */
  epoch = -1;
  private trustedUntil = 0;
  private failing = false;
  private hadPeers = false;
  private reading: { done: Promise<void>; since: number } | undefined;
  private queued: Promise<void> | undefined;
  private polling: Repeating | undefined;
  private readonly outage: Outage;

  constructor(private readonly options: FollowerOptions) {
    this.outage = new Outage(options.log, "the database");
  }

  async start(): Promise<void> {
    await this.options.feed.listen(() => void this.catchUp());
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
      const changes = await this.options.feed.since(this.epoch);
      this.options.onChanges(changes);
      this.epoch = changes.epoch;
      this.hadPeers ||= changes.hasPeers;
      this.trustedUntil = since + TRUST_MS;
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
}
