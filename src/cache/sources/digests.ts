import { digestOf } from "../../base/digest.js";
import type { TableConfig } from "../../config/sources.js";
import type { Sql } from "../../storage/database/database.js";
import { identifier, literal } from "../../storage/database/sql-text.js";
import { factsOf, tableIdentifier } from "./catalog.js";

/** Stands for a table's rows: which there are. No column can have either name. */
export const ROWS = "";
/** Stands for the columns that have no period of their own. */
export const OTHER_COLUMNS = " ".repeat(64);

export interface Digest {
  values: string;
  /** Digests of all columns and of the rows' xmin, where the role can read them. */
  whole?: string | undefined;
  writes?: string | undefined;
}

type Session = Pick<Sql, "unsafe">;

/** The same values must give the same text, and a policy that hides rows must fail the check, not blind it. */
const SETTINGS = "set local timezone = 'UTC'; set local datestyle = 'ISO'; set local extra_float_digits = 3";

export function queryFor({ columns, check }: TableConfig, column: string): string | undefined {
  return (Object.hasOwn(columns, column) ? columns[column]?.check : undefined) ?? check;
}

/** One check: digests of these columns, from one snapshot and at most one scan of our own. One that the table lacks has none. */
export async function digestsOf(
  sql: Sql,
  table: string,
  config: TableConfig,
  columns: readonly string[],
): Promise<Map<string, Digest>> {
  const digests = new Map<string, Digest>();
  await sql.begin("isolation level repeatable read read only", async (session) => {
    await session.unsafe(SETTINGS).simple();
    for (const query of new Set(columns.map((column) => queryFor(config, column)))) {
      const served = columns.filter((column) => queryFor(config, column) === query);
      if (query === undefined) {
        for (const [column, digest] of await scan(session, table, config, served)) digests.set(column, digest);
      } else {
        // As text, or the driver would round times to milliseconds.
        const rows = await session.unsafe(`select q::text as line from (\n${query.replace(/[;\s]+$/, "")}\n) q`);
        const values = digestOf(rows.map((row) => row.line).sort());
        for (const column of served) digests.set(column, { values });
      }
    }
  });
  return digests;
}

/** Each value is hashed with its row's key, so a swap shows. With no key, the whole row stands in for it. */
async function scan(
  session: Session,
  table: string,
  config: TableConfig,
  wanted: readonly string[],
): Promise<[string, Digest][]> {
  const facts = await factsOf(session, table);
  if (!facts) throw new Error(`there is no table "${table}"`);
  const columns = wanted.filter((column) => [ROWS, OTHER_COLUMNS, ...facts.columns].includes(column));
  const key = facts.key.length > 0 ? facts.key.map((name) => `t.${identifier(name)}`) : ["t.*"];
  const sum = (...parts: string[]): string =>
    `count(*) || ':' || coalesce(sum(hashtextextended(row(${parts.join(", ")})::text, 0)), 0)`;
  const listed = `array[${Object.keys(config.columns).map(literal).join(", ")}]::text[]`;
  const sums = columns.map((column) => {
    if (column === ROWS) return sum(...key);
    return sum(...key, column === OTHER_COLUMNS ? `to_jsonb(t.*) - ${listed}` : `t.${identifier(column)}`);
  });
  const extras = facts.showsWrites ? [sum("t.*"), sum("t.xmin")] : [];
  await session.unsafe("set local row_security = off");
  const [row = []] = await session
    .unsafe(`select ${[...sums, ...extras].join(", ")} from ${tableIdentifier(table)} t`)
    .values();
  const [whole, writes] = row.slice(columns.length);
  return columns.map((column, index) => [column, { values: row[index], whole, writes }]);
}

/**
 * The version after a check, as "<version> <whole> <writes>"; only the first word counts as the version.
 * A value that changed and changed back leaves its digest as it was, though a reply may hold the value in between.
 * So rows that were written with nothing to show for it make a new version.
 */
export function nextVersion(before: string | undefined, { values, whole = "", writes = "" }: Digest): string {
  const [version = "", oldWhole, oldWrites] = before?.split(" ") ?? [];
  const [oldValues] = version.split("/");
  const changedBack = whole === oldWhole && writes !== oldWrites;
  return `${oldValues === values && !changedBack ? version : `${values}/${writes}`} ${whole} ${writes}`;
}
