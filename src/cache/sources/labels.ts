import type { DataPath } from "../../config/sources.js";

// A change concerns a reader if either name lies within the other: a table holds its columns. Labels turn that into
// "the two lists share a member", which an index can answer. "x.*" stands for something within x.

function labelOf(path: DataPath): string {
  return path.map((part) => (/^[\w-]+$/.test(part) ? part : JSON.stringify(part))).join(".");
}

function containersOf(path: DataPath): string[] {
  return path.slice(1).map((_part, index) => labelOf(path.slice(0, index + 1)));
}

/** What an entry carries. */
export function readerLabels(paths: readonly DataPath[]): string[] {
  return [...new Set(paths.flatMap((path) => [...containersOf(path), labelOf(path), `${labelOf(path)}.*`]))].sort();
}

/** What an invalidation carries. */
export function changeLabels(paths: readonly DataPath[]): string[] {
  return [...new Set(paths.flatMap((path) => [labelOf(path), ...containersOf(path).map((label) => `${label}.*`)]))];
}
