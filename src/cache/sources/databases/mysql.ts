import { digestOf } from "../../../base/digest.js";
import { describeError, errorCode, redactUrl, UserError } from "../../../base/errors.js";
import {
  atPlaces,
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
import { about, type Column, columnsOf, isKeyable } from "./mysql-catalog.js";
import { type Installed, installStatements, uninstallStatements, viewOf } from "./mysql-install.js";
import { identifier, literal, MysqlPool, type Query, qualified, type Row, type TableName } from "./mysql-pool.js";

/** MySQL and MariaDB. */
export class MysqlSource implements SourceDatabase {
  private readonly pool: MysqlPool;

  constructor(private readonly connection: Connection) {
    this.pool = new MysqlPool(connection);
  }

  async tables(): Promise<string[]> {
    const select = `select if(table_schema = database(), table_name, concat(table_schema, '.', table_name))
      from information_schema.tables where table_schema not in ('mysql', 'sys', 'information_schema', 'performance_schema')`;
    return (await this.pool.session((query) => query(select))).flat();
  }

  factsOf(table: string): Promise<TableFacts | undefined> {
    return this.pool.session((query) => factsOf(query, this.pool.nameOf(table)));
  }

  inSnapshot<T>(work: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    const { pool } = this;
    return pool.session(async (query) => {
      await query("start transaction read only, with consistent snapshot");
      const result = await work({
        factsOf: (table) => factsOf(query, pool.nameOf(table)),
        linesOf: (own) => linesOf(query, own),
        hasMoreRows: async (table, than) =>
          (await query(`select 1 from ${qualified(pool.nameOf(table))} limit 1 offset ${than}`)).length > 0,
        scan: (table, request) => scan(query, pool.nameOf(table), request),
      });
      await query("commit");
      return result;
    });
  }

  readTriggers(tables: readonly string[]): Promise<TriggerState[]> {
    return this.pool.session(async (query) => {
      const states: TriggerState[] = [];
      for (const table of tables)
        states.push((await unlessMissing(stateOf(query, table))) ?? { table, kind: "missing" });
      return states;
    });
  }

  async readLog(table: string, places: readonly Place[]): Promise<LogEntry[]> {
    const select = `select slot, number, stamp, old_key, new_key, changed from soapcache_ring
      where table_name = ${literal(table)} and ${atPlaces(places)}`;
    const rows = await this.pool.session((query) => query<Row>(select));
    return rows.map(([slot, number, stamp, oldKey = null, newKey = null, changed]) => ({
      ...{ slot: Number(slot), number: Number(number), stamp: String(stamp), oldKey, newKey },
      columns: changed ? JSON.parse(changed) : null,
    }));
  }

  blindSpots(table: string): Promise<string[]> {
    return this.pool.session(async (query) => {
      const spots: string[] = [];
      const own = this.pool.nameOf(table);
      const [[engine] = []] = await query(`select engine from information_schema.tables where ${about(own)}`);
      if (engine !== "InnoDB") {
        spots.push(
          `${table} is not an InnoDB table, so its triggers miss a TRUNCATE, and changes that a rollback leaves`,
        );
      } else if ((await storageOf(query, table)).length === 0) {
        spots.push(
          `the triggers on ${table} miss a TRUNCATE; run "soapcache sources install" with the PROCESS privilege`,
        );
      }
      const state = await unlessMissing(stateOf(query, table));
      const newer = state?.kind === "log" ? state.uncompared.join(", ") : "";
      if (newer)
        spots.push(`any update of ${table} counts for ${newer} too, until "soapcache sources install" is run again`);
      return spots;
    });
  }

  async installScript(tables: readonly TriggeredTable[]): Promise<Script> {
    return this.script(await this.pool.session((query) => installStatements(query, this.pool, tables)));
  }

  async uninstallScript(): Promise<Script> {
    return this.script(await this.pool.session((query) => uninstallStatements(query, this.pool)));
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  private script(statements: readonly string[]): Script {
    // A trigger keeps the mode and the character set that it was made under.
    const all = ["set names utf8mb4, sql_mode = ''", `use ${identifier(this.pool.home)}`, ...statements];
    const run = async (): Promise<void> => {
      try {
        for (const statement of statements) await this.pool.session((query) => query(statement).catch(unlessItExists));
      } catch (error) {
        throw new UserError(`${redactUrl(this.connection.url)}: ${describeError(error)}`);
      }
    };
    return { text: `delimiter //\n\n${all.map((statement) => `${statement} //\n\n`).join("")}delimiter ;`, run };
  }
}

async function factsOf(query: Query, table: TableName): Promise<TableFacts | undefined> {
  const columns = await columnsOf(query, table);
  if (columns.length === 0) return undefined;
  const keyable = columns.filter(({ type }) => isKeyable(type));
  return { columns: columns.map(({ name }) => name), keyable: keyable.map(({ name }) => name) };
}

/** In the server's own mode, for which it was written: under ours, a name in double quotes would be a constant. */
async function linesOf(query: Query, own: string): Promise<string[]> {
  await query("set sql_mode = default");
  const rows = await query(own, "hex");
  await query("set sql_mode = ''");
  return rows.map((row) => JSON.stringify(row));
}

/** MySQL before 8.0.29 has no IF NOT EXISTS for a procedure. */
function unlessItExists(error: unknown): void {
  if (errorCode(error) !== "ER_SP_ALREADY_EXISTS") throw error;
}

async function unlessMissing<T>(reading: Promise<T>): Promise<T | undefined> {
  try {
    return await reading;
  } catch (error) {
    if (errorCode(error) !== "ER_NO_SUCH_TABLE") throw error;
    return undefined;
  }
}

async function storageOf(query: Query, table: string): Promise<string[]> {
  const ids = await unlessMissing(query(`select table_id from ${viewOf(table)}_storage order by 1`));
  return ids?.flat() ?? [];
}

/** Undefined if a trigger or their procedure is gone, or a cascade has come that they do not cover. */
async function stateOf(query: Query, table: string): Promise<TriggerState | undefined> {
  const rows = await query<[string, string, string]>(`select kind, name, detail from ${viewOf(table)}`);
  const named = (wanted: string): string[] => rows.flatMap(([kind, name]) => (kind === wanted ? name : []));
  const installed: Installed = JSON.parse(named("installed")[0] as string);
  const isWhole =
    named("procedure").length > 0 &&
    installed.triggers.every((name) => named("trigger").includes(name)) &&
    named("cascade").every((signature) => installed.cascades.includes(signature));
  if (!isWhole) return undefined;

  const storage = await storageOf(query, table);
  const heads = await query(`select slot, number, stamp from soapcache_heads where table_name = ${literal(table)}`);
  const [keyType = ""] = rows.find(([kind, name]) => kind === "column" && name === installed.key)?.[2].split(" ") ?? [];
  return {
    table,
    kind: "log",
    shape: digestOf([rows.map(String).sort(), storage]),
    key: isKeyable(keyType) ? installed.key : undefined,
    uncompared: named("column").filter((name) => !installed.columns.includes(name)),
    heads: heads.map(([slot, number, stamp]) => ({ slot: Number(slot), number: Number(number), stamp: String(stamp) })),
  };
}

/** As text, a FLOAT keeps only six digits. */
function digestOfValue({ name, type }: Column): string {
  return `coalesce(sha2(cast(t.${identifier(name)}${type === "float" ? " + 0e0" : ""} as binary), 224), '')`;
}

async function scan(query: Query, table: TableName, { columns, listed, key }: ScanRequest): Promise<Scan> {
  const all = await columnsOf(query, table);
  const primaryKey = all.filter(({ isPrimary }) => isPrimary);
  const identity = primaryKey.length > 0 ? primaryKey : all;
  const hash = (parts: Column[]): string =>
    `cast(conv(left(sha2(concat_ws(',', ${[...identity, ...parts].map(digestOfValue).join(", ")}), 224), 15), 16, 10) as unsigned)`;
  const sum = (parts: Column[]): string => `sum(${hash(parts)})`;
  const sums = columns.map((column) => {
    if (column === ROWS) return sum([]);
    return sum(all.filter(({ name }) => (column === OTHER_COLUMNS ? !listed.includes(name) : name === column)));
  });
  const stamps = all.filter(({ isStamp }) => isStamp);
  const extras = [sum(all.filter(({ isStamp }) => !isStamp)), stamps.length > 0 ? sum(stamps) : "''"];
  const group = key ? `cast(cast(t.${identifier(key)} as char) as binary)` : `${hash([])} % ${BUCKETS}`;
  const rows = await query<Row>(
    `select ${[group, "count(*)", ...extras, ...sums].join(", ")} from ${qualified(table)} t group by 1`,
  );
  const [[lastWrite] = []] = await query<Row>(
    `select update_time from information_schema.tables where ${about(table)}`,
  );
  return { groups: rows.map(groupIn), lastWrite: lastWrite ?? undefined };
}
