import type { DataPath, SourcesConfig } from "../../config/sources.js";
import { EVERY_ROW } from "../../storage/database/entry.js";
import { type RowName, rowNameOf, ZERO } from "./spellings.js";

// A change concerns a reader if either name lies within the other, as a table holds its columns, and their rows meet.
// Labels turn that into "the two lists share a member", which an index can answer:
//
//              a reader carries       a change carries
//   x          x, if of all rows      x
//   x.*        the same, for something within x
//   x.#        if of some rows        if of all rows
//   x.#t       if of the row t        if of the row t
//   x.#~t      if of the number t     if of a key that could be taken for that number

/** What is read or changed. */
export interface DataUse {
  path: DataPath;
  /** Their keys, in any spelling. With none, it is all rows. */
  rows?: readonly string[] | undefined;
}

/** Past these, rows count as the whole table. */
const MOST_ROWS_READ = 100;
export const MOST_ROWS_CHANGED = 2000;
const MOST_ROW_LABELS = 20_000;

function labelOf(path: DataPath): string {
  return path.map((part) => (/^[\w-]+$/.test(part) ? part : JSON.stringify(part))).join(".");
}

function containersOf(path: DataPath): string[] {
  return path.slice(1).map((_part, index) => labelOf(path.slice(0, index + 1)));
}

function ofReader(path: DataPath): string[] {
  return [...containersOf(path), labelOf(path), `${labelOf(path)}.*`];
}

function ofChange(path: DataPath): string[] {
  return [labelOf(path), ...containersOf(path).map((label) => `${label}.*`)];
}

/** Undefined for all rows, and if any one is in doubt. */
function namesOf({ rows = [] }: DataUse, most: number): RowName[] | undefined {
  if (rows.length === 0 || rows.length > most) return undefined;
  const names = rows.map(rowNameOf);
  return names.every((name) => name !== undefined) ? names : undefined;
}

function forRows(labels: readonly string[], tokens: readonly string[]): string[] {
  return tokens.flatMap((token) => labels.map((label) => label + EVERY_ROW + token));
}

/** A changed key makes one row into another, which need not have been named. So it is a change of the whole table. */
export function withKeyChange<Use extends DataUse>(change: Use, sources: SourcesConfig): Use | { path: DataPath } {
  const [source = "", table = "", column] = change.path;
  const isKey = column !== undefined && column === sources[source]?.tables?.[table]?.key;
  return isKey ? { path: [source, table] } : change;
}

/** What an entry carries. */
export function readerLabels(uses: readonly DataUse[]): string[] {
  const labels = uses.flatMap((use) => {
    const names = namesOf(use, MOST_ROWS_READ);
    if (!names) return ofReader(use.path);
    const tokens = names.flatMap(({ token, numbers, isWord }) => [token, ...numbers, ...(isWord ? [ZERO] : [])]);
    const asNumbers = names.filter(({ isNumber }) => isNumber).map(({ token }) => `~${token}`);
    return [...forRows(ofReader(use.path), ["", ...tokens]), ...forRows(ofReader(use.path.slice(0, 2)), asNumbers)];
  });
  return [...new Set(labels)].sort();
}

/** What an invalidation carries. */
export function changeLabels(uses: readonly DataUse[]): string[] {
  const labels = new Set<string>();
  for (const use of uses) {
    const names = labels.size < MOST_ROW_LABELS ? namesOf(use, MOST_ROWS_CHANGED) : undefined;
    const own = ofChange(use.path);
    const tokens = names?.map(({ token }) => token) ?? [""];
    const asNumbers = names?.flatMap(({ numbers }) => numbers.map((token) => `~${token}`)) ?? [];
    const all = [...own, ...forRows(own, tokens), ...forRows(ofChange(use.path.slice(0, 2)), asNumbers)];
    for (const label of all) labels.add(label);
  }
  return [...labels];
}
