import { escapeXml } from "../xml/edit.js";
import { childElements, childNamed, type Element, type Node, subtree, textOf } from "../xml/tree.js";
import type { Envelope } from "./envelope.js";

/** Both the OASIS namespaces and the drafts before them, which old providers still use. */
const SECURITY_NS = /secext(-1\.\d\.xsd)?$/;
const UTILITY_NS = /utility(-1\.0\.xsd)?$/;

export function isSecurityBlock(block: Element): boolean {
  return block.localName === "Security" && SECURITY_NS.test(block.namespaceURI ?? "");
}

function isTimestamp(element: Element): boolean {
  return element.localName === "Timestamp" && UTILITY_NS.test(element.namespaceURI ?? "");
}

/** A Security block that holds nothing but a timestamp says nothing about who is calling. */
export function holdsCredentials(security: Element): boolean {
  return !childElements(security).every(isTimestamp);
}

/** What differs from call to call for one and the same caller: timestamps, nonces and element ids. */
export function securityNoise(security: Element): Node[] {
  const noise: Node[] = [];
  for (const child of childElements(security)) {
    if (isTimestamp(child)) noise.push(child);
    if (child.localName === "UsernameToken") {
      noise.push(...childElements(child).filter((part) => part.localName === "Nonce" || part.localName === "Created"));
    }
    noise.push(...[...child.attributes].filter((attribute) => attribute.localName === "Id"));
  }
  return noise;
}

/** True if equal text proves an equal secret. A digest does not, nor a user name with no password. */
export function isComparable(security: Element): boolean {
  return subtree(security)
    .filter((element) => element.localName === "UsernameToken")
    .every((token) => {
      const password = childNamed(token, "Password");
      return !!password && /PasswordText$/.test(password.getAttribute("Type")?.trim() || "PasswordText");
    });
}

/** Some providers copy the request's Security block into the reply. */
export function echoesCredentials(reply: Envelope): boolean {
  const tokens = new Set<string | null>(["UsernameToken", "Password"]);
  if (!reply.signed) tokens.add("BinarySecurityToken").add("Assertion");
  return reply.blocks.some((block) => subtree(block).some((element) => tokens.has(element.localName)));
}

/** When the reply's `wsu:Expires` passes; 0 if it cannot be read, Infinity if there is none. */
export function expiryOf(reply: Envelope): number {
  const times = reply.blocks
    .flatMap((block) => (isSecurityBlock(block) ? childElements(block) : [block]))
    .filter(isTimestamp)
    .flatMap((timestamp) => childNamed(timestamp, "Expires") ?? [])
    .map((expires) => parseDateTime(textOf(expires)) ?? 0);
  return Math.min(...times);
}

/** An xsd:dateTime, or the form 2003-03-15-09.00.30. With no zone, both are read as UTC. */
export function parseDateTime(text: string): number | undefined {
  const match = /^(\d{4}-\d\d-\d\d)[T-](\d\d)[:.](\d\d)[:.](\d\d(?:\.\d+)?)(Z|[+-]\d\d:\d\d)?$/.exec(text.trim());
  const time = match ? Date.parse(`${match[1]}T${match[2]}:${match[3]}:${match[4]}${match[5] ?? "Z"}`) : Number.NaN;
  return Number.isNaN(time) ? undefined : time;
}

/** A Security block with this login, unless the request has one of its own. */
export function usernameTokenFor(request: Envelope, username: string, password: string): string | undefined {
  if (request.blocks.some(isSecurityBlock)) return undefined;
  const oasis = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss";
  return (
    `<Security xmlns="${oasis}-wssecurity-secext-1.0.xsd"><UsernameToken><Username>${escapeXml(username)}</Username>` +
    `<Password Type="${oasis}-username-token-profile-1.0#PasswordText">${escapeXml(password)}</Password>` +
    "</UsernameToken></Security>"
  );
}
