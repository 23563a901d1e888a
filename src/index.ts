import { startApp } from "./app/app.js";
import { systemClock } from "./base/clock.js";
import { createLog } from "./base/log.js";
import { LogOutput, standardOutput } from "./base/log-output.js";
import { configFrom } from "./config/load.js";
import type { ConfigInput } from "./config/schema.js";

export type GatewayConfig = ConfigInput;

export interface GatewayOptions {
  /** Milliseconds since the epoch. For tests that move time. */
  clock?: { now(): number };
  /** Takes the JSON log lines, those of `accessLog` too, in place of standard output. */
  log?: { write(line: string): void };
}

export interface Gateway {
  /** A service is at `${url}/<name>`. */
  url: string;
  adminUrl: string;
  databaseUrl: string;
  /** Finishes the calls under way and drains the queue's buffer. */
  stop(): Promise<void>;
}

/** Starts a gateway in this process, from a config or the name of a config file. */
export async function startGateway(config: GatewayConfig | string, options: GatewayOptions = {}): Promise<Gateway> {
  const checked = configFrom(config);
  const output = options.log ? LogOutput.lineByLine(options.log) : standardOutput();
  const log = createLog(checked.logLevel, output);
  const app = await startApp({ config: checked, clock: options.clock ?? systemClock, log, output });
  const stop = async (): Promise<void> => {
    await app.stop();
    await output.drain();
  };
  return { url: app.url, adminUrl: app.adminUrl, databaseUrl: app.core.database.url, stop };
}
