import { describeError } from "../base/errors.js";
import type { Log } from "../base/log.js";

/** What has been started, so that it can be stopped in reverse, also when something later fails to start. */
export class Shutdown {
  private readonly stops: (() => unknown)[] = [];
  private stopping: Promise<void> | undefined;

  constructor(private readonly log: Log) {}

  onStop(stop: () => unknown): void {
    this.stops.push(stop);
  }

  /** Runs `start`, and stops all that it started if it throws. */
  async guard<T>(start: () => Promise<T>): Promise<T> {
    try {
      return await start();
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  stop(): Promise<void> {
    this.stopping ??= this.stopAll();
    return this.stopping;
  }

  private async stopAll(): Promise<void> {
    for (const stop of this.stops.toReversed()) {
      try {
        await stop();
      } catch (error) {
        this.log.warn({ cause: describeError(error) }, "something did not stop cleanly");
      }
    }
  }
}
