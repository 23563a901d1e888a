import { type Database, startDatabase } from "../app/backend.js";
import { Shutdown } from "../app/shutdown.js";
import type { Config } from "../config/schema.js";
import { commandLog } from "./common.js";

/** Runs one command against the cache database. An embedded one that is not running is started for that long. */
export async function withDatabase<T>(
  config: Config,
  work: (database: Database, shutdown: Shutdown) => Promise<T>,
): Promise<T> {
  const log = commandLog();
  const shutdown = new Shutdown(log);
  try {
    return await work(await startDatabase(config, shutdown, log), shutdown);
  } finally {
    await shutdown.stop();
  }
}
