import type { Readable } from "node:stream";
import { LRUCache } from "lru-cache";
import { sha256 } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import type { Answer } from "../../calls/replies/answer.js";
import { HEADER_NODES } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import type { Limits } from "../../config/schema.js";
import { formatSize } from "../../config/values.js";
import { DecompressedTooLarge, decompress } from "../../formats/http/compression.js";
import { charsetOf, hasAttachments, headerValue } from "../../formats/http/headers.js";
import { type Envelope, type ReadOptions, readEnvelope } from "../../formats/soap/envelope.js";
import { faultOf } from "../../formats/soap/fault.js";
import { type Message, readMessage } from "../../formats/soap/message.js";
import { decode } from "../../formats/xml/decode.js";
import { repaired } from "../../formats/xml/lenient.js";
import { withAttachmentsInline } from "./reply/attachments.js";
import type { BuiltCall, Reader } from "./typed-service.js";

export interface SqlResult {
  /** "fault" is the provider's, also from the cache. "error" is anything else that gave no result. */
  outcome: "fresh" | "stale" | "live" | "bypass" | "fault" | "error";
  /** XML or JSON. */
  payload?: string | undefined;
  faultCode?: string;
  fault?: string;
}

/** An answer, with its whole body uncompressed. */
interface Received {
  answer: Answer;
  bytes: Buffer;
  contentType: string | undefined;
  limits: Limits;
  lenient: boolean;
}

const MOST_RESULT_NODES = 2_000_000;
/** A fault's code and text come before its detail. */
const FAULT_NODES = 200;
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
  async of(answer: Answer, { limits, config: { lenient } }: Service, built: BuiltCall | undefined): Promise<SqlResult> {
    const bytes = await bytesOf(answer, limits);
    if (bytes.length === 0 && answer.status < 300) return { outcome: outcomeOf(answer) };
    const received = { answer, bytes, contentType: headerValue(answer.headers, "content-type"), limits, lenient };
    if (!mayBeCachedResult(answer)) return await parse(received, built?.reader);
    return built ? await this.cachedJson(received, built) : await cachedXml(received);
  }

  private async cachedJson(received: Received, { reader, messageId }: BuiltCall): Promise<SqlResult> {
    const key = `${reader.id} ${received.contentType} ${digestAround(messageId, received.bytes)}`;
    const known = this.remembered.get(key);
    if (known !== undefined) return { outcome: outcomeOf(received.answer), payload: known };
    const result = await parse(received, reader);
    const isForOthersToo = !messageId || !result.payload?.includes(messageId);
    if (result.payload !== undefined && isForOthersToo) this.remembered.set(key, result.payload);
    return result;
  }
}

/** What the cache holds is known to be well-formed. Only the answer that stores it does not say if it is a fault. */
async function cachedXml(received: Received): Promise<SqlResult> {
  const { answer, bytes, contentType, lenient } = received;
  if (hasAttachments(contentType) || lenient) return await parse(received, undefined);
  const { text } = decode(bytes, charsetOf(answer.headers));
  const mayBeFault = answer.verdict.outcome === "live" && text.includes("Fault");
  if (mayBeFault) return await parse(received, undefined);
  return { outcome: outcomeOf(answer), payload: withoutDeclaration(text) };
}

function mayBeCachedResult({ verdict: { outcome, parameters }, status, fault }: Answer): boolean {
  const isCached = outcome === "fresh" || outcome === "stale" || parameters.endsWith("stored");
  return isCached && status < 300 && !fault;
}

function outcomeOf({ verdict: { outcome } }: Answer): SqlResult["outcome"] {
  if (outcome === "merged") return "live";
  return outcome === "refused" ? "error" : outcome;
}

async function bytesOf({ body, headers, rest }: Answer, { reply: limit }: Limits): Promise<Buffer> {
  const whole = rest ? await collect(rest, limit) : body;
  const bytes = await decompress(whole, headers, limit).catch((error: unknown) => {
    throw error instanceof DecompressedTooLarge ? tooLarge(limit) : error;
  });
  if (bytes) return bytes;
  throw new UserError("the reply's Content-Encoding is unknown, or its data is damaged");
}

/** A multipart reply that arrives slowly is streamed, whatever its size. Leaving the loop closes the stream. */
async function collect(stream: Readable, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > limit) break;
      chunks.push(chunk);
    }
  } catch (error) {
    throw new UserError(`the reply broke off: ${describeError(error)}`);
  }
  if (size > limit) throw tooLarge(limit);
  return Buffer.concat(chunks);
}

function tooLarge(limit: number): UserError {
  return new UserError(`the reply is larger than limits.reply (${formatSize(limit)})`);
}

/** Each reply has its own caller's MessageID in RelatesTo. */
function digestAround(messageId: string | undefined, bytes: Buffer): string {
  const at = messageId ? bytes.indexOf(messageId) : -1;
  if (!messageId || at < 0) return sha256(bytes);
  return sha256(bytes.subarray(0, at)) + sha256(bytes.subarray(at + messageId.length));
}

async function parse(received: Received, reader: Reader | undefined): Promise<SqlResult> {
  const { answer, bytes, contentType, limits, lenient } = received;
  const isMultipart = hasAttachments(contentType);
  const options = { ...readOptions(limits, { wholeBody: !!reader || isMultipart }), lenient };
  const message = await readMessage(bytes, contentType, options).catch((error: Error) => {
    throw new UserError(`the provider answered HTTP ${answer.status}, and the reply cannot be read: ${error.message}`);
  });
  const fault = faultOf(message);
  if (fault && answer.own) throw new UserError(fault.text.replace(/^soapcache: /, ""));
  if (fault) return { outcome: "fault", faultCode: fault.code, fault: fault.text };
  if (answer.status >= 300) throw new UserError(`the provider answered HTTP ${answer.status}`);

  const outcome = outcomeOf(answer);
  if (lenient) message.text = repaired(message.text);
  if (!reader) return { outcome, payload: isMultipart ? unpacked(message, limits) : withoutDeclaration(message.text) };
  if (!message.wholeBody) throw new UserError("the reply is too large for JSON; use soapcache.call");
  let envelope: Envelope = message;
  if (isMultipart) envelope = await readEnvelope(Buffer.from(unpacked(message, limits)), "utf-8", options);
  return { outcome, payload: reader.read(envelope) };
}

function readOptions({ depth }: Limits, { wholeBody }: { wholeBody: boolean }): ReadOptions {
  const body = wholeBody ? { bodyNodes: MOST_RESULT_NODES } : { bodyNodes: FAULT_NODES, faultOnly: true };
  return { maxDepth: depth, headerNodes: HEADER_NODES, ...body };
}

function unpacked(message: Message, limits: Limits): string {
  const mayHaveUnseenReferences = !message.wholeBody && message.attachments.length > 0;
  if (mayHaveUnseenReferences) throw new UserError("the reply is too large to put its attachments in it");
  return withoutDeclaration(withAttachmentsInline(message, limits.reply));
}

/** Between SQL and the gateway XML is text, so a declared encoding no longer holds. */
export function withoutDeclaration(xml: string): string {
  return xml.replace(/^\s*(<\?xml\s[^>]*>)?/, "");
}
