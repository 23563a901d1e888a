import type { Readable } from "node:stream";
import { SMALL_MESSAGE } from "../../base/in-flight.js";
import { type Coding, compress } from "../../formats/http/compression.js";
import { headerValue, withHeader } from "../../formats/http/headers.js";
import { faultAddressing } from "../../formats/soap/addressing.js";
import { type Fault, renderFault } from "../../formats/soap/fault.js";
import type { SoapVersion } from "../../formats/soap/names.js";
import type { Reply } from "../../upstream/connections.js";
import { type Plan, perCallValue } from "../planning/plan.js";
import { bodyFor, echoesIn, piecesFor, type StoredReply } from "./stored-reply.js";

/** "merged" waited for another caller's live call. "refused" got the gateway's own fault, with no call made. */
export type OutcomeName = "fresh" | "stale" | "live" | "merged" | "bypass" | "refused";

export interface Verdict {
  outcome: OutcomeName;
  /** Why the call was bypassed, not stored, stale or derived; "" if there is nothing to say. */
  detail: string;
  /** The RFC 9211 parameters that go before the detail. */
  parameters: string;
}

/** A complete reply for a caller, with Age and Cache-Status among its headers. */
export interface Answer {
  status: number;
  headers: string[];
  body: Buffer;
  /** A large mended body, to be sent without a copy. Most of them are parts of `shared`. Reading `body` joins them. */
  pieces?: readonly Buffer[];
  shared?: Buffer;
  /** The rest of a reply that is streamed. */
  rest?: Readable | undefined;
  verdict: Verdict;
  /** The body is a fault that the gateway made. */
  own?: boolean;
  /** The body is a fault of the provider's that came from the cache, or from another caller's call. */
  fault?: boolean | undefined;
}

/** Each piece is a write of its own. */
const MOST_PIECES = 1000;

/** Compressed copies live as long as the entry's body does. */
const compressed = new WeakMap<Buffer, Partial<Record<Coding, Buffer>>>();

function cacheStatus({ parameters, detail }: Verdict): string {
  return `soapcache${parameters && `; ${parameters}`}${detail && `; detail=${detail}`}`;
}

/** A promise only if the body has yet to be compressed. */
export function fromStored(stored: StoredReply, plan: Plan, verdict: Verdict, ageMs: number): Answer | Promise<Answer> {
  const { meta } = stored;
  const valueFor = (id: string): string | undefined => perCallValue(plan, id);
  const coding = meta.compressible && plan.coding;
  const build = (body: Buffer, length = body.length): Answer => {
    const age = String(Math.floor(ageMs / 1000));
    const headers = [
      ...meta.headers,
      "Content-Length",
      String(length),
      "Age",
      age,
      "Cache-Status",
      cacheStatus(verdict),
    ];
    if (coding) headers.push("Content-Encoding", coding);
    return { status: meta.status, headers, body, verdict, fault: meta.fault };
  };

  const echoes = stored.body.length > SMALL_MESSAGE && !coding ? echoesIn(meta).length : 0;
  if (echoes > 0 && echoes <= MOST_PIECES) {
    const pieces = piecesFor(stored, valueFor);
    const answer = build(
      stored.body,
      pieces.reduce((sum, { length }) => sum + length, 0),
    );
    let whole: Buffer | undefined;
    const join = (): Buffer => (whole ??= Buffer.concat(pieces));
    return Object.defineProperty({ ...answer, pieces, shared: stored.body }, "body", { get: join });
  }

  const body = bodyFor(stored, valueFor);
  if (!coding) return build(body);
  const ready = compressed.get(body)?.[coding];
  if (ready) return build(ready);
  return compress(body, coding).then((bytes) => {
    // zlib hands back a slice of a 16 KB buffer.
    compressed.set(body, { [coding]: Buffer.from(new Uint8Array(bytes).buffer) });
    return build(bytes);
  });
}

export function fromProvider({ status, headers: sent, body, rest }: Reply, verdict: Verdict): Answer {
  const bodiless = status === 204 || status === 304;
  const headers = rest || bodiless ? [...sent] : withHeader(sent, "Content-Length", String(body.length));
  if (headerValue(headers, "age") === undefined) headers.push("Age", "0");
  // RFC 9211, section 2: each cache adds itself after those nearer the provider.
  headers.push("Cache-Status", cacheStatus(verdict));
  return { status, headers, body, rest, verdict };
}

export function fromFault(
  fault: Fault,
  {
    version,
    addressing,
    messageId,
  }: { version: SoapVersion; addressing?: string | undefined; messageId?: string | undefined },
  verdict: Verdict,
): Answer {
  const { status, contentType, body } = renderFault(
    version,
    fault,
    addressing && faultAddressing(addressing, messageId),
  );
  const headers = ["Content-Type", contentType];
  if (fault.retryAfterMs !== undefined)
    headers.push("Retry-After", String(Math.max(1, Math.ceil(fault.retryAfterMs / 1000))));
  return { ...fromProvider({ status, headers, body }, verdict), own: true };
}

export function refused(detail: string): Verdict {
  return { outcome: "refused", detail, parameters: "" };
}
