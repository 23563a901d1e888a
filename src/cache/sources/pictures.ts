import { sha256 } from "../../base/digest.js";
import type { DataPath } from "../../config/sources.js";
import { ROWS, type Scan } from "./databases/database.js";
import { type DataUse, MOST_ROWS_CHANGED } from "./labels.js";

// A picture is what one scan saw of each group of a table's rows. Two of them show which groups changed, and which
// were written with nothing to show for it: a reply may hold what stood there in between.

interface Layout {
  /** The columns that each group has a sum of. With none, only undone changes are looked for. */
  columns: readonly string[];
  /** A group's id is a key. Otherwise it is a bucket's number. */
  byKey: boolean;
}

export interface Picture extends Layout, Pick<Scan, "deletes" | "lastWrite"> {
  /** By id as JSON: "count,whole,writes,sums...". */
  groups: Map<string, string>;
  /** Deletes that scans have seen and the database has yet to count, and when the last was seen. */
  uncounted?: { rows: number; at: number } | undefined;
}

/** PostgreSQL adds a busy session's deletes to its count within a minute. */
const COUNT_LAG_MS = 120_000;
const DIGITS = 13;

export function pictureOf({ groups, ...facts }: Scan, layout: Layout): Picture {
  const lines = groups.map(({ id, count, whole, writes, sums }): [string, string] => {
    const kept = [count, whole, writes, ...sums.slice(0, layout.columns.length)];
    return [JSON.stringify(id), kept.map((sum) => sum.slice(-DIGITS)).join(",")];
  });
  return { ...layout, ...facts, groups: new Map(lines) };
}

/** What changed since the stored picture, and the version to store in its place. */
export function compare(
  table: DataPath,
  stored: string | undefined,
  after: Picture,
  now: number,
): { changes: DataUse[]; version: string } {
  const before = stored === undefined ? undefined : parse(stored);
  if (!before || before.byKey !== after.byKey || String(before.columns) !== String(after.columns)) {
    return { changes: after.columns.length > 0 ? [{ path: table }] : [], version: versionOf(after) };
  }

  const changed = new Map<string, string[]>();
  let [gone, differs] = [0, false];
  for (const id of new Set([...before.groups.keys(), ...after.groups.keys()])) {
    const [old = "0", present = "0"] = [before.groups.get(id), after.groups.get(id)];
    if (old === present) continue;
    differs = true;
    gone += Math.max(0, Number.parseInt(old, 10) - Number.parseInt(present, 10));
    for (const column of columnsChanged(old, present, after.columns)) {
      if (!changed.has(column)) changed.set(column, []);
      changed.get(column)?.push(id);
    }
  }

  const { cameAndWent, uncounted } = reconcileDeletes(before, after, gone, now);
  const leftNoTrace = !differs && after.lastWrite !== undefined && after.lastWrite !== before.lastWrite;
  const changes = [...changed].map(([column, ids]) => ({
    path: column === ROWS ? table : [...table, column],
    rows: after.byKey && ids.length <= MOST_ROWS_CHANGED ? ids.map((id): string => JSON.parse(id) ?? "") : undefined,
  }));
  return {
    changes: cameAndWent || leftNoTrace ? [{ path: table }] : changes,
    version: versionOf({ ...after, uncounted }),
  };
}

/** ROWS among them stands for all. */
function columnsChanged(old: string, present: string, columns: readonly string[]): string[] {
  const [, oldWhole, oldWrites, ...oldSums] = old.split(",");
  const [, whole, writes, ...sums] = present.split(",");
  const wasUndone = whole === oldWhole && writes !== oldWrites;
  if (wasUndone) return [ROWS];
  const changed = columns.filter((_column, index) => sums[index] !== oldSums[index]);
  return changed.includes(ROWS) ? [ROWS] : changed;
}

/** More deletes than rows that are gone mean that a row came and went. */
function reconcileDeletes(
  before: Picture,
  after: Picture,
  gone: number,
  now: number,
): { cameAndWent: boolean; uncounted?: Picture["uncounted"] } {
  if (before.deletes === undefined || after.deletes === undefined) return { cameAndWent: false };
  const counted = after.deletes - before.deletes;
  const earlier = before.uncounted && now - before.uncounted.at < COUNT_LAG_MS ? before.uncounted : undefined;
  const rows = gone + (earlier?.rows ?? 0) - counted;
  const wasReset = counted < 0;
  if (wasReset || rows < 0) return { cameAndWent: true };
  return { cameAndWent: false, uncounted: rows > 0 ? { rows, at: gone > 0 ? now : (earlier?.at ?? now) } : undefined };
}

/** Only the first word counts as the version. */
function versionOf({ groups, ...head }: Picture): string {
  const text = [JSON.stringify(head), ...[...groups].map(([id, sums]) => `${id}\t${sums}`).sort()].join("\n");
  return `${sha256(text)} ${text}`;
}

function parse(version: string): Picture {
  const [head = "", ...lines] = version.slice(version.indexOf(" ") + 1).split("\n");
  return { ...JSON.parse(head), groups: new Map(lines.map((line) => line.split("\t") as [string, string])) };
}
