import { prefixesIn } from "../xml/canonical.js";
import { appendContent, type Edit, escapeXml } from "../xml/edit.js";
import { childElements, childNamed, type Element, sourceOf, textOf } from "../xml/tree.js";
import type { Envelope } from "./envelope.js";
import { CACHE_NS } from "./names.js";

// The protocol between provider and cache (docs/provider-protocol.md). Its elements are read by local name in any
// namespace, and written in ours.

export interface ResponseCache {
  serviceKey?: string;
  messageKey?: string;
  /** The prefixes that the two expressions use. */
  namespaces: Record<string, string>;
  /** Seconds. */
  freshness: number;
}

export interface InvalidatedKey {
  serviceKey: string;
  messageKey?: string;
}

export interface Subscription {
  expires: number;
  serviceUri: string;
  action: string;
  key: InvalidatedKey;
}

/** A part of the protocol is missing or cannot be read. */
export class ProtocolError extends Error {}

export const INVALIDATE_ACTION = "invalidate";
const OURS = `xmlns="${CACHE_NS}"`;

export function isCacheBlock(block: Element): boolean {
  return block.localName === "ResponseCache" || block.localName === "InvalidationRequest";
}

export function readResponseCache(block: Element): ResponseCache {
  const freshness = textOf(required(required(block, "coherence"), "delta-freshness")).trim();
  if (!/^\d{1,10}$/.test(freshness)) throw new ProtocolError("delta-freshness is not a whole number of seconds");
  const namespaces: Record<string, string> = {};
  const expression = (name: string): string | undefined => {
    const element = childNamed(block, name);
    const source = textOf(element).trim();
    if (element) Object.assign(namespaces, Object.fromEntries(prefixesIn(source, element)));
    return source || undefined;
  };
  return {
    serviceKey: expression("serviceKey"),
    messageKey: expression("messageKey"),
    namespaces,
    freshness: Number(freshness),
  };
}

export function writeResponseCache(
  { serviceKey, messageKey, freshness }: Omit<ResponseCache, "namespaces">,
  containmentXml = "",
): string {
  const coherence = `<coherence>${leaf("delta-freshness", String(freshness))}</coherence>`;
  return `<ResponseCache ${OURS}>${leaf("serviceKey", serviceKey)}${leaf("messageKey", messageKey)}${coherence}${containmentXml}</ResponseCache>`;
}

/** The `invalidate` elements among these, bare or wrapped in `InvalidationRequest`. */
export function invalidateElements(elements: readonly Element[]): Element[] {
  return elements.flatMap((element) => {
    if (element.localName === "InvalidationRequest") return invalidateElements(childElements(element));
    return element.localName === "invalidate" ? [element] : [];
  });
}

/** One key for each `messageKey`, or the whole service key if there is none. */
export function readInvalidate(element: Element): InvalidatedKey[] {
  const children = childElements(element);
  const [serviceKey, second] = children.filter((child) => child.localName === "serviceKey").map(textOf);
  if (!serviceKey?.trim()) throw new ProtocolError("invalidate has no serviceKey");
  if (second !== undefined) throw new ProtocolError("invalidate has more than one serviceKey");
  // An empty messageKey names no entry, as empty values never become keys. Clients send it for "none".
  const messageKeys = children.filter((child) => child.localName === "messageKey").map(textOf);
  if (messageKeys.length === 0 || messageKeys.includes("")) return [{ serviceKey }];
  return messageKeys.map((messageKey) => ({ serviceKey, messageKey }));
}

export function writeInvalidate({ serviceKey, messageKey }: InvalidatedKey): string {
  return `<invalidate ${OURS}>${leaf("serviceKey", serviceKey)}${leaf("messageKey", messageKey)}</invalidate>`;
}

export function writeInvalidationRequest(keys: readonly InvalidatedKey[]): string {
  return `<InvalidationRequest ${OURS}>${keys.map(writeInvalidate).join("")}</InvalidationRequest>`;
}

export function writeSubscription({ expires, serviceUri, action, key }: Subscription): string {
  return (
    `<InvalidationSubscription ${OURS}>${leaf("expires", new Date(expires).toISOString())}` +
    `${leaf("serviceURI", serviceUri)}${leaf("action", action)}<message>${writeInvalidate(key)}</message>` +
    "</InvalidationSubscription>"
  );
}

/** Adds a header block, and a Header if the envelope has none. */
export function addBlock(envelope: Envelope, xml: string): Edit {
  if (envelope.header) return appendContent(envelope.header, xml);
  const name = envelope.root.prefix ? `${envelope.root.prefix}:Header` : "Header";
  const { start } = sourceOf(envelope.body).open;
  return { start, end: start, text: `<${name}>${xml}</${name}>` };
}

function required(parent: Element, name: string): Element {
  const child = childNamed(parent, name);
  if (!child) throw new ProtocolError(`${parent.localName} has no ${name}`);
  return child;
}

function leaf(name: string, value: string | undefined): string {
  return value === undefined ? "" : `<${name}>${escapeXml(value)}</${name}>`;
}
