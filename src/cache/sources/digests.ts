import { digestOf } from "../../base/digest.js";
import type { TableConfig } from "../../config/sources.js";
import { type Group, OTHER_COLUMNS, ROWS, type Snapshot, type TableFacts } from "./databases/database.js";
import { type Picture, pictureOf } from "./pictures.js";

export interface Digest {
  values: string;
  /** Digests of all columns and of what shows a row to have been written, where the role can read them. */
  whole?: string | undefined;
  writes?: string | undefined;
}

/** What one check saw. A column that the table lacks has no digest. */
export interface Checked {
  digests: Map<string, Digest>;
  /** Set if the table was scanned. */
  picture?: Picture | undefined;
}

/** A picture of each row is stored and read at each check, so a larger table goes by its columns alone. */
const MOST_ROWS = 50_000;
const MOST_VALUES = 250_000;

export function queryFor({ columns, check }: TableConfig, column: string): string | undefined {
  return (Object.hasOwn(columns, column) ? columns[column]?.check : undefined) ?? check;
}

/** Whether a probe can tell which rows changed. The user's own query cannot. */
export function probesRows({ key, check, columns }: TableConfig): boolean {
  return key !== undefined && check === undefined && Object.values(columns).every((one) => one.check === undefined);
}

export function mostRowsProbed({ columns }: TableFacts): number {
  return Math.min(MOST_ROWS, Math.floor(MOST_VALUES / columns.length));
}

/** Digests of these columns, from the user's queries and at most one scan of our own. */
export async function checkColumns(
  snapshot: Snapshot,
  table: string,
  config: TableConfig,
  wanted: readonly string[],
): Promise<Checked> {
  const checked: Checked = { digests: new Map() };
  for (const query of new Set(wanted.map((column) => queryFor(config, column)))) {
    const served = wanted.filter((column) => queryFor(config, column) === query);
    if (query !== undefined) {
      const values = digestOf((await snapshot.linesOf(query.replace(/[;\s]+$/, ""))).sort());
      for (const column of served) checked.digests.set(column, { values });
      continue;
    }
    const columns = present(served, await requireTable(snapshot, table));
    const scan = await snapshot.scan(table, { columns, listed: Object.keys(config.columns) });
    const whole = totalOf(scan.groups, (group) => group.whole);
    const writes = totalOf(scan.groups, (group) => group.writes);
    for (const [index, column] of columns.entries()) {
      checked.digests.set(column, { values: totalOf(scan.groups, ({ sums }) => sums[index]) ?? "", whole, writes });
    }
    checked.picture = pictureOf(scan, { columns: [], byKey: false });
  }
  return checked;
}

/** One scan of every column. The picture holds all that it saw, so the digests only say which columns there are. */
export async function checkRows(
  snapshot: Snapshot,
  table: string,
  key: string,
  wanted: readonly string[],
): Promise<Checked> {
  const facts = await requireTable(snapshot, table);
  const byKey = facts.keyable.includes(key) && !(await snapshot.hasMoreRows(table, mostRowsProbed(facts)));
  const columns = [ROWS, ...facts.columns];
  const scan = await snapshot.scan(table, { columns, listed: [], key: byKey ? key : undefined });
  return {
    digests: new Map(present(wanted, facts).map((column) => [column, { values: "" }])),
    picture: pictureOf(scan, { columns, byKey }),
  };
}

async function requireTable(snapshot: Snapshot, table: string): Promise<TableFacts> {
  const facts = await snapshot.factsOf(table);
  if (!facts) throw new Error(`there is no table "${table}"`);
  return facts;
}

function present(columns: readonly string[], facts: TableFacts): string[] {
  return columns.filter((column) => [ROWS, OTHER_COLUMNS, ...facts.columns].includes(column));
}

/** Stored versions are in this form, so it never changes. */
function totalOf(groups: readonly Group[], sumIn: (group: Group) => string | undefined): string | undefined {
  let [count, total] = [0n, 0n];
  for (const group of groups) {
    const sum = sumIn(group);
    if (!sum) return undefined;
    count += BigInt(group.count);
    total += BigInt(sum);
  }
  return `${count}:${total}`;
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
