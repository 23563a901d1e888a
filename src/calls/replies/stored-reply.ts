import { contentCodings } from "../../formats/http/compression.js";
import { DESCRIBING_BYTES, filterHeaders, headerTokens, type RawHeaders } from "../../formats/http/headers.js";
import { byteLength, encode } from "../../formats/xml/decode.js";
import { type Edit, escapeValue } from "../../formats/xml/edit.js";
import type { Span } from "../../formats/xml/scan.js";
import type { Value } from "../../storage/database/entry.js";
import { MESSAGE_ID } from "../keys/per-call.js";

/** Bytes of a reply that repeat a per-call value. It is stored, so fields are only ever added. */
export interface Echo extends Span {
  encoding: string;
  /** The ids of the request's fields that had this value. Absent for the MessageID. */
  of?: string[];
  /** The quote around it, if it is an attribute's. */
  quote?: string | undefined;
  trimmed?: boolean | undefined;
  /** What must stand around a new value, where the reply had an empty-element tag. */
  before?: string;
  after?: string;
}

/** The `meta` of a SOAP entry. It is stored, so fields are only ever added. */
export interface ReplyMeta {
  status: number;
  headers: string[];
  /** See OperationRule. Absent in storage format 1. */
  stamp?: string;
  relatesTo?: Echo | undefined;
  /** The others, in order. */
  echoes?: Echo[] | undefined;
  /** By field, a digest of a per-call value that the reply may repeat where it cannot be mended. */
  pinned?: Record<string, string> | undefined;
  /** Those of the request that fetched it. */
  extras?: readonly string[] | undefined;
  fault?: boolean | undefined;
  /** The request's Body, for `keepRequest`. */
  request?: string | undefined;
  /** The provider compresses, so callers that ask for compression are known to cope with it. */
  compressible?: boolean | undefined;
}

export type StoredReply = Value<ReplyMeta>;

/** Headers that belong to one caller or one moment. */
const NOT_REPLAYED = [
  "set-cookie",
  "set-cookie2",
  "www-authenticate",
  "authentication-info",
  "authorization",
  "persistent-auth",
  "date",
  "age",
  "content-length",
  "cache-status",
  "traceparent",
  "tracestate",
  "traceresponse",
  "x-request-id",
  "x-correlation-id",
  ...DESCRIBING_BYTES,
];

/** The provider's headers as other callers get them. Entries are kept uncompressed. */
export function replayedHeaders(
  sent: RawHeaders,
  isCallers: (name: string, value: string) => boolean,
): Pick<ReplyMeta, "headers" | "compressible"> {
  const declaresVary = headerTokens(sent, "vary").includes("accept-encoding");
  const compressible = declaresVary || contentCodings(sent).length > 0;
  const headers = filterHeaders(sent, (name, value) => !NOT_REPLAYED.includes(name) && !isCallers(name, value));
  if (compressible && !declaresVary) headers.push("Vary", "Accept-Encoding");
  return { headers, compressible: compressible || undefined };
}

export function echoesIn({ relatesTo, echoes }: ReplyMeta): readonly Echo[] {
  if (!relatesTo) return echoes ?? NO_ECHOES;
  return echoes ? [relatesTo, ...echoes].sort((a, b) => a.start - b.start) : [relatesTo];
}

const NO_ECHOES: readonly Echo[] = [];

/** RelatesTo has the place that storage format 1 gave it, so that gateways can be upgraded one by one. */
export function asMeta(all: readonly Echo[]): Pick<ReplyMeta, "relatesTo" | "echoes"> {
  const echoes = all.filter(({ of }) => of);
  return { relatesTo: all.find(({ of }) => !of), echoes: echoes.length > 0 ? echoes : undefined };
}

/** The reply with this caller's values wherever it repeats one. */
export function bodyFor({ body, meta }: StoredReply, valueFor: (id: string) => string | undefined): Buffer {
  const echoes = echoesIn(meta);
  if (echoes.length === 0) return body;
  const pieces: Buffer[] = [];
  let at = 0;
  for (const { start, end, encoding, of, quote, trimmed, before = "", after = "" } of echoes) {
    const value = valueFor(of?.[0] ?? MESSAGE_ID);
    if (value === undefined) continue;
    const xml = escapeValue(trimmed ? value.trim() : value, encoding, quote);
    pieces.push(body.subarray(at, start), encode(before + xml + after, encoding));
    at = end;
  }
  return Buffer.concat([...pieces, body.subarray(at)]);
}

/** Where the echoes stand once the reply's text has been edited. Those in a part that was cut out are gone. */
export function afterEdits(meta: ReplyMeta, editsInBytes: readonly Edit[]): Pick<ReplyMeta, "relatesTo" | "echoes"> {
  const moved: Echo[] = [];
  let [next, shift] = [0, 0];
  for (const echo of echoesIn(meta)) {
    for (let edit = editsInBytes[next]; edit && edit.end <= echo.start; edit = editsInBytes[++next]) {
      shift += byteLength(edit.text, echo.encoding) - (edit.end - edit.start);
    }
    const isCutOut = (editsInBytes[next]?.start ?? echo.end) < echo.end;
    if (!isCutOut) moved.push({ ...echo, start: echo.start + shift, end: echo.end + shift });
  }
  return asMeta(moved);
}
