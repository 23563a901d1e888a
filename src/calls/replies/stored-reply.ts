import { contentCodings } from "../../formats/http/compression.js";
import {
  DESCRIBING_BYTES,
  filterHeaders,
  headerTokens,
  headerValue,
  type RawHeaders,
} from "../../formats/http/headers.js";
import { byteLength, canEncode, encode } from "../../formats/xml/decode.js";
import { type Edit, escapeValue } from "../../formats/xml/edit.js";
import type { Span } from "../../formats/xml/scan.js";
import type { Value } from "../../storage/database/entry.js";
import { MESSAGE_ID } from "../keys/per-call.js";

/** Bytes of a reply that repeat a per-call value. It is stored, so fields are only ever added. */
export interface Echo extends Span {
  encoding: string;
  /** The id of the request's field. Absent for RelatesTo. */
  of?: string | undefined;
  /** The quote around it, if it is an attribute's. */
  quote?: string | undefined;
  cdata?: boolean | undefined;
  trimmed?: boolean | undefined;
  /** What must stand around a new value, where the reply had an empty-element tag. */
  before?: string;
  after?: string;
}

/** The `meta` of a SOAP entry. It is stored, so fields are only ever added. */
export interface ReplyMeta {
  status: number;
  headers: string[];
  /** How old the reply was when it came, if a cache nearer the provider said so. */
  priorAgeMs?: number | undefined;
  /** See OperationRule. Absent in storage format 1. */
  stamp?: string;
  relatesTo?: Echo | undefined;
  /** The others, in order. */
  echoes?: Echo[] | undefined;
  /** By field, a digest of a per-call value that the reply may repeat where it cannot be mended. */
  onlyWith?: Record<string, string> | undefined;
  /** Lists of fields that had one value, any of which an echo may repeat. */
  alike?: string[][] | undefined;
  /** Those of the request that fetched it. */
  extras?: readonly string[] | undefined;
  fault?: boolean | undefined;
  /** The request's Body, for `keepRequest`. */
  request?: string | undefined;
  /** A broad entry's own request, so that a check can tell a wrong containment rule from a change of data. */
  repeat?: unknown;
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

export function priorAgeIn(headers: RawHeaders): number | undefined {
  const [, seconds] = /^(\d{1,9})$/.exec(headerValue(headers, "age") ?? "") ?? [];
  return Number(seconds) * 1000 || undefined;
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
export function bodyFor(reply: StoredReply, valueFor: (id: string) => string | undefined): Buffer {
  return echoesIn(reply.meta).length === 0 ? reply.body : Buffer.concat(piecesFor(reply, valueFor));
}

/** The same in pieces, most of which are the entry's own bytes. */
export function piecesFor({ body, meta }: StoredReply, valueFor: (id: string) => string | undefined): Buffer[] {
  const echoes = echoesIn(meta);
  const pieces: Buffer[] = [];
  let at = 0;
  for (const echo of echoes) {
    const value = valueFor(echo.of ?? MESSAGE_ID);
    if (value === undefined) continue;
    pieces.push(body.subarray(at, echo.start), encode(written(value, echo), echo.encoding));
    at = echo.end;
  }
  return [...pieces, body.subarray(at)];
}

/** As the provider wrote the value that stood there. */
function written(given: string, { encoding, quote, cdata, trimmed, before = "", after = "" }: Echo): string {
  const value = trimmed ? given.trim() : given;
  if (cdata && !/]]>|\r/.test(value) && canEncode(value, encoding)) return `<![CDATA[${value}]]>`;
  return before + escapeValue(value, encoding, quote) + after;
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
