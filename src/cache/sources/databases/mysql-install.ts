import { randomUUID } from "node:crypto";
import { sha256 } from "../../../base/digest.js";
import { UserError } from "../../../base/errors.js";
import type { TriggeredTable } from "./database.js";
import {
  about,
  CASCADE_SIGNATURE,
  type Cascade,
  type Column,
  cascadesOf,
  columnsOf,
  isKeyable,
  selectCascades,
} from "./mysql-catalog.js";
import { APPEND, CREATE_LOG, DROP_LOG } from "./mysql-log.js";
import { identifier, literal, type MysqlPool, type Query, qualified, type TableName } from "./mysql-pool.js";

// The statements that put triggers on MySQL's tables. They cannot be one transaction, so each table's view goes first
// and comes back last, and a table without its view counts as unwatched.

/** What a table's view says of how its triggers were made. */
export interface Installed {
  id: string;
  key: string | undefined;
  columns: string[];
  triggers: string[];
  cascades: string[];
}

interface Trigger {
  name: string;
  on: TableName;
  event: "insert" | "update" | "delete";
  /** Assignments to the variables of `definitionOf`. With none, the whole table has changed. */
  sets: string[];
}

type Names = Pick<MysqlPool, "home" | "nameOf">;

const NO_SUCH_TABLE = 1146;
const NO_SUCH_PROCEDURE = 1305;
const OURS = /^soapcache_[\da-f]{12}(_|$)/;

/** The name of a table's view, and the start of its triggers' names. */
export function viewOf(table: string): string {
  return `soapcache_${sha256(table).slice(0, 12)}`;
}

export async function installStatements(
  query: Query,
  names: Names,
  tables: readonly TriggeredTable[],
): Promise<string[]> {
  const [[, galera] = []] = await query("show variables like 'wsrep_on'");
  if (galera === "ON") throw new UserError("Galera's nodes do not share the locks that the triggers need; use a probe");
  const existing = await triggersInstalled(query, names);
  const statements = [...CREATE_LOG];
  for (const { table, key } of tables) {
    const own = names.nameOf(table);
    const view = viewOf(table);
    const columns = await columnsOf(query, own);
    const cascades = await cascadesOf(query, own);
    const logged = columns.find(({ name, type }) => name === key && isKeyable(type))?.name;
    const triggers = [...ownTriggers(view, own, columns, logged), ...cascadeTriggers(view, cascades)];
    const installed: Installed = {
      id: randomUUID(),
      key: logged,
      columns: columns.map(({ name }) => name),
      triggers: triggers.map(({ name }) => name),
      cascades: cascades.map(({ signature }) => signature),
    };
    statements.push(
      `drop view if exists ${view}, ${view}_storage`,
      ...existing.filter(({ name }) => name.startsWith(view)).map((old) => `drop trigger if exists ${qualified(old)}`),
      ...triggers.map((trigger) => definitionOf(trigger, table, names.home)),
      ...(await storageView(query, view, own)),
      stateView(view, own, names.home, installed, triggers),
    );
  }
  return statements;
}

export async function uninstallStatements(query: Query, names: Names): Promise<string[]> {
  const views = await query(`select table_name from information_schema.views where table_schema = database()`);
  const triggers = await triggersInstalled(query, names);
  const ours = views.flat().filter((view) => OURS.test(view));
  // A trigger that is left behind would go on slowing every write.
  for (const view of ours.filter((name) => !name.endsWith("_storage"))) {
    const left = await query(`select name from ${view} where kind = 'trigger'`).catch(() => []);
    const hidden = left.flat().some((name) => !triggers.some((seen) => seen.name === name));
    if (hidden) throw new UserError("this user cannot see the triggers; name their owner with --database");
  }
  return [
    ...ours.map((view) => `drop view if exists ${view}`),
    ...triggers.map((trigger) => `drop trigger if exists ${qualified(trigger)}`),
    ...DROP_LOG,
  ];
}

/** A trigger in the log's own database does not name that, so that a copy of it writes to the copy's log. */
function logPrefix(schema: string, home: string): string {
  return schema === home ? "" : `${identifier(home)}.`;
}

/** Those that write to this database's log, wherever they stand. */
async function triggersInstalled(query: Query, { home }: Names): Promise<TableName[]> {
  const rows = await query<[string, string, string | null]>(
    "select trigger_schema, trigger_name, action_statement from information_schema.triggers",
  );
  return rows
    .filter(([schema, name, body]) => OURS.test(name) && body?.includes(`call ${logPrefix(schema, home)}${APPEND}`))
    .map(([schema, name]) => ({ schema, name }));
}

/** Bytes are compared too, since a collation takes "a" for "A". */
function isSame(column: string): string {
  const [before, after] = [`old.${identifier(column)}`, `new.${identifier(column)}`];
  return `${before} <=> ${after} and cast(${before} as binary) <=> cast(${after} as binary)`;
}

function ownTriggers(view: string, on: TableName, columns: readonly Column[], key: string | undefined): Trigger[] {
  const keyIn = (row: string): string => `left(cast(cast(${row}.${identifier(key ?? "")} as char) as binary), 256)`;
  const keys = (before: string, after: string): string[] =>
    key ? [`v_old = ${keyIn(before)}`, `v_new = ${keyIn(after)}`] : [];
  const each = columns.map(({ name }) => `\n      if(${isSame(name)}, null, ${literal(JSON.stringify(name))})`);
  const changed = `v_changed = concat('[', concat_ws(',', ${each.join(",")}), ']')`;
  return [
    { name: `${view}_insert`, on, event: "insert", sets: keys("new", "new") },
    { name: `${view}_update`, on, event: "update", sets: [...keys("old", "new"), changed] },
    { name: `${view}_delete`, on, event: "delete", sets: keys("old", "old") },
  ];
}

/** A cascade fires no trigger, so the change that could set one off counts as a change of the whole table. */
function cascadeTriggers(view: string, cascades: readonly Cascade[]): Trigger[] {
  return cascades.flatMap(({ parent: on, onDelete, onUpdate }, index): Trigger[] => {
    const sets = [`v_same = (${onUpdate.map(isSame).join(" and ")})`];
    return [
      ...(onDelete ? [{ name: `${view}_${index}_delete`, on, event: "delete" as const, sets: [] }] : []),
      ...(onUpdate.length > 0 ? [{ name: `${view}_${index}_update`, on, event: "update" as const, sets }] : []),
    ];
  });
}

/**
 * The handlers keep the application's writes from failing on a column that is dropped or renamed, and on a log that is
 * gone, as in a copy of the table alone. The gateway notices both.
 */
function definitionOf({ name, on, event, sets }: Trigger, table: string, home: string): string {
  const log = logPrefix(on.schema, home);
  const inSchema = (object: string): string => (log ? qualified({ ...on, name: object }) : identifier(object));
  return `create trigger ${inSchema(name)} after ${event} on ${inSchema(on.name)} for each row
begin
  declare v_old, v_new varbinary(256);
  declare v_changed mediumtext character set utf8mb4;
  declare v_same boolean default false;
  declare exit handler for ${NO_SUCH_TABLE}, ${NO_SUCH_PROCEDURE} begin end;
  begin
    declare exit handler for sqlexception set v_old = null, v_new = null, v_changed = null;
    ${sets.length > 0 ? `set ${sets.join(",\n      ")};` : ""}
  end;
  if not v_same then
    call ${log}${APPEND}(${literal(table)}, v_old, v_new, v_changed);
  end if;
end`;
}

/** A view reads with its maker's rights, so the gateway's user needs no more than SELECT. */
function stateView(
  view: string,
  own: TableName,
  home: string,
  installed: Installed,
  triggers: readonly Trigger[],
): string {
  const row = (kind: string, name: string, detail = "''"): string =>
    `'${kind}' as kind, cast(${name} as binary) as name, cast(${detail} as binary) as detail`;
  const tables = [...new Map(triggers.map(({ on }) => [qualified(on), on])).values()];
  const selects = [
    `select ${row("installed", literal(JSON.stringify(installed)))}`,
    `select ${row("column", "column_name", "concat_ws(' ', data_type, ordinal_position, column_type)")}
    from information_schema.columns where ${about(own)}`,
    // An ALTER TABLE can change every value in place, with no trigger and no new id.
    `select ${row("altered", "create_time")} from information_schema.tables where ${about(own)}`,
    `select ${row("procedure", "routine_name", "created")} from information_schema.routines
    where ${about({ schema: home, name: APPEND }, "routine_schema", "routine_name")}`,
    ...tables.flatMap((table) => [
      `select ${row("trigger", "trigger_name", "created")} from information_schema.triggers
    where ${about(table, "event_object_schema", "event_object_table")} and left(trigger_name, ${view.length}) = '${view}'`,
      selectCascades(table, row("cascade", CASCADE_SIGNATURE)),
    ]),
  ];
  return `create sql security definer view ${view} as\n  ${selects.join("\n  union all ")}`;
}

/** TRUNCATE fires no trigger, but gives the table or partition a new id. Reading those takes the PROCESS privilege. */
async function storageView(query: Query, view: string, { schema, name }: TableName): Promise<string[]> {
  const stored = `concat(cast(convert(${literal(schema)} using filename) as binary), '/',
    cast(convert(${literal(name)} using filename) as binary))`;
  for (const [catalog, wanted] of [
    ["innodb_sys_tables", stored],
    ["innodb_tables", literal(`${schema}/${name}`)],
  ]) {
    const [[found] = []] = await query(`select ${wanted}`).catch(() => []);
    const select = `select table_id from information_schema.${catalog}
  where substring_index(name, '#', 1) = ${literal(found ?? `${schema}/${name}`)}`;
    const ids = await query(select).catch(() => []);
    if (ids.length > 0) return [`create sql security definer view ${view}_storage as\n  ${select}`];
  }
  return [];
}
