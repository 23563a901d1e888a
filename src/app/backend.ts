import type { Log } from "../base/log.js";
import type { Config } from "../config/schema.js";
import { cacheIdOf, openDatabase, type Sql } from "../storage/database/database.js";
import { startEmbedded } from "../storage/database/embedded/server.js";
import { CacheQueue } from "../storage/queue/queue.js";
import type { Shutdown } from "./shutdown.js";

export interface Database {
  url: string;
  embedded: boolean;
  /** It is the embedded one, and this process looks after it. */
  owned: boolean;
  sql: Sql;
}

/** The configured database, or the embedded one, with its schema up to date. */
export async function startDatabase(config: Config, shutdown: Shutdown, log: Log): Promise<Database> {
  let url = config.database;
  let owned = false;
  if (!url) {
    const server = await startEmbedded(config.dataDir, log);
    shutdown.onStop(server.stop);
    url = server.url;
    owned = server.isOwner;
  }
  const sql = await openDatabase(url, "cache");
  shutdown.onStop(() => sql.end({ timeout: 1 }));
  return { url, embedded: !config.database, owned, sql };
}

export async function startQueue(
  config: Config,
  { url, sql }: Database,
  shutdown: Shutdown,
  log: Log,
): Promise<CacheQueue> {
  const queue = await CacheQueue.open({ database: url, redis: config.redis, cacheId: await cacheIdOf(sql) }, log);
  shutdown.onStop(() => queue.close());
  return queue;
}
