import type { News } from "../../cache/lookup/invalidations.js";
import type { Snapshot } from "../../calls/counting/snapshot.js";
import type { Config } from "../../config/schema.js";

export interface WorkerMethods {
  /** Gives the gateway's URL. */
  start(settings: { config: Config; memoryBytes: number }): Promise<string>;
  reload(config: Config): Promise<void>;
  hear(news: News): Promise<void>;
  snapshot(none: undefined): Snapshot | undefined;
  stop(none: undefined): Promise<void>;
}

export interface PrimaryMethods {
  /** The worker is listening for calls. Any that came earlier would be lost. */
  loaded(none: undefined): void;
  /** Resolves once every other process has heard. */
  tell(news: News): Promise<void>;
  log(line: string): void;
  /** Whole lines of the access log. */
  access(lines: string): void;
}
