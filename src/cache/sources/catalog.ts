import type { DataPath, SourceConfig } from "../../config/sources.js";
import { nearest } from "../../config/values.js";
import { createPool, type Sql } from "../../storage/database/database.js";
import { identifier } from "../../storage/database/sql-text.js";

export interface TableFacts {
  columns: string[];
  /** The primary key's columns, if the role may read them. */
  key: string[];
  /** The role may read whole rows, and they have an xmin. */
  showsWrites: boolean;
}

export function connectSource({ database, timeout }: SourceConfig, max: number): Sql {
  return createPool(database as string, "source", { max, connect_timeout: 2, query_timeout: timeout / 1000 });
}

/** A table's name in the config, with its schema before the first dot, as SQL. */
export function tableIdentifier(table: string): string {
  return table
    .split(/\.(.*)/s, 2)
    .map(identifier)
    .join(".");
}

export async function factsOf(sql: Pick<Sql, "unsafe">, table: string): Promise<TableFacts | undefined> {
  const [facts] = await sql.unsafe<TableFacts[]>(
    `select to_jsonb(array(select attname from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped)) as columns,
       coalesce((
         select jsonb_agg(attname order by attnum) from pg_index join pg_attribute on attrelid = indrelid and attnum = any(indkey)
         where indrelid = c.oid and indisprimary having bool_and(has_column_privilege(c.oid, attnum, 'select'))
       ), '[]') as key,
       relkind in ('r', 'p') and has_table_privilege(c.oid, 'select') as "showsWrites"
     from pg_class c where c.oid = to_regclass($1)`,
    [tableIdentifier(table)],
  );
  return facts;
}

/** A sentence for each table and column that the config names and the source lacks. */
export async function missingIn(
  sql: Sql,
  name: string,
  { tables }: SourceConfig,
  used: readonly DataPath[],
): Promise<string[]> {
  const problems: string[] = [];
  const lacks = (what: string, given: string, known: string[]): unknown =>
    problems.push(
      `the source "${name}" has no ${what}${known.length > 0 ? `; did you mean "${nearest(given, known)}"?` : ""}`,
    );
  for (const [table, { columns }] of Object.entries(tables)) {
    const facts = await factsOf(sql, table);
    if (!facts) {
      const others = await sql`
        select case when pg_table_is_visible(oid) then relname else relnamespace::regnamespace || '.' || relname end::text as name
        from pg_class where relkind in ('r', 'p', 'v', 'm') and relnamespace::regnamespace::text !~ '^(pg_|information_schema)'`;
      lacks(
        `table "${table}"`,
        table,
        others.map((row) => row.name),
      );
      continue;
    }
    const named = used.flatMap((path) => (path[0] === name && path[1] === table ? path.slice(2) : []));
    for (const column of new Set([...Object.keys(columns), ...named])) {
      if (!facts.columns.includes(column)) lacks(`column "${column}" in the table "${table}"`, column, facts.columns);
    }
  }
  return problems;
}
