import type { Log } from "../../base/log.js";

/** One line in this time is enough, and it has the count. */
const REPORT_MS = 5000;
/** Long enough for a monitor that asks once a minute. */
const RECENT_MS = 90_000;

/** Counts and logs the records that will never reach the history. */
export class Losses {
  total = 0;
  private reported = 0;
  private cause = "";
  private lastAt = Number.NEGATIVE_INFINITY;
  private quiet: NodeJS.Timeout | undefined;

  constructor(private readonly log: Log) {}

  /** The cause of a loss that is recent enough to count against health. */
  get recent(): string | undefined {
    return performance.now() - this.lastAt < RECENT_MS ? this.cause : undefined;
  }

  add(count: number, cause: string): void {
    if (count === 0) return;
    this.total += count;
    this.cause = cause;
    this.lastAt = performance.now();
    if (!this.quiet) this.report();
  }

  report(): void {
    clearTimeout(this.quiet);
    this.quiet = undefined;
    if (this.reported === this.total) return;
    const { total, cause } = this;
    this.log.error({ count: total - this.reported, total, cause }, "records were dropped, and the history lacks them");
    this.reported = total;
    this.quiet = setTimeout(() => this.report(), REPORT_MS).unref();
  }
}
