import pg from "pg";
import { describeError, UserError } from "../../base/errors.js";
import { within } from "../../base/timing.js";
import { pgConfig } from "../database/connect/drivers.js";
import { RedisSite } from "./redis/site.js";
import { type Info, readInfo } from "./redis/survey.js";

/** BullMQ's own limit. */
const OLDEST_REDIS_MAJOR = 5;

/** Each tries the queue's backend as a gateway would, adds no job, and says what it found. They throw UserError. */
export interface QueueTrial {
  found: string;
  warnings: string[];
}

export async function tryPostgresQueue(url: string): Promise<QueueTrial> {
  const client = new pg.Client(pgConfig(url, "check")).on("error", () => undefined);
  try {
    await client.connect();
    const { rows } = await client.query(`select to_regnamespace('soapcache_queue') is not null
      or has_database_privilege(current_database(), 'create') as "hasRoom"`);
    if (!rows[0].hasRoom) throw new Error("its schema cannot be made; grant this user CREATE on the database");
    return { found: "in PostgreSQL", warnings: [] };
  } catch (error) {
    throw new UserError(describeError(error));
  } finally {
    await client.end();
  }
}

export async function tryRedisQueue(url: string, cacheId: string): Promise<QueueTrial> {
  const site = await RedisSite.open(url, cacheId);
  const client = site.connect();
  client.on("error", () => undefined);
  const text = await within(3000, client.info()).finally(() => client.disconnect());
  if (text === undefined) throw new UserError("Redis took a write, and then did not answer");
  const info = readInfo(text);
  if (Number.parseInt(info.redis_version ?? "", 10) < OLDEST_REDIS_MAJOR) {
    throw new UserError(`it is Redis ${info.redis_version}, and ${OLDEST_REDIS_MAJOR} or later is needed`);
  }
  const { topology } = site;
  const shape = topology.kind === "sentinel" ? `the Sentinels' master ${topology.master}` : `a ${topology.kind}`;
  return {
    found: `Redis ${info.redis_version}, ${shape}, takes writes`,
    warnings: [...site.warnings, ...risksIn(info)],
  };
}

function risksIn({ maxmemory, maxmemory_policy: policy = "noeviction" }: Info): string[] {
  const evicts = policy !== "noeviction" && maxmemory !== "0";
  return evicts ? [`maxmemory-policy is ${policy}, so a full Redis drops jobs in silence; set it to noeviction`] : [];
}
