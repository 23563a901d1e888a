import type { DataPath } from "../../config/sources.js";
import { type Head, type LogEntry, type LogState, type Place, RING, ROWS } from "./databases/database.js";
import { type DataUse, MOST_ROWS_CHANGED } from "./labels.js";

// A cursor says how far a table's log has become invalidations: its shape, and the last entry of each slot.

export function cursorOf({ shape, heads }: LogState): string {
  const slots = heads
    .toSorted((a, b) => a.slot - b.slot)
    .map(({ slot, number, stamp }) => `${slot}:${number}:${stamp}`);
  return [shape, ...slots].join(",");
}

/** The entries from the cursor to the log's end. Undefined if they are too many, or the log no longer has them all. */
export async function entriesSince(
  cursor: string | undefined,
  log: LogState,
  read: (places: Place[]) => Promise<LogEntry[]>,
): Promise<LogEntry[] | undefined> {
  const [shape, ...slots] = cursor?.split(",") ?? [];
  if (shape !== log.shape) return undefined;
  const seen = new Map(slots.map(parseHead).map((head) => [head.slot, head]));
  if ([...seen.keys()].some((slot) => !log.heads.some((head) => head.slot === slot))) return undefined;

  const places: Place[] = [];
  for (const { slot, number: last, stamp } of log.heads) {
    const from = seen.get(slot);
    if (from?.number === last && from.stamp === stamp) continue;
    const count = last - (from?.number ?? 0);
    if (count <= 0 || count >= RING || places.length + count > MOST_ROWS_CHANGED) return undefined;
    // The cursor's own entry is read again, to prove that the log still goes on from it.
    for (let number = from?.number ?? 1; number <= last; number++) places.push({ slot, number });
  }
  if (places.length === 0) return [];

  const entries = await read(places);
  const isSeen = ({ slot, number }: Place): boolean => seen.get(slot)?.number === number;
  const found = new Set(entries.map(({ slot, number }) => `${slot}:${number}`));
  const isUnbroken =
    places.every(({ slot, number }) => found.has(`${slot}:${number}`)) &&
    entries.filter(isSeen).every(({ slot, stamp }) => seen.get(slot)?.stamp === stamp);
  return isUnbroken ? entries.filter((entry) => !isSeen(entry)) : undefined;
}

/** `key` is the config's. Triggers that log another column say nothing of its rows. */
export function changesIn(entries: readonly LogEntry[], log: LogState, table: DataPath, key?: string): DataUse[] {
  const namesRows = key !== undefined && key === log.key;
  const byColumn = new Map<string, Set<string | null>>();
  for (const { oldKey, newKey, columns } of entries) {
    const isOtherRow = key !== undefined && [...(columns ?? []), ...log.uncompared].includes(key);
    for (const column of columns && !isOtherRow ? [...columns, ...log.uncompared] : [ROWS]) {
      byColumn.set(column, (byColumn.get(column) ?? new Set<string | null>()).add(oldKey).add(newKey));
    }
  }
  return [...byColumn].map(([column, keys]) => ({
    path: column === ROWS ? table : [...table, column],
    rows: namesRows && !keys.has(null) ? ([...keys] as string[]) : undefined,
  }));
}

function parseHead(text: string): Head {
  const [slot, number, stamp = ""] = text.split(":");
  return { slot: Number(slot), number: Number(number), stamp };
}
