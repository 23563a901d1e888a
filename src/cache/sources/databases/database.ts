import type { SourceConfig } from "../../../config/sources.js";

/** Stands for a table's rows: which there are. No column can have either name. */
export const ROWS = "";
/** Stands for the columns that have no period of their own. */
export const OTHER_COLUMNS = " ".repeat(64);
/** A scan that does not go by a key sorts the rows into this many groups, by a hash of their primary key. */
export const BUCKETS = 4096;
/** The entries that each slot of a table's log holds, before the oldest is written over. */
export const RING = 1000;

/** All that soapcache asks of one kind of database. A table goes by its name in the config. */
export interface SourceDatabase {
  tables(): Promise<string[]>;
  factsOf(table: string): Promise<TableFacts | undefined>;
  /** Read-only, and all of one moment. */
  inSnapshot<T>(work: (snapshot: Snapshot) => Promise<T>): Promise<T>;

  readTriggers(tables: readonly string[]): Promise<TriggerState[]>;
  /** What now stands in the ring where these entries were written. */
  readLog(table: string, places: readonly Place[]): Promise<LogEntry[]>;
  /** A sentence for each kind of change that the installed triggers miss or overstate. */
  blindSpots(table: string): Promise<string[]>;
  installScript(tables: readonly TriggeredTable[]): Promise<Script>;
  uninstallScript(): Promise<Script>;

  close(): Promise<void>;
}

export interface Connection {
  url: string;
  /** For one use of it, in milliseconds. */
  timeout: number;
  connections: number;
}

export interface TableFacts {
  columns: string[];
  /** Those that can be a `key`: the role may read them, and they hold integers, decimals, text or UUIDs. */
  keyable: string[];
}

export interface Snapshot {
  factsOf(table: string): Promise<TableFacts | undefined>;
  /** The rows of the user's own query, each as an exact text. */
  linesOf(query: string): Promise<string[]>;
  hasMoreRows(table: string, than: number): Promise<boolean>;
  scan(table: string, request: ScanRequest): Promise<Scan>;
}

export interface ScanRequest {
  /** Names, ROWS and OTHER_COLUMNS. */
  columns: readonly string[];
  /** What OTHER_COLUMNS leaves out. */
  listed: readonly string[];
  /** Makes one group for each value of this column. */
  key?: string | undefined;
}

export interface Scan {
  groups: Group[];
  /** How many rows were ever deleted, if the database counts that. The count may lag. */
  deletes?: number | undefined;
  /** When the table was last written, if the database notes that. */
  lastWrite?: string | undefined;
}

/** Sums of hashes, as decimal integers. A value is hashed with its row's primary key, or else with the whole row. */
export interface Group {
  id: string | null;
  count: string;
  /** Of all values, and of what changes whenever a row is written. Each is empty where it cannot be read. */
  whole: string;
  writes: string;
  /** Of each column that was asked for. */
  sums: string[];
}

export interface TriggeredTable {
  table: string;
  key?: string | undefined;
}

/** `shape` changes with all that no trigger sees, such as a rewrite of the table or a spell with the triggers off. */
export type TriggerState = { table: string } & (
  | { kind: "missing" }
  | { kind: "marks"; rows: string; columns: Record<string, string> }
  | ({ kind: "log" } & LogState)
);

/**
 * A writer holds one slot until it commits, and numbers its entries on from the slot's last. So each slot's numbers
 * are in the order of the commits, however long a transaction takes.
 */
export interface LogState {
  shape: string;
  /** The column whose values the entries hold. */
  key: string | undefined;
  /** Columns that the triggers cannot see, being newer or virtual, so that any update may have changed them. */
  uncompared: string[];
  heads: Head[];
}

export interface Place {
  slot: number;
  number: number;
}

export interface Head extends Place {
  /** Tells an entry from another with its number, as after a restore. */
  stamp: string;
}

/** Null for a key is any row, and null for the columns is all. */
export interface LogEntry extends Head {
  oldKey: string | null;
  newKey: string | null;
  columns: string[] | null;
}

export interface Script {
  /** For the database's own client. */
  text: string;
  /** Throws UserError. */
  run(): Promise<void>;
}

export function triggeredTables({ tables }: SourceConfig): TriggeredTable[] {
  return Object.entries(tables).flatMap(([table, { watch, key }]) => (watch === "trigger" ? { table, key } : []));
}

export function notInstalled(tables: readonly string[]): string {
  return `the triggers on ${tables.join(", ")} are missing, disabled or out of date; run "soapcache sources install"`;
}

/** The group in a row of `id, count, whole, writes, sums...`. */
export function groupIn([id = null, count, whole, writes, ...sums]: (string | null)[]): Group {
  return { id, count: count ?? "0", whole: whole ?? "", writes: writes ?? "", sums: sums as string[] };
}

/** A condition, in SQL that both databases read, for these places in a ring. */
export function atPlaces(places: readonly Place[]): string {
  const slots = [...new Set(places.map(({ slot }) => slot))];
  const positionsIn = (wanted: number): number[] =>
    places.flatMap(({ slot, number }) => (slot === wanted ? number % RING : []));
  return `(${slots.map((slot) => `slot = ${slot} and place in (${positionsIn(slot).join(", ")})`).join(" or ")})`;
}
