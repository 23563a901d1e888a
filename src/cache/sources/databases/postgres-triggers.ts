import { readFileSync } from "node:fs";
import { digestOf, sha256 } from "../../../base/digest.js";
import { errorCode } from "../../../base/errors.js";
import { packagePath } from "../../../base/files.js";
import { json, type Sql } from "../../../storage/database/database.js";
import { identifier, literal } from "../../../storage/database/sql-text.js";
import { atPlaces, type Head, type LogEntry, type Place, type TriggeredTable, type TriggerState } from "./database.js";

/** A table with a key gets the trigger that logs its rows, and any other the one that leaves marks. */
const MARKING = "soapcache_rows";
const LOGGING = "soapcache_keys";

export const UNINSTALL_SCRIPT =
  "-- The triggers go with their function.\ndrop schema if exists soapcache_source cascade;";

/** A table's name in the config, with its schema before the first dot, as SQL. */
export function tableIdentifier(table: string): string {
  return table
    .split(/\.(.*)/s, 2)
    .map(identifier)
    .join(".");
}

/** A condition on a row of pg_attribute: see TableFacts. */
export function isKeyable(a: string): string {
  return `${a}.attnum > 0 and has_column_privilege(${a}.attrelid, ${a}.attnum, 'select')
    and not row_security_active(${a}.attrelid) and (
      select typcategory in ('S', 'E') or coalesce(nullif(typbasetype, 0), oid) = any('{int2,int4,int8,numeric,uuid}'::regtype[])
      from pg_type where oid = ${a}.atttypid)`;
}

export function installScript(tables: readonly TriggeredTable[]): string {
  return [readFileSync(packagePath("sql/source.sql"), "utf8"), ...tables.map(triggersOn)].join("\n");
}

/** Row triggers, because partitions inherit those. ALWAYS makes them fire under logical replication too. */
function triggersOn({ table, key }: TriggeredTable): string {
  const name = tableIdentifier(table);
  const hash = sha256(table).slice(0, 16);
  const trigger = key ? LOGGING : MARKING;
  const call = key
    ? `soapcache_source.note_row(${literal(table)}, 'soapcache.logged_${hash}', ${literal(key)})`
    : `soapcache_source.note_change(${literal(table)}, 'soapcache.marked_${hash}')`;
  return [
    ...[MARKING, LOGGING, "soapcache_truncate"].map((old) => `drop trigger if exists ${old} on ${name};`),
    ...["keys", "heads", "ring"].map(
      (own) => `delete from soapcache_source.${own} where table_name = ${literal(table)};`,
    ),
    ...(key ? [`insert into soapcache_source.keys values (${[table, name, key].map(literal).join(", ")});`] : []),
    `create trigger ${trigger} after insert or update or delete on ${name} for each row execute function ${call};`,
    `create trigger soapcache_truncate after truncate on ${name} execute function ${call};`,
    `alter table ${name} enable always trigger ${trigger}, enable always trigger soapcache_truncate;`,
    allowPartitions(name),
  ].join("\n");
}

/** Whoever adds a partition makes a copy of the trigger, and needs the right to its function for that. */
function allowPartitions(name: string): string {
  const body = `declare owner regrole := (select relowner from pg_class where oid = ${literal(name)}::regclass and relkind = 'p');
begin
  if owner is not null then
    execute format($$grant execute on function soapcache_source.note_change, soapcache_source.note_row to %s$$, owner);
  end if;
end`;
  return `do ${literal(body)};`;
}

/** Null unless the triggers are there and on. It covers a partition that is attached, dropped or truncated. */
function shapeWith(trigger: string): string {
  return `(
    select md5(string_agg(concat_ws(':', t.oid, t.xmin, c.relfilenode, c.relnatts), ',' order by t.oid))
    from pg_trigger t join pg_class c on c.oid = t.tgrelid
    where t.tgname = '${trigger}' and position(convert_to(w.name, getdatabaseencoding()) || decode('00', 'hex') in t.tgargs) = 1
    having bool_or(t.tgrelid = to_regclass(w.identifier)) and bool_and(t.tgenabled in ('A', 'O')))`;
}

const WATCHED = "jsonb_to_recordset($1::text::jsonb) w (name text, identifier text)";

const READ_MARKS = `
  with marks as (
    select table_name, column_name, sum(hashtextextended(slot || ':' || transaction_id, 0))::text as version
    from soapcache_source.marks group by 1, 2
  )
  select w.name as table, ${shapeWith(LOGGING)} as "logShape",
    ${shapeWith(MARKING)} || coalesce((select version from marks where table_name = w.name and column_name = ''), '') as rows,
    (select coalesce(jsonb_object_agg(column_name, version), '{}') from marks where table_name = w.name and column_name <> '') as columns,
    (select coalesce(jsonb_object_agg(attname, d.oid), '{}') from pg_attribute join pg_attrdef d on adrelid = attrelid and adnum = attnum
     where attrelid = to_regclass(w.identifier) and attgenerated = 'v') as virtual
  from ${WATCHED}`;

/** Apart from the marks, since an earlier release's triggers come without these tables. */
const READ_HEADS = `
  select w.name as table,
    (select key_name from soapcache_source.keys join pg_attribute a on attrelid = relation and attname = key_name
     where table_name = w.name and ${isKeyable("a")}) as key,
    (select md5(string_agg(concat_ws(':', attname, atttypid, labels), ',' order by attnum))
     from pg_attribute, lateral (select array_agg(enumlabel order by oid) as labels from pg_enum where enumtypid = atttypid) e
     where attrelid = to_regclass(w.identifier)) as columns,
    (select coalesce(jsonb_agg(jsonb_build_object('slot', slot, 'number', number, 'stamp', stamp::text)), '[]')
     from soapcache_source.heads where table_name = w.name) as heads
  from ${WATCHED}`;

interface Marks {
  table: string;
  logShape: string | null;
  rows: string | null;
  columns: Record<string, string>;
  /** The columns that are computed when read, which a trigger sees as null. Each has the id of its expression. */
  virtual: Record<string, string>;
}

interface Heads {
  table: string;
  key: string | null;
  columns: string;
  heads: Head[];
}

export async function readTriggers(sql: Sql, tables: readonly string[]): Promise<TriggerState[]> {
  const watched = [json(tables.map((table) => ({ name: table, identifier: tableIdentifier(table) })))];
  try {
    const marks = await sql.unsafe<Marks[]>(READ_MARKS, watched, { prepare: true });
    const hasLogs = marks.some(({ logShape }) => logShape);
    const logs = hasLogs ? await sql.unsafe<Heads[]>(READ_HEADS, watched, { prepare: true }) : [];
    return marks.map((marked): TriggerState => {
      const { table, logShape, rows, virtual } = marked;
      const log = logShape ? logs.find((one) => one.table === table) : undefined;
      if (!log)
        return rows === null ? { table, kind: "missing" } : { table, kind: "marks", rows, columns: versionsIn(marked) };
      const shape = logShape + log.columns + Object.values(virtual).join(":");
      return {
        table,
        kind: "log",
        shape,
        key: log.key ?? undefined,
        uncompared: Object.keys(virtual),
        heads: log.heads,
      };
    });
  } catch (error) {
    if (errorCode(error) !== "42P01") throw error;
    return tables.map((table) => ({ table, kind: "missing" }));
  }
}

/** A virtual column may change with any other. */
function versionsIn({ columns, virtual }: Marks): Record<string, string> {
  const computed = Object.entries(virtual).map(([name, expression]) => [name, digestOf([expression, columns])]);
  return { ...columns, ...Object.fromEntries(computed) };
}

export async function readLog(sql: Sql, table: string, places: readonly Place[]): Promise<LogEntry[]> {
  return await sql.unsafe<LogEntry[]>(
    `select slot, number::float8, stamp::text, old_key as "oldKey", new_key as "newKey", to_jsonb(columns) as columns
     from soapcache_source.changes where table_name = $1 and ${atPlaces(places)}`,
    [table],
  );
}
