import { escapeXml } from "../xml/edit.js";
import { type Element, textOf } from "../xml/tree.js";
import type { Envelope } from "./envelope.js";
import { ADDRESSING_NS } from "./names.js";

interface MessageId {
  value: string;
  /** Which WS-Addressing namespace the caller uses. */
  namespace: string;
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

/** The WS-Addressing namespace that a request uses. A one-way call may have an Action and no MessageID. */
export function addressingOf(request: Envelope): string | undefined {
  return messageIdOf(request)?.namespace ?? addressingBlocks(request, "Action")[0]?.namespaceURI ?? undefined;
}

/** The blocks that tie a reply to the MessageID of its request. */
export function relatesToBlocks(reply: Envelope): Element[] {
  return addressingBlocks(reply, "RelatesTo").filter((block) =>
    /(^|[/:])reply$/i.test(block.getAttribute("RelationshipType")?.trim() || "reply"),
  );
}

/** The header blocks that let a WS-Addressing client match the gateway's own fault to its request. */
export function faultAddressing(namespace: string, messageId: string | undefined): string {
  const declaration = `xmlns:wsa="${namespace}"`;
  const action = namespace.includes("2005") ? `${namespace}/soap/fault` : `${namespace}/fault`;
  const relatesTo = messageId ? `<wsa:RelatesTo ${declaration}>${escapeXml(messageId)}</wsa:RelatesTo>` : "";
  return `<wsa:Action ${declaration}>${action}</wsa:Action>${relatesTo}`;
}
