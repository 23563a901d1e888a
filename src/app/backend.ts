import type { Log } from "../base/log.js";
import type { Config } from "../config/schema.js";
import { cacheIdOf, createCachePool, createSlowPool, openDatabase, type Sql } from "../storage/database/database.js";
import { startEmbedded } from "../storage/database/embedded/server.js";
import { createLogPool } from "../storage/database/log.js";
import { CacheQueue } from "../storage/queue/queue.js";
import type { Shutdown } from "./shutdown.js";

export interface Database {
  url: string;
  embedded: boolean;
  /** It is the embedded one, and this process looks after it. */
  owned: boolean;
  sql: Sql;
  /** For the invalidation log, and the versions of sources that go with it. */
  logSql: Sql;
  /** For removals, whose time grows with the cache. */
  slowSql: Sql;
  /** For throttles, whose calls must not wait behind other work. It connects only if there is one. */
  throttleSql: Sql;
}

/** The configured database's address, or that of the embedded one, which is started if need be. */
export async function startServer(
  config: Config,
  shutdown: Shutdown,
  log: Log,
): Promise<Pick<Database, "url" | "embedded" | "owned">> {
  if (config.database) return { url: config.database, embedded: false, owned: false };
  const server = await startEmbedded(config.dataDir, log);
  shutdown.onStop(server.stop);
  return { url: server.url, embedded: true, owned: server.isOwner };
}

/** The same, with its schema up to date. */
export async function startDatabase(config: Config, shutdown: Shutdown, log: Log): Promise<Database> {
  const server = await startServer(config, shutdown, log);
  const { url } = server;
  const pools = {
    sql: await openDatabase(url, "cache"),
    logSql: createLogPool(url),
    slowSql: createSlowPool(url, "sweep"),
    throttleSql: createCachePool(url, "throttle", { max: 2, query_timeout: 5 }),
  };
  shutdown.onStop(() => Promise.all(Object.values(pools).map((pool) => pool.end({ timeout: 1 }))));
  return { ...server, ...pools };
}

export async function startQueue(
  config: Config,
  { url, sql }: Pick<Database, "url" | "sql">,
  shutdown: Shutdown,
  log: Log,
): Promise<CacheQueue> {
  const queue = await CacheQueue.open({ database: url, redis: config.redis, cacheId: await cacheIdOf(sql) }, log);
  shutdown.onStop(() => queue.close());
  return queue;
}
