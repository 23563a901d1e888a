import { setTimeout as delay } from "node:timers/promises";
import type { Parameter, Sql } from "postgres";
import { describeError, errorCode, redactUrl, UserError } from "../../base/errors.js";
import { type DriverOptions, postgresPool, settingsOf } from "./connect/drivers.js";
import { WRONG_ROLE } from "./connect/failure.js";
import type { Needs } from "./connect/finder.js";
import { knowledgeOf } from "./connect/knowledge.js";
import { migrate } from "./migrate.js";

export type { Sql };

export type PoolOptions = DriverOptions & { needs?: Needs };

const VARCHAR = 1043;
/**
 * For `utf8Text`, on the cache's pools alone. With a type of ours the driver waits for each new statement's description
 * before it binds, which hangs behind a pooler in transaction or statement mode.
 */
const TYPES = {
  utf8: { to: VARCHAR, from: [], serialize: (text: unknown) => (Buffer.isBuffer(text) ? text : String(text)) },
} as unknown as NonNullable<DriverOptions["types"]>;

const OLDEST_MAJOR = 15;
/** A start in the middle of a failover waits this long for a primary. */
const PRIMARY_WAIT_MS = 5000;

/** For the cache's own functions, which read again once they hold a lock, whatever the database's default is. */
const OWN_SESSION = { jit: "off", default_transaction_isolation: "read committed" } as const;

/** A pool. It connects when first used, and again after a failure. Throws UserError for settings that cannot be used. */
export function createPool(url: string, purpose: string, { needs = "reads", ...options }: PoolOptions = {}): Sql {
  return postgresPool(url, purpose, needs, {
    max: 4,
    // Without a limit, a connection to a frozen or vanished server would hold its place in the pool for ever.
    query_timeout: 120,
    cancel_timeout: 1,
    backoff: () => 0.1,
    fetch_types: false,
    onnotice: () => undefined,
    ...options,
  });
}

/** A pool on the cache's own database, which must take writes and keep sessions. */
export function createCachePool(url: string, purpose: string, options: PoolOptions & { max: number }): Sql {
  // PgBouncer has 20 connections by default, for all gateways together. One that is never renewed holds locks or listens.
  const isScarce = knowledgeOf(settingsOf(url)).isPooled && options.max_lifetime !== null;
  return createPool(url, purpose, {
    needs: "session",
    types: TYPES,
    ...options,
    ...(isScarce && { max: Math.min(options.max, 2), idle_timeout: 3 }),
    connection: { ...OWN_SESSION, ...options.connection },
  });
}

/** One connection for work that grows with the cache: migrations, sweeps and backups. */
export function createSlowPool(url: string, purpose: string, seconds = 300): Sql {
  return createCachePool(url, purpose, { max: 1, query_timeout: seconds });
}

/** Checks the server and brings the schema up to date. Throws UserError. */
export async function openDatabase(url: string, purpose: string): Promise<Sql> {
  await withServer(url, "migration", (sql) => migrate(sql));
  // The limit is how long a connection that has gone silent holds up its work.
  return createCachePool(url, purpose, { max: 5, query_timeout: 15 });
}

/** Checks the server and does one job there, for however long that takes. Throws UserError. */
export async function withServer<T>(
  url: string,
  purpose: string,
  work: (sql: Sql) => Promise<T>,
  needs: Needs = "session",
): Promise<T> {
  let sql: Sql | undefined;
  try {
    sql = createCachePool(url, purpose, { max: 1, max_lifetime: null, query_timeout: 0, needs });
    await waitForPrimary(sql);
    await checkServer(sql);
    return await work(sql);
  } catch (error) {
    if (error instanceof UserError) throw error;
    throw new UserError(`cannot use the database ${redactUrl(url)}: ${describeError(error)}`);
  } finally {
    await sql?.end({ timeout: 0 });
  }
}

async function waitForPrimary(sql: Sql): Promise<void> {
  for (const deadline = performance.now() + PRIMARY_WAIT_MS; ; await delay(250)) {
    try {
      await sql`select`;
      return;
    } catch (error) {
      if (errorCode(error) !== WRONG_ROLE || performance.now() > deadline) throw error;
    }
  }
}

async function checkServer(sql: Sql): Promise<void> {
  const { major, encoding } = only(
    await sql<{ major: number; encoding: string }[]>`
      select current_setting('server_version_num')::int / 10000 as major, current_setting('server_encoding') as encoding`,
  );
  if (major < OLDEST_MAJOR) throw new Error(`it is PostgreSQL ${major}, and ${OLDEST_MAJOR} or later is needed`);
  if (encoding !== "UTF8" && encoding !== "SQL_ASCII") {
    throw new Error(`its encoding ${encoding} cannot hold every reply; create it with ENCODING 'UTF8'`);
  }
}

/** The row of a query that always gives one. */
export function only<Row>(rows: readonly Row[]): Row {
  return rows[0] as Row;
}

/** A value for a `::text::jsonb` parameter. */
export function json(value: unknown): string {
  return JSON.stringify(value);
}

/** A text parameter that is in UTF-8 already, and is sent without being made a string. */
export function utf8Text(sql: Sql, bytes: Buffer): Parameter<Buffer> {
  return sql.typed(bytes, VARCHAR);
}

/** Nothing listens there, or the server says that it is starting or stopping. */
export function isServerDown(error: unknown): boolean {
  return errorCode(error) === "ECONNREFUSED" || errorCode(error) === "57P03";
}

/** The data was refused (SQLSTATE classes 22, 23 and 54), so trying again will not help. */
export function isBadData(error: unknown): boolean {
  return /^(22|23|54)/.test(errorCode(error) ?? "");
}

export async function cacheIdOf(sql: Sql): Promise<string> {
  return only(await sql<{ id: string }[]>`select cache_id as id from soapcache_private.state`).id;
}
