import type { TransactionSql } from "postgres";
import { only } from "../database/database.js";
import { identifier } from "../database/sql-text.js";
import type { TableNote } from "./archive.js";

export type Table = Omit<TableNote, "rows">;

/** Told how many of all rows are done. */
export type Progress = (done: number, total: number) => void;

/** From the catalog, so that a table of a later migration is never left out. */
export async function tablesIn(sql: TransactionSql): Promise<Table[]> {
  return await sql<Table[]>`
    select relname as name, jsonb_agg(attname order by attnum) as columns
    from pg_class c join pg_attribute a on attrelid = c.oid
    where relnamespace = to_regnamespace('soapcache_private') and relkind = 'r' and relname <> 'migrations'
      and attnum > 0 and not attisdropped and attgenerated = ''
    group by relname order by relname`;
}

export function nameOf({ name }: Table): string {
  return `soapcache_private.${identifier(name)}`;
}

export function withColumns(table: Table): string {
  return `${nameOf(table)} (${table.columns.map(identifier).join(", ")})`;
}

export async function rowsOf(sql: TransactionSql, table: Table): Promise<number> {
  return only(await sql.unsafe<{ rows: number }[]>(`select count(*)::float8 as rows from ${nameOf(table)}`)).rows;
}

/** COPY's text must mean the same on the server that reads it, and a role's time limits are not meant for this. */
export async function prepareForCopy(sql: TransactionSql): Promise<void> {
  await sql`
    set local datestyle = 'ISO'; set local intervalstyle = 'postgres'; set local extra_float_digits = 3;
    set local statement_timeout = 0; set local idle_in_transaction_session_timeout = 0`.simple();
}

export function linesIn(data: Buffer): number {
  let lines = 0;
  for (let at = data.indexOf(10); at !== -1; at = data.indexOf(10, at + 1)) lines++;
  return lines;
}
