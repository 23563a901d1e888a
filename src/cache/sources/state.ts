import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";

/** How the watching of one source is going, for the log and the dashboard. */
export class SourceState {
  /** Probes run by this process. */
  checks = 0;
  failure: string | undefined;
  private readonly outage: Outage;

  constructor(name: string, log: Log) {
    this.outage = new Outage(log.child({ source: name }), "watching the source");
  }

  worked(): void {
    this.failure = undefined;
    this.outage.recovered();
  }

  failed(error: unknown): void {
    this.failure = describeError(error);
    this.outage.failed(this.failure);
  }
}
