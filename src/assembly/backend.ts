import type { Log } from "../base/log.js";
import type { Config } from "../config/schema.js";
import { CacheQueue } from "../queue/queue.js";
import { cacheIdOf, openDatabase, type Sql } from "../store/database.js";
import { startEmbedded } from "../store/embedded/server.js";
import type { Parts } from "./parts.js";

export interface Database {
  url: string;
  embedded: boolean;
  /** It is the embedded one, and this process looks after it. */
  owned: boolean;
  sql: Sql;
}

/** The configured database, or the embedded one, with its schema up to date. */
export async function startDatabase(config: Config, parts: Parts, log: Log): Promise<Database> {
  let url = config.database;
  let owned = false;
  if (!url) {
    const server = await startEmbedded(config.dataDir, log);
    parts.onStop(server.stop);
    url = server.url;
    owned = server.isOwner;
  }
  const sql = await openDatabase(url, "cache");
  parts.onStop(() => sql.end({ timeout: 1 }));
  return { url, embedded: !config.database, owned, sql };
}

export async function startQueue(config: Config, { url, sql }: Database, parts: Parts, log: Log): Promise<CacheQueue> {
  const queue = await CacheQueue.open({ database: url, redis: config.redis, cacheId: await cacheIdOf(sql) }, log);
  parts.onStop(() => queue.close());
  return queue;
}
