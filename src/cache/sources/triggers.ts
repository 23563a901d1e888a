import { readFileSync } from "node:fs";
import { sha256 } from "../../base/digest.js";
import { errorCode } from "../../base/errors.js";
import { packagePath } from "../../base/files.js";
import type { SourceConfig } from "../../config/sources.js";
import { json, type Sql } from "../../storage/database/database.js";
import { literal } from "../../storage/database/sql-text.js";
import { tableIdentifier } from "./catalog.js";

export interface TableMarks {
  table: string;
  /** Changes with the table's rows. Null if its triggers are missing or disabled. */
  rows: string | null;
  columns: Record<string, string>;
}

export const UNINSTALL_SCRIPT =
  "-- The triggers go with their function.\ndrop schema if exists soapcache_source cascade;";

export function triggeredTables({ tables }: SourceConfig): string[] {
  return Object.keys(tables).filter((table) => tables[table]?.watch === "trigger");
}

export function notInstalled(tables: readonly string[]): string {
  return `the triggers on ${tables.join(", ")} are missing or disabled; run "soapcache sources install"`;
}

/** Row triggers, because partitions inherit those. ALWAYS makes them fire under logical replication too. */
export function installScript(tables: readonly string[]): string {
  const triggers = tables.map((table) => {
    const name = tableIdentifier(table);
    const call = `soapcache_source.note_change(${literal(table)}, 'soapcache.marked_${sha256(table).slice(0, 16)}')`;
    return [
      `drop trigger if exists soapcache_rows on ${name};`,
      `drop trigger if exists soapcache_truncate on ${name};`,
      `create trigger soapcache_rows after insert or update or delete on ${name} for each row execute function ${call};`,
      `create trigger soapcache_truncate after truncate on ${name} execute function ${call};`,
      `alter table ${name} enable always trigger soapcache_rows, enable always trigger soapcache_truncate;`,
    ].join("\n");
  });
  return [readFileSync(packagePath("sql/source.sql"), "utf8"), ...triggers].join("\n");
}

/**
 * The catalog is part of a table's version. That covers what no trigger sees: a rewrite, a partition that is attached,
 * dropped or truncated, and a spell with the triggers off.
 */
export async function readMarks(sql: Sql, tables: readonly string[]): Promise<TableMarks[]> {
  const watched = json(tables.map((table) => ({ name: table, identifier: tableIdentifier(table) })));
  try {
    return await sql<TableMarks[]>`
      with marks as (
        select table_name, column_name, sum(hashtextextended(slot || ':' || transaction_id, 0))::text as version
        from soapcache_source.marks group by 1, 2
      )
      select w.name as table, (
          select md5(string_agg(concat_ws(':', t.oid, t.xmin, c.relfilenode, c.relnatts), ',' order by t.oid))
          from pg_trigger t join pg_class c on c.oid = t.tgrelid
          where t.tgname = 'soapcache_rows' and position(convert_to(w.name, getdatabaseencoding()) || decode('00', 'hex') in t.tgargs) = 1
          having bool_or(t.tgrelid = to_regclass(w.identifier)) and bool_and(t.tgenabled in ('A', 'O'))
        ) || coalesce((select version from marks where table_name = w.name and column_name = ''), '') as rows,
        (select coalesce(jsonb_object_agg(column_name, version), '{}') from marks where table_name = w.name and column_name <> '') as columns
      from jsonb_to_recordset(${watched}::text::jsonb) w (name text, identifier text)`;
  } catch (error) {
    if (errorCode(error) !== "42P01") throw error;
    return tables.map((table) => ({ table, rows: null, columns: {} }));
  }
}
