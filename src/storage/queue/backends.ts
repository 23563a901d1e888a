import { createPostgresBackend } from "bullmq";
import pg from "pg";
import { pgConfig } from "../database/connect/drivers.js";
import type { RedisClient, RedisSite } from "./redis/site.js";

/** The two backends take different options, and BullMQ's types tie a queue to one of them. */
export interface Backend {
  options: { connection: RedisClient; prefix?: string };
  factory: undefined;
  /** Whoever asked for the backend disconnects this. */
  client?: RedisClient;
}

export function onRedis(site: RedisSite, cacheId: string): Backend {
  const client = site.connect();
  return { options: { connection: client, prefix: site.prefixOf(cacheId) }, factory: undefined, client };
}

export function onPostgres(url: string): Backend {
  const connection = {
    ...pgConfig(url, "queue"),
    schema: "soapcache_queue",
    migrate: true,
    Client: QuietClient,
    query_timeout: 30_000,
  };
  return { options: { connection: connection as never }, factory: quietBackend as never };
}

/**
 * BullMQ has no error listener on a connection that it has checked out or is closing, so one that breaks then would
 * end the process. Its query fails all the same.
 */
class QuietClient extends pg.Client {
  override emit(event: string | symbol, ...details: unknown[]): boolean {
    return this.listenerCount(event) > 0 && super.emit(event, ...details);
  }
}

/** The LISTEN connection is made from the backend's own copy of the module, not from the pool's options. */
function quietBackend(...settings: Parameters<typeof createPostgresBackend>): unknown {
  const backend = createPostgresBackend(...settings);
  Object.assign((backend as unknown as { connection: object }).connection, {
    pgModule: { ...pg, Client: QuietClient },
  });
  return backend;
}
