import type { Clock } from "../../base/clock.js";
import type { Log } from "../../base/log.js";

/** Clocks that are kept in step differ by far less, and a short ttl would notice more. */
export const MOST_CLOCK_ERROR_MS = 5000;

/** Compares this process's clock with the database's, which is the one that all gateways can see. */
export class ClockGauge {
  /** The database's time, less performance.now(). */
  private offset = Date.now() - performance.now();
  private wasOff = false;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** In milliseconds. Negative if this clock is behind. */
  get ahead(): number {
    return Math.round(this.clock.now() - performance.now() - this.offset);
  }

  /** The database told its time between `since` and now. The estimate moves only as far as that demands. */
  note(databaseTime: number, since: number): void {
    this.offset = Math.min(Math.max(this.offset, databaseTime - performance.now()), databaseTime - since);
    const { ahead } = this;
    const isOff = Math.abs(ahead) > MOST_CLOCK_ERROR_MS;
    if (isOff && !this.wasOff) {
      const how = `${Math.round(Math.abs(ahead) / 1000)} s ${ahead > 0 ? "ahead of" : "behind"}`;
      this.log.warn({ aheadMs: ahead }, `this machine's clock is ${how} the database's; set them right`);
    }
    if (!isOff && this.wasOff) this.log.info("this machine's clock agrees with the database's again");
    this.wasOff = isOff;
  }
}
