import { describeError, errorCode } from "../../base/errors.js";
import { cacheIdOf, only, type Sql, withServer } from "./database.js";
import { migrateWithin, newestSchemaVersion, schemaVersionOf } from "./migrate.js";

/** What a look at the cache's database has found. */
export interface DatabaseTrial {
  version: string;
  /** 0 if there is no cache yet. */
  schemaVersion: number;
  cacheId: string | undefined;
  freeConnections: number;
  /** A commit waits for a synchronous standby, and no standby is connected, as often after a promotion. */
  lacksStandby: boolean;
  /** This machine's clock, less the database's. */
  clockAheadMs: number;
}

/** Connects as a gateway does, and changes nothing. Throws UserError for whatever would keep one from storing. */
export function tryDatabase(url: string): Promise<DatabaseTrial> {
  return withServer(url, "check", async (sql) => {
    const schemaVersion = await trySchema(sql).catch(explainRefusal);
    await requirePrivileges(sql);
    const before = Date.now();
    const { time, ...server } = only(
      await sql<{ version: string; freeConnections: number; lacksStandby: boolean; time: Date }[]>`
        select split_part(current_setting('server_version'), ' ', 1) as version, clock_timestamp() as time,
          current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
            - (select sum(numbackends)::int - 1 from pg_stat_database) as "freeConnections",
          current_setting('synchronous_standby_names') <> '' and current_setting('synchronous_commit') not in ('off', 'local')
            and not exists (select from pg_stat_replication) as "lacksStandby"`,
    );
    const clockAheadMs = Math.round((before + Date.now()) / 2 - time.getTime());
    return { ...server, schemaVersion, cacheId: schemaVersion > 0 ? await cacheIdOf(sql) : undefined, clockAheadMs };
  });
}

/** An empty database gets the schema, in a transaction that is rolled back. An upgrade would lock tables in use. */
function trySchema(sql: Sql): Promise<number> {
  return sql.begin(async (transaction) => {
    const version = await schemaVersionOf(transaction);
    if (version === 0 || version > newestSchemaVersion()) await migrateWithin(transaction);
    await transaction.rollback();
    return version;
  });
}

function explainRefusal(error: unknown): never {
  if (errorCode(error) !== "42501") throw error;
  const cure =
    "connect as the owner of the cache's schemas, or if there are none, grant this user CREATE on the database";
  throw new Error(`${describeError(error)}; ${cure}`);
}

async function requirePrivileges(sql: Sql): Promise<void> {
  const [closed] = await sql<{ name: string; owner: string }[]>`
    select nspname || '.' || relname as name, relowner::regrole::text as owner
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where nspname in ('soapcache_private', 'soapcache_queue') and relkind in ('r', 'p') and not (
      select bool_and(has_table_privilege(c.oid, action)) from unnest('{select,insert,update,delete}'::text[]) action)
    order by 1 limit 1`;
  if (closed) throw new Error(`this user may not write to ${closed.name}; connect as its owner, ${closed.owner}`);
}
