import { isAscii } from "node:buffer";
import { sha256 } from "../../base/digest.js";
import { contentCodings } from "../../formats/http/compression.js";
import { headerTokens, withoutHeaders } from "../../formats/http/headers.js";
import { type RelatesToSlot, relatesToSlots, relateTo } from "../../formats/soap/addressing.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { decode } from "../../formats/xml/decode.js";
import { outerSpan } from "../../formats/xml/edit.js";
import type { Value } from "../../storage/database/entry.js";
import type { Reply } from "../../upstream/connections.js";
import { DESCRIBING_BYTES } from "../live/outgoing.js";

/** The `meta` of a SOAP entry. It is stored, so fields are only ever added. */
export interface ReplyMeta {
  status: number;
  headers: string[];
  relatesTo?: RelatesToSlot | undefined;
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
];

export interface ShareInput {
  /** As the provider sent it. */
  original: Reply;
  bytes: Buffer;
  envelope?: Envelope;
  /** Request headers that a provider may echo, and that must not be stored. */
  secretHeaders: readonly string[];
}

/** The reply in a form that fits any caller, or undefined if it would need an edit that cannot be made. */
export function shareable({ original, bytes, envelope, secretHeaders }: ShareInput): StoredReply | undefined {
  const [relatesTo, second] = envelope ? relatesToSlots(envelope) : [];
  if (second || (relatesTo && envelope?.signed)) return undefined;
  const declaresVary = headerTokens(original.headers, "vary").includes("accept-encoding");
  const compressible = declaresVary || contentCodings(original.headers).length > 0;
  const headers = withoutHeaders(original.headers, ...NOT_REPLAYED, ...DESCRIBING_BYTES, ...secretHeaders);
  if (compressible && !declaresVary) headers.push("Vary", "Accept-Encoding");
  return {
    body: bytes,
    meta: { status: original.status, headers, relatesTo, compressible: compressible || undefined },
  };
}

export function bodyFor({ body, meta }: StoredReply, messageId: string | undefined): Buffer {
  return meta.relatesTo && messageId !== undefined ? relateTo(body, meta.relatesTo, messageId) : body;
}

/** What the history needs: a digest of the Body alone, and the text if SQL cannot read the bytes as UTF-8. */
export function describeForHistory(envelope: Envelope, bytes: Buffer): { content: string; text?: string } {
  const { start, end } = outerSpan(envelope.body);
  const content = sha256(envelope.text.slice(start, end));
  const readable = envelope.encoding === "utf-8" || (isAscii(bytes) && /^(iso-8859|windows-)/.test(envelope.encoding));
  return readable ? { content } : { content, text: decode(bytes, envelope.encoding).text };
}
