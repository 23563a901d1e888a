import { encode } from "../xml/decode.js";
import { escapeXml, replaceContent } from "../xml/edit.js";
import type { Span } from "../xml/scan.js";
import { type Element, sourceOf, textOf } from "../xml/tree.js";
import type { Envelope } from "./envelope.js";
import { ADDRESSING_NS } from "./names.js";

export interface MessageId {
  value: string;
  /** Which WS-Addressing namespace the caller uses. */
  namespace: string;
}

/** The bytes of a reply that hold the value of its RelatesTo, and what must stand around a new value. */
export interface RelatesToSlot {
  start: number;
  end: number;
  before: string;
  after: string;
  encoding: string;
}

export function addressingBlocks(envelope: Envelope, localName: string): Element[] {
  return envelope.blocks.filter((block) => block.localName === localName && ADDRESSING_NS.has(block.namespaceURI));
}

/** The request's MessageID, if it has exactly one and that is not empty. Providers refuse the other cases. */
export function messageIdOf(request: Envelope): (MessageId & { block: Element }) | undefined {
  const [block, second] = addressingBlocks(request, "MessageID");
  const value = textOf(block).trim();
  return block && !second && value ? { block, value, namespace: block.namespaceURI as string } : undefined;
}

/** Where an element's content stands in the bytes, in the encodings in which each ASCII character is one byte. */
export function contentBytesOf({ text, encoding }: Envelope, element: Element): Span | undefined {
  if (encoding !== "utf-8" && encoding !== "iso-8859-1") return undefined;
  const { open, close } = sourceOf(element);
  const offset = (at: number): number => (encoding === "utf-8" ? Buffer.byteLength(text.slice(0, at)) : at);
  return { start: offset(open.end), end: offset(close.start) };
}

export function relatesToSlots(reply: Envelope): RelatesToSlot[] {
  const { text, encoding } = reply;
  const byteOffset = (offset: number): number => encode(text.slice(0, offset), encoding).length;
  return addressingBlocks(reply, "RelatesTo")
    .filter((block) => /(^|[/:])reply$/i.test(block.getAttribute("RelationshipType")?.trim() || "reply"))
    .map((block) => {
      const edit = replaceContent(block, "\0");
      const [before = "", after = ""] = edit.text.split("\0");
      return { start: byteOffset(edit.start), end: byteOffset(edit.end), before, after, encoding };
    });
}

export function relateTo(reply: Buffer, slot: RelatesToSlot, messageId: string): Buffer {
  const value = encode(slot.before + escapeXml(messageId) + slot.after, slot.encoding);
  return Buffer.concat([reply.subarray(0, slot.start), value, reply.subarray(slot.end)]);
}

/** The header blocks that let a WS-Addressing client match the gateway's own fault to its request. */
export function faultAddressing({ value, namespace }: MessageId): string {
  const declaration = `xmlns:wsa="${namespace}"`;
  const action = namespace.includes("2005") ? `${namespace}/soap/fault` : `${namespace}/fault`;
  return `<wsa:Action ${declaration}>${action}</wsa:Action><wsa:RelatesTo ${declaration}>${escapeXml(value)}</wsa:RelatesTo>`;
}
