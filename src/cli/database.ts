import { type Database, startDatabase } from "../assembly/backend.js";
import { Parts } from "../assembly/parts.js";
import type { Config } from "../config/schema.js";
import { commandLog } from "./common.js";

/** Runs one command against the cache database. An embedded one that is not running is started for that long. */
export async function withDatabase<T>(
  config: Config,
  work: (database: Database, parts: Parts) => Promise<T>,
): Promise<T> {
  const log = commandLog();
  const parts = new Parts(log);
  try {
    return await work(await startDatabase(config, parts, log), parts);
  } finally {
    await parts.stop();
  }
}
