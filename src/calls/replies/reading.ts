import { pipeline, type Readable, Transform } from "node:stream";
import { contentCodings, DecompressedTooLarge, decompress, decompressStart } from "../../formats/http/compression.js";
import {
  charsetOf,
  DESCRIBING_BYTES,
  hasAttachments,
  headerValue,
  withoutHeaders,
} from "../../formats/http/headers.js";
import { isCacheBlock } from "../../formats/soap/cache-blocks.js";
import { type ReadOptions, readHeaderBlocks, Unreadable } from "../../formats/soap/envelope.js";
import { editMessage, type Message, readMessage } from "../../formats/soap/message.js";
import { decodeStart, markedEncoding } from "../../formats/xml/decode.js";
import { removeElement } from "../../formats/xml/edit.js";
import { XmlLimitExceeded } from "../../formats/xml/scan.js";
import type { Element } from "../../formats/xml/tree.js";
import type { Reply } from "../../upstream/connections.js";
import type { Plan } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import type { Service } from "../service.js";

/** The cache's own header blocks. "unreadable" if there may be some in a Header that cannot be read. */
export type CacheBlocks = Element[] | "unreadable";

export interface ReadReply {
  /** As the provider sent it. */
  original: Reply;
  /** What the caller gets: the same, less the cache's own header blocks. */
  reply: Reply;
  blocks: CacheBlocks;
  /** That reply's body, uncompressed. */
  bytes?: Buffer | undefined;
  /** Exactly one of these two is set. */
  message?: Message;
  unread?: Reason;
}

/** Enough for a fault with a stack trace. A tree of a whole reply would cost far more than relaying it. */
const FAULT_NODES = 20_000;
/** Where the config has expressions for the reply. About 2 MB of dense XML. */
const REPLY_NODES = 100_000;
/** A reply's header may carry many invalidations. */
const HEADER_NODES = 20_000;
const STREAM_PEEK_BYTES = 256 * 1024;
const MOST_PEEKS = 256;
const RULE_MARK = Buffer.from("ResponseCache");
/** In ASCII, and in UTF-16 of either byte order. */
const INVALIDATION_MARKS = ["", "\0"].map((between) => Buffer.from([..."InvalidationRequest"].join(between)));

function readOptions({ limits, config }: Service, wholeBody = false): ReadOptions {
  const body = wholeBody ? { bodyNodes: REPLY_NODES } : { bodyNodes: FAULT_NODES, faultOnly: true };
  return { maxDepth: limits.depth, headerNodes: HEADER_NODES, lenient: config.lenient, ...body };
}

/** Reads a reply that is held whole, and unless told otherwise as little of it as its call needs. */
export async function readReply(original: Reply, plan: Plan, inFull = false): Promise<ReadReply> {
  const { service, rule, cached, fields } = plan;
  const { headers, status } = original;
  const { limits } = service;
  let bytes: Buffer | undefined;
  try {
    const isPacked = contentCodings(headers).length > 0;
    bytes = isPacked ? await decompress(original.body, headers, limits.reply) : original.body;
    if (!bytes) throw new Unreadable("encoding", "its Content-Encoding is unknown or its data damaged");
    if (!inFull && !needsReading(plan, status, bytes)) {
      return { original, reply: original, bytes, blocks: [], unread: "no-ttl" };
    }

    const mayRepeat = fields.some((field) => field.rules.length > 0);
    const hasFields = !!cached && !!(rule?.ttlFrom || rule?.volatile.length || rule?.credentials.fields.length);
    const wholeBody = inFull || hasReplyRules(plan) || mayRepeat || hasFields;
    const read = (content: Buffer): Promise<Message> =>
      readMessage(content, headerValue(headers, "content-type"), readOptions(service, wholeBody));
    const message = await read(bytes);
    const blocks = message.blocks.filter(isCacheBlock);
    if (blocks.length === 0 || !message.editable) return { original, reply: original, bytes, blocks, message };

    const body = editMessage(message, blocks.map(removeElement));
    const reply = { status, headers: withoutHeaders(headers, ...DESCRIBING_BYTES), body };
    return { original, reply, blocks, bytes: body, message: await read(body) };
  } catch (error) {
    const unread = reasonFor(error);
    const { blocks, text } = await peek(original.body.subarray(0, STREAM_PEEK_BYTES), original, service);
    const mayHoldSome = bytes ? mayHoldInvalidations(bytes) : endsInHeader(text);
    return { original, reply: original, bytes, unread, blocks: blocks ?? (mayHoldSome ? "unreadable" : []) };
  }
}

/** Whether anything in a reply's uncompressed body could matter to the gateway. */
export function needsReading(plan: Plan, status: number, bytes: Buffer): boolean {
  return !!plan.cached || hasReplyRules(plan) || status >= 500 || mayHoldCacheBlocks(bytes);
}

function hasReplyRules({ rule }: Plan): boolean {
  return !!rule && rule.replies.length + rule.rewriteUrls.length > 0;
}

function reasonFor(error: unknown): Reason {
  if (error instanceof Unreadable) return error.reason;
  if (error instanceof DecompressedTooLarge) return "too-large";
  if (error instanceof XmlLimitExceeded) return "too-deep";
  throw error;
}

function mayHoldCacheBlocks(bytes: Buffer): boolean {
  return !!markedEncoding(bytes)?.startsWith("utf-16") || bytes.includes(RULE_MARK) || mayHoldInvalidations(bytes);
}

function mayHoldInvalidations(bytes: Buffer): boolean {
  return INVALIDATION_MARKS.some((mark) => bytes.includes(mark));
}

/**
 * Relays a streamed reply untouched. The chunk in which its Header ends is held until `onBlocks` has dealt with the
 * cache's blocks, so the caller cannot get ahead of a piggybacked invalidation.
 */
export function watchStream(
  reply: Reply & { rest: Readable },
  service: Service,
  onBlocks: (blocks: CacheBlocks) => Promise<void>,
): Reply {
  let start: Buffer | undefined = Buffer.alloc(0);
  let peeks = 0;
  const look = async (chunk: Buffer): Promise<void> => {
    if (!start) return;
    start = Buffer.concat([start, chunk.subarray(0, STREAM_PEEK_BYTES - start.length)]);
    const { blocks, text } = await peek(start, reply, service);
    const isLast = start.length >= STREAM_PEEK_BYTES || ++peeks >= MOST_PEEKS;
    if (blocks || isLast) start = undefined;
    if (blocks) await onBlocks(blocks);
    else if (isLast && endsInHeader(text)) await onBlocks("unreadable");
  };
  const finish = async (): Promise<void> => {
    if (start && endsInHeader((await peek(start, reply, service)).text)) await onBlocks("unreadable");
  };
  const rest = new Transform({
    transform(chunk: Buffer, _encoding, done): void {
      look(chunk).then(() => done(null, chunk), done);
    },
    flush(done): void {
      finish().then(() => done(), done);
    },
  });
  // An error reaches the reader of `rest`, which pipeline destroys.
  pipeline(reply.rest, rest, () => undefined);
  return { ...reply, rest };
}

/** For the start of a reply whose Header could not be read: whether invalidations stand in it, or may follow. */
function endsInHeader(text: string): boolean {
  const opens = /[<:]Envelope[\s>][^<]*<([\w.-]+:)?Header[\s>]/.test(text.slice(0, 8192));
  return text.includes("InvalidationRequest") || (opens && !/[</:]Body[\s/>]/.test(text));
}

/** The envelope's start, and the cache's blocks if that reaches the Body. */
async function peek(
  start: Buffer,
  { headers }: Reply,
  service: Service,
): Promise<{ text: string; blocks?: Element[] | undefined }> {
  let bytes = await decompressStart(start, headers);
  // The envelope is the first part of a multipart message, after that part's own headers.
  if (hasAttachments(headerValue(headers, "content-type"))) {
    const boundary = bytes?.indexOf("--") ?? -1;
    const content = boundary === -1 ? -1 : (bytes?.indexOf("\r\n\r\n", boundary) ?? -1);
    bytes = content === -1 ? undefined : bytes?.subarray(content + 4);
  }
  if (!bytes) return { text: "" };
  const text = decodeStart(bytes.subarray(0, STREAM_PEEK_BYTES), charsetOf(headers)).trimStart();
  return { text, blocks: (await readHeaderBlocks(text, readOptions(service)))?.filter(isCacheBlock) };
}
