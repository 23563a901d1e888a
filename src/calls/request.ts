import type { Readable } from "node:stream";
import type { Caller } from "../cache/lookup/audience.js";
import type { Limits } from "../config/schema.js";
import { formatSize } from "../config/values.js";
import { DecompressedTooLarge, decompress } from "../formats/http/compression.js";
import { headerValue, type RawHeaders } from "../formats/http/headers.js";
import { Unreadable } from "../formats/soap/envelope.js";
import type { Fault } from "../formats/soap/fault.js";
import { type Message, readMessage } from "../formats/soap/message.js";
import { XmlLimitExceeded } from "../formats/xml/scan.js";
import type { NotSent } from "../upstream/guard/not-sent.js";
import type { PinnedConnection } from "../upstream/pools.js";
import type { Access } from "./counting/access-log.js";
import type { Reason } from "./reasons.js";

/** A SOAP call, whichever way it came in. */
export interface CallRequest extends Caller {
  /** What follows the service's name in the URL: a path suffix, a query, or "". */
  path: string;
  headers: RawHeaders;
  body: Buffer;
  /** Set for a message with attachments that is not held in memory. `body` is then empty. */
  stream?: Readable | undefined;
  pinned?: PinnedConnection | undefined;
  /** The gateway's address, for a provider's callbacks. */
  gatewayUrl(): string;
  /** Its address as this caller knows it. Only callers over HTTP have one. */
  callerUrl?: (() => string) | undefined;
  /** What stood before `path`. */
  base?: string | undefined;
  /** Its line in the access log, if that is on. */
  access?: Access | undefined;
}

/** The gateway answers with a fault of its own and calls nobody. */
export class Refusal extends Error {
  constructor(
    readonly detail: Reason,
    readonly fault: Fault,
  ) {
    super(fault.text);
  }
}

export function notSentRefusal({ reason, message, retryAfterMs }: NotSent): Refusal {
  const text = `the call was not sent: ${message}`;
  return new Refusal(reason, { side: "server", status: 503, text, retryAfterMs });
}

/** XPath's node sets take quadratic time, so a Body with more nodes than this is keyed by its exact text. */
const BODY_NODES = 4000;
export const HEADER_NODES = 2000;
/** A Header is put in canonical form in one piece. A large SAML assertion has a tenth of this. */
const HEADER_LENGTH = 2 ** 20;

/** Throws Unreadable for what cannot be understood, and Refusal past a limit. */
export async function readRequest(
  { headers, body }: Pick<CallRequest, "headers" | "body">,
  limits: Limits,
  bodyNodes = BODY_NODES,
): Promise<Message> {
  try {
    const content = await decompress(body, headers, limits.decompressed);
    if (!content) throw new Unreadable("encoding", "its Content-Encoding is unknown or its data damaged");
    return await readMessage(content, headerValue(headers, "content-type"), {
      maxDepth: limits.depth,
      bodyNodes,
      headerNodes: HEADER_NODES,
      headerLength: HEADER_LENGTH,
    });
  } catch (error) {
    if (error instanceof DecompressedTooLarge) {
      const text = `the decompressed request is larger than limits.decompressed (${formatSize(limits.decompressed)})`;
      throw new Refusal("limit", { side: "client", status: 413, text });
    }
    if (error instanceof XmlLimitExceeded) throw new Refusal("limit", { side: "client", text: error.message });
    throw error;
  }
}
