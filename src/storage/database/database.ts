import postgres, { type Options, type Sql } from "postgres";
import { describeError, errorCode, redactUrl, UserError } from "../../base/errors.js";
import { migrate } from "./migrate.js";

export type { Sql };

const OLDEST_MAJOR = 15;

/** For the cache's own functions, which read again once they hold a lock, whatever the database's default is. */
export const OWN_SESSION = { jit: "off", default_transaction_isolation: "read committed" } as const;

/** A pool. It connects when first used, and again after a failure. */
export function createPool(url: string, purpose: string, options: Options<Record<string, never>> = {}): Sql {
  return postgres(url, {
    max: 4,
    connect_timeout: 5,
    // Without a limit, a connection to a frozen or vanished server would hold its place in the pool for ever.
    query_timeout: 120,
    cancel_timeout: 1,
    backoff: () => 0.1,
    fetch_types: false,
    onnotice: () => undefined,
    ...options,
    connection: { application_name: `soapcache ${purpose}`, ...options.connection },
  });
}

/** One connection for work that grows with the cache: migrations, sweeps and backups. */
export function createSlowPool(url: string, purpose: string, seconds = 300): Sql {
  return createPool(url, purpose, { max: 1, query_timeout: seconds, connection: OWN_SESSION });
}

/** Checks the server and brings the schema up to date. Throws UserError. */
export async function openDatabase(url: string, purpose: string): Promise<Sql> {
  await withServer(url, "migration", (sql) => migrate(sql));
  // The limit is how long a connection that has gone silent holds up its work.
  return createPool(url, purpose, { max: 5, query_timeout: 15, connection: OWN_SESSION });
}

/** Checks the server and does one job there, for however long that takes. Throws UserError. */
export async function withServer<T>(url: string, purpose: string, work: (sql: Sql) => Promise<T>): Promise<T> {
  let sql: Sql | undefined;
  try {
    sql = createSlowPool(url, purpose, 0);
    await checkServer(sql);
    return await work(sql);
  } catch (error) {
    if (error instanceof UserError) throw error;
    throw new UserError(`cannot use the database ${redactUrl(url)}: ${describeError(error)}`);
  } finally {
    await sql?.end({ timeout: 0 });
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
