import { createPool, type Sql } from "../../../storage/database/database.js";
import { asTransaction, identifier, literal, runScript } from "../../../storage/database/sql-text.js";
import {
  BUCKETS,
  type Connection,
  groupIn,
  type LogEntry,
  OTHER_COLUMNS,
  type Place,
  ROWS,
  type Scan,
  type ScanRequest,
  type Script,
  type Snapshot,
  type SourceDatabase,
  type TableFacts,
  type TriggeredTable,
  type TriggerState,
} from "./database.js";
import {
  installScript,
  isKeyable,
  readLog,
  readTriggers,
  tableIdentifier,
  UNINSTALL_SCRIPT,
} from "./postgres-triggers.js";

type Session = Pick<Sql, "unsafe">;

interface Facts extends TableFacts {
  /** If the role may read all of its columns. */
  primaryKey: string[];
  /** The role may read whole rows, and they have an xmin. */
  showsWrites: boolean;
}

/** The same values must give the same text. */
const SETTINGS = "set local timezone = 'UTC'; set local datestyle = 'ISO'; set local extra_float_digits = 3";

export class PostgresSource implements SourceDatabase {
  private readonly sql: Sql;
  private readonly url: string;

  constructor({ url, timeout, connections }: Connection) {
    this.url = url;
    this.sql = createPool(url, "source", { max: connections, connect_timeout: 2, query_timeout: timeout / 1000 });
  }

  async tables(): Promise<string[]> {
    const rows = await this.sql<{ name: string }[]>`
      select case when pg_table_is_visible(oid) then relname else relnamespace::regnamespace || '.' || relname end::text as name
      from pg_class where relkind in ('r', 'p', 'v', 'm') and relnamespace::regnamespace::text !~ '^(pg_|information_schema)'`;
    return rows.map(({ name }) => name);
  }

  factsOf(table: string): Promise<TableFacts | undefined> {
    return factsOf(this.sql, table);
  }

  async inSnapshot<T>(work: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    const { result } = await this.sql.begin("isolation level repeatable read read only", async (session) => {
      await session.unsafe(SETTINGS).simple();
      return { result: await work(snapshotOf(session)) };
    });
    return result;
  }

  readTriggers(tables: readonly string[]): Promise<TriggerState[]> {
    return readTriggers(this.sql, tables);
  }

  readLog(table: string, places: readonly Place[]): Promise<LogEntry[]> {
    return readLog(this.sql, table, places);
  }

  async blindSpots(table: string): Promise<string[]> {
    const children = await this.sql<{ name: string }[]>`
      select oid::regclass::text as name from pg_inherits join pg_class on oid = inhrelid
      where inhparent = to_regclass(${tableIdentifier(table)}) and not relispartition`;
    return children.map(({ name }) => `the triggers on ${table} miss changes to ${name}, which inherits from it`);
  }

  async installScript(tables: readonly TriggeredTable[]): Promise<Script> {
    return this.script(installScript(tables));
  }

  async uninstallScript(): Promise<Script> {
    return this.script(UNINSTALL_SCRIPT);
  }

  close(): Promise<void> {
    return this.sql.end({ timeout: 0 });
  }

  private script(text: string): Script {
    // While it waits for a lock, the application's writers wait behind it.
    return { text: asTransaction(text), run: () => runScript(this.url, `set local lock_timeout = '10s';\n${text}`) };
  }
}

async function factsOf(session: Session, table: string): Promise<Facts | undefined> {
  const [facts] = await session.unsafe<Facts[]>(
    `select to_jsonb(array(
         select attname from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum
       )) as columns,
       to_jsonb(array(select attname from pg_attribute a where attrelid = c.oid and ${isKeyable("a")})) as keyable,
       coalesce((
         select jsonb_agg(attname order by attnum) from pg_index join pg_attribute on attrelid = indrelid and attnum = any(indkey)
         where indrelid = c.oid and indisprimary having bool_and(has_column_privilege(c.oid, attnum, 'select'))
       ), '[]') as "primaryKey",
       relkind in ('r', 'p') and has_table_privilege(c.oid, 'select') as "showsWrites"
     from pg_class c where c.oid = to_regclass($1)`,
    [tableIdentifier(table)],
  );
  return facts;
}

function snapshotOf(session: Session): Snapshot {
  return {
    factsOf: (table) => factsOf(session, table),
    // As text, or the driver would round times to milliseconds.
    linesOf: async (query) => (await session.unsafe(`select q::text as line from (\n${query}\n) q`)).map((q) => q.line),
    hasMoreRows: async (table, than) =>
      (await session.unsafe(`select from ${tableIdentifier(table)} offset ${than} limit 1`)).length > 0,
    scan: (table, request) => scan(session, table, request),
  };
}

async function scan(session: Session, table: string, { columns, listed, key }: ScanRequest): Promise<Scan> {
  const { primaryKey, showsWrites } = (await factsOf(session, table)) as Facts;
  const identity = primaryKey.length > 0 ? primaryKey.map((name) => `t.${identifier(name)}`) : ["t.*"];
  const hash = (...parts: string[]): string => `hashtextextended(row(${parts.join(", ")})::text, 0)`;
  const sum = (...parts: string[]): string => `sum(${hash(...parts)})::text`;
  const others = `to_jsonb(t.*) - array[${listed.map(literal).join(", ")}]::text[]`;
  const sums = columns.map((column) => {
    if (column === ROWS) return sum(...identity);
    return sum(...identity, column === OTHER_COLUMNS ? others : `t.${identifier(column)}`);
  });
  const group = key ? `t.${identifier(key)}::text collate "C"` : `(${hash(...identity)} & ${BUCKETS - 1})::text`;
  const extras = showsWrites ? [sum("t.*"), sum("t.xmin")] : ["''", "''"];
  // A policy that hides rows must fail the check, not blind it.
  await session.unsafe("set local row_security = off");
  const rows = await session
    .unsafe(
      `select ${[group, "count(*)::text", ...extras, ...sums].join(", ")} from ${tableIdentifier(table)} t group by 1`,
    )
    .values();
  const [counted] = await session.unsafe<{ deletes: number }[]>(
    `select sum(pg_stat_get_tuples_deleted(relid))::float8 as deletes
     from (select relid from pg_partition_tree(to_regclass($1)) union select to_regclass($1)) tables`,
    [tableIdentifier(table)],
  );
  return { groups: rows.map(groupIn), deletes: counted?.deletes };
}
