import { LRUCache } from "lru-cache";
import { sha256 } from "../../base/digest.js";
import { UserError } from "../../base/errors.js";
import type { Answer } from "../../calls/replies/answer.js";
import { HEADER_NODES } from "../../calls/request.js";
import type { Limits } from "../../config/schema.js";
import { formatSize } from "../../config/values.js";
import { decompress } from "../../formats/http/compression.js";
import { charsetOf } from "../../formats/http/headers.js";
import { readEnvelope } from "../../formats/soap/envelope.js";
import { faultOf } from "../../formats/soap/fault.js";
import { decode } from "../../formats/xml/decode.js";
import type { BuiltCall, Reader } from "./typed-service.js";

export interface SqlResult {
  /** "fault" is the provider's. "error" is anything else that gave no result. */
  outcome: "fresh" | "stale" | "live" | "bypass" | "fault" | "error";
  /** XML or JSON. */
  payload?: string | undefined;
  faultCode?: string;
  fault?: string;
}

const MOST_RESULT_NODES = 2_000_000;
/** In characters. */
const REMEMBERED = 8 * 2 ** 20;

/** Turns an answer into a row. */
export class SqlResults {
  /** The JSON of cached replies, by reader and bytes, so that a hit needs no XML parsing. */
  private readonly remembered = new LRUCache<string, string>({
    maxSize: REMEMBERED,
    sizeCalculation: (json, key) => json.length + key.length + 100,
  });

  /** JSON if the call was built from arguments, and otherwise XML. Throws UserError. */
  async of(answer: Answer, limits: Limits, built: BuiltCall | undefined): Promise<SqlResult> {
    const bytes = await bytesOf(answer, limits);
    const outcome = outcomeOf(answer);
    if (bytes.length === 0 && answer.status < 300) return { outcome };
    if (!isCachedResult(answer)) return await parse(answer, bytes, limits, built?.reader);
    if (!built) return { outcome, payload: withoutDeclaration(decode(bytes, charsetOf(answer.headers)).text) };

    const { reader, messageId } = built;
    const key = `${reader.id} ${charsetOf(answer.headers)} ${digestAround(messageId, bytes)}`;
    const known = this.remembered.get(key);
    if (known !== undefined) return { outcome, payload: known };
    const result = await parse(answer, bytes, limits, reader);
    const isForOthersToo = !messageId || !result.payload?.includes(messageId);
    if (result.payload !== undefined && isForOthersToo) this.remembered.set(key, result.payload);
    return result;
  }
}

async function bytesOf({ body, headers, rest }: Answer, limits: Limits): Promise<Buffer> {
  rest?.destroy();
  const bytes = rest ? undefined : await decompress(body, headers, limits.reply).catch(() => undefined);
  if (bytes) return bytes;
  throw new UserError(`the reply has attachments or is larger than limits.reply (${formatSize(limits.reply)})`);
}

function outcomeOf({ verdict: { outcome } }: Answer): SqlResult["outcome"] {
  if (outcome === "merged") return "live";
  return outcome === "refused" ? "error" : outcome;
}

/** What the cache holds is known to be an envelope, and to be a fault or not. */
function isCachedResult(answer: Answer): boolean {
  const { outcome, parameters } = answer.verdict;
  const isCached = outcome === "fresh" || outcome === "stale" || parameters.endsWith("stored");
  return isCached && answer.status < 300 && !("fault" in answer && answer.fault);
}

/** Each reply has its own caller's MessageID in RelatesTo. */
function digestAround(messageId: string | undefined, bytes: Buffer): string {
  const at = messageId ? bytes.indexOf(messageId) : -1;
  if (!messageId || at < 0) return sha256(bytes);
  return sha256(bytes.subarray(0, at)) + sha256(bytes.subarray(at + messageId.length));
}

async function parse(answer: Answer, bytes: Buffer, limits: Limits, reader: Reader | undefined): Promise<SqlResult> {
  const { status, headers } = answer;
  const options = {
    maxDepth: limits.depth,
    bodyNodes: reader ? MOST_RESULT_NODES : 200,
    faultOnly: !reader,
    headerNodes: HEADER_NODES,
  };
  const reply = await readEnvelope(bytes, charsetOf(headers), options).catch((error: Error) => {
    throw new UserError(`the provider answered HTTP ${status}, and the reply cannot be read: ${error.message}`);
  });
  const fault = faultOf(reply);
  if (fault && answer.own) throw new UserError(fault.text.replace(/^soapcache: /, ""));
  if (fault) return { outcome: "fault", faultCode: fault.code, fault: fault.text };
  if (status >= 300) throw new UserError(`the provider answered HTTP ${status}`);
  if (reader && !reply.wholeBody) throw new UserError("the reply is too large for JSON; use soapcache.call");
  return { outcome: outcomeOf(answer), payload: reader ? reader.read(reply) : withoutDeclaration(reply.text) };
}

/** Between SQL and the gateway XML is text, so a declared encoding no longer holds. */
export function withoutDeclaration(xml: string): string {
  return xml.replace(/^\s*(<\?xml\s[^>]*>)?/, "");
}
