import { pipeline, type Readable, Transform } from "node:stream";
import type { Limits } from "../../config/schema.js";
import { DecompressedTooLarge, decompress, decompressStart } from "../../formats/http/compression.js";
import { charsetOf, hasAttachments, headerValue, withoutHeaders } from "../../formats/http/headers.js";
import { isCacheBlock } from "../../formats/soap/cache-blocks.js";
import {
  type Envelope,
  type ReadOptions,
  readEnvelope,
  readHeaderBlocks,
  Unreadable,
} from "../../formats/soap/envelope.js";
import { decodeStart, encode, markedEncoding } from "../../formats/xml/decode.js";
import { applyEdits, removeElement } from "../../formats/xml/edit.js";
import { XmlLimitExceeded } from "../../formats/xml/scan.js";
import type { Element } from "../../formats/xml/tree.js";
import type { Reply } from "../../upstream/connections.js";
import { DESCRIBING_BYTES } from "../live/outgoing.js";
import type { Reason } from "../reasons.js";

export interface ReadReply {
  /** What the caller gets: the provider's reply, less the cache's own header blocks. */
  reply: Reply;
  /** The cache's own header blocks. */
  blocks: Element[];
  /** The reply's envelope and its uncompressed bytes, or the reason why there are none. */
  soap: { envelope: Envelope; bytes: Buffer } | Reason;
}

/** Enough to hold a fault's code. A tree of a whole reply would cost far more than relaying it. */
const BODY_NODES = 64;
/** A reply's header may carry many invalidations. */
const HEADER_NODES = 20_000;
const STREAM_PEEK_BYTES = 256 * 1024;

function readOptions(limits: Limits): ReadOptions {
  return { maxDepth: limits.depth, bodyNodes: BODY_NODES, faultOnly: true, headerNodes: HEADER_NODES };
}

/** Reads a reply that is held whole. Unless `needed`, it is parsed only if it may hold the cache's header blocks. */
export async function readReply(reply: Reply, limits: Limits, needed: boolean): Promise<ReadReply> {
  try {
    const bytes = await decompress(reply.body, reply.headers, limits.reply);
    if (!bytes) return { reply, blocks: [], soap: "encoding" };
    if (!needed && !mayHoldCacheBlocks(bytes)) return { reply, blocks: [], soap: "no-ttl" };

    const read = (content: Buffer): Promise<Envelope> =>
      readEnvelope(content, charsetOf(reply.headers), readOptions(limits));
    const envelope = await read(bytes);
    const blocks = envelope.blocks.filter(isCacheBlock);
    if (blocks.length === 0 || envelope.signed) return { reply, blocks, soap: { envelope, bytes } };

    const body = encode(applyEdits(envelope.text, blocks.map(removeElement)), envelope.encoding);
    const headers = withoutHeaders(reply.headers, ...DESCRIBING_BYTES);
    // Offsets have moved. They matter only where a header block is left to edit.
    const stripped = envelope.blocks.length > blocks.length ? await read(body) : { ...envelope, blocks: [] };
    return { reply: { ...reply, headers, body }, blocks, soap: { envelope: stripped, bytes: body } };
  } catch (error) {
    const soap = reasonFor(error);
    return {
      reply,
      soap,
      blocks: (await blocksInStart(reply.body.subarray(0, STREAM_PEEK_BYTES), reply, limits)) ?? [],
    };
  }
}

function reasonFor(error: unknown): Reason {
  if (error instanceof Unreadable) return error.reason;
  if (error instanceof DecompressedTooLarge) return "too-large";
  if (error instanceof XmlLimitExceeded) return "too-deep";
  throw error;
}

function mayHoldCacheBlocks(bytes: Buffer): boolean {
  if (markedEncoding(bytes)?.startsWith("utf-16")) return true;
  return bytes.includes("ResponseCache") || bytes.includes("InvalidationRequest");
}

/**
 * Relays a streamed reply untouched. The chunk in which its Header ends is held until `onBlocks` has dealt with the
 * cache's blocks, so the caller cannot get ahead of a piggybacked invalidation.
 */
export function watchStream(
  reply: Reply & { rest: Readable },
  limits: Limits,
  onBlocks: (blocks: Element[]) => Promise<void>,
): Reply {
  let start: Buffer | undefined = Buffer.alloc(0);
  let looks = 0;
  const look = async (chunk: Buffer): Promise<void> => {
    if (!start) return;
    start = Buffer.concat([start, chunk.subarray(0, STREAM_PEEK_BYTES - start.length)]);
    const blocks = await blocksInStart(start, reply, limits);
    if (blocks || start.length >= STREAM_PEEK_BYTES || ++looks >= 256) start = undefined;
    if (blocks) await onBlocks(blocks);
  };
  const rest = new Transform({
    transform(chunk: Buffer, _encoding, done): void {
      look(chunk).then(() => done(null, chunk), done);
    },
  });
  // An error reaches the reader of `rest`, which pipeline destroys.
  pipeline(reply.rest, rest, () => undefined);
  return { ...reply, rest };
}

async function blocksInStart(start: Buffer, { headers }: Reply, limits: Limits): Promise<Element[] | undefined> {
  let bytes = await decompressStart(start, headers);
  // The envelope is the first part of a multipart message, after that part's own headers.
  if (hasAttachments(headerValue(headers, "content-type"))) {
    const boundary = bytes?.indexOf("--") ?? -1;
    const content = boundary === -1 ? -1 : (bytes?.indexOf("\r\n\r\n", boundary) ?? -1);
    bytes = content === -1 ? undefined : bytes?.subarray(content + 4);
  }
  if (!bytes) return undefined;
  const text = decodeStart(bytes.subarray(0, STREAM_PEEK_BYTES), charsetOf(headers)).trimStart();
  return (await readHeaderBlocks(text, readOptions(limits)))?.filter(isCacheBlock);
}
