import { digestOf } from "../../base/digest.js";

export interface KeyParts {
  service: string;
  /** For people and for invalidation. The variant already tells operations apart. */
  operation: string;
  serviceKey: string;
  messageKey: string;
  variant: string;
  /**
   * "named": the message key is one value that a provider can name.
   * "unnamed": it is a digest or a list, so the entry may be about any value that a provider names.
   * "broad": other requests are answered from the entry, so it is about their keys too.
   */
  reach: "named" | "unnamed" | "broad";
  /** The tables and columns behind the reply. */
  reads?: readonly string[] | undefined;
}

export interface Key extends KeyParts {
  id: string;
}

/** What the lookup keeps for its caller, without looking inside. */
export interface Value<Meta = unknown> {
  body: Buffer;
  /** Any JSON. */
  meta: Meta;
}

/** Times are absolute, in milliseconds; Infinity is never. */
export interface Entry<Meta = unknown> extends Value<Meta> {
  key: Key;
  /** When the live call began. Of two replies, the one asked for later is the newer. */
  requestedAt: number;
  storedAt: number;
  expiresAt: number;
  staleUntil: number;
}

/** A place in the query directory. A probe finds the listings of its bucket whose bound is at least its own. */
export interface Listing {
  /** 12 hex digits. */
  bucket: string;
  bound: number;
}

/** An entry as the directory gives it. */
export type Listed = Omit<Entry, "body">;

/** A probe gives this many listings next to its bound, and this many from the far end. */
export const NEAREST_LISTED = 16;
export const BROADEST_LISTED = 4;
export const MOST_LISTED = 200;

/** A broad entry lists itself through its meta. */
export function listingsIn({ key, meta }: Listed): Listing[] {
  return (key.reach === "broad" && (meta as { listings?: Listing[] } | undefined)?.listings) || [];
}

/** Either by key, where a missing part matches anything, or by the tables and columns that changed. */
export interface Invalidation {
  service?: string;
  operation?: string;
  serviceKey?: string;
  messageKey?: string;
  labels?: readonly string[];
  /** Takes the key's history too. */
  erase?: boolean;
}

/** An invalidation with an identity, so that it takes effect once however often it is delivered. */
export interface InvalidationRecord extends Invalidation {
  id: string;
  at: number;
}

/** A place in the log. Its number alone would not do, since a log that was rewound gives numbers out again. */
export interface Position {
  epoch: number;
  id: string | null;
}

/** An entry as the queue carries it: `wire_record` in sql/010_storing.sql. JSON writes Infinity as null. */
export interface EntryRecord extends Key, Omit<Entry, "key" | "body"> {
  /** The last invalidation that its gateway knew of when the live call began. */
  epoch: number;
  /** How far that gateway's clock was ahead of the database's. */
  clockAhead?: number;
  /** An invalidation came during the call, so the reply is for the history alone. */
  overtaken?: boolean;
  /** The request's Body, for people to read. */
  request?: string | undefined;
  /** Base64 once it has been in the queue. */
  body: Buffer | string;
  /** The body as text, if its bytes are not UTF-8. */
  text?: string;
  /** Equal for two replies that are one version. */
  content: string;
  /** How many versions to keep. */
  history: number;
  refresh?: { dueAt: number; request: unknown };
}

/** A job may hold anything, and the database is the judge of that. */
export function hasBytes<T>(record: T): record is T & { body: Buffer } {
  return Buffer.isBuffer((record as { body?: unknown } | null)?.body);
}

/** Any record, with its body in base64 if it has one. */
export function forJson<T>(record: T): T {
  return hasBytes(record) ? { ...record, body: record.body.toString("base64") } : record;
}

export interface CallCount {
  minute: number;
  service: string;
  operation: string;
  outcome: string;
  detail: string;
  calls: number;
  providerCalls: number;
  providerMs: number;
}

export interface UsageReport {
  id: string;
  hits: { id: string; hits: number; at: number }[];
  calls: CallCount[];
}

/** The service of the cache agent's entries. No configured one can have this name. */
export const AGENT_SERVICE = "_agent";

/** Ends the label by which the readers of some rows hear of a change to all. One row's label has its token after this. */
export const EVERY_ROW = ".#";

/** The id is of the parts as they were given, so mending them never makes two keys one. */
export function makeKey(parts: KeyParts): Key {
  return { id: digestOf([parts.service, parts.serviceKey, parts.messageKey, parts.variant]), ...storable(parts) };
}

/** PostgreSQL takes no NUL and no half of a surrogate pair. In plain data, each becomes U+FFFD. */
export function storable<T>(value: T): T {
  if (isStorable(value)) return value;
  if (typeof value === "string") return value.toWellFormed().replaceAll("\0", "\uFFFD") as T;
  if (Array.isArray(value)) return value.map(storable) as T;
  return Object.fromEntries(Object.entries(value as object).map((pair) => pair.map(storable))) as T;
}

function isStorable(value: unknown): boolean {
  if (typeof value === "string") return value.isWellFormed() && !value.includes("\0");
  if (typeof value !== "object" || value === null) return true;
  if (Array.isArray(value)) return value.every(isStorable);
  for (const name in value) if (!isStorable(name) || !isStorable(value[name as keyof object])) return false;
  return true;
}

/** A message key that is a provider's own value, not a digest or a list that the gateway made. */
export function isPlain(messageKey: string): boolean {
  return !/^(sha256:[0-9a-f]{64}$|\[")/.test(messageKey);
}

/** The same rule as covers() in sql/002_writes.sql, and as the marks in sql/007_log.sql. */
export function covers(invalidation: Invalidation, key: KeyParts): boolean {
  const { service, operation, serviceKey, messageKey, labels } = invalidation;
  if (labels) return key.reads?.some((label) => labels.includes(label)) ?? false;
  if (service !== key.service) return false;
  if (operation !== undefined && operation !== key.operation) return false;
  if (serviceKey !== undefined && serviceKey !== key.serviceKey) return false;
  if (messageKey === undefined || messageKey === key.messageKey) return true;
  return key.reach === "broad" || (key.reach === "unnamed" && isPlain(messageKey));
}
