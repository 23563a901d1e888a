import { rescoped, scopeOf } from "../../formats/http/cookies.js";
import { DESCRIBING_BYTES, headerValue, type RawHeaders, withoutHeaders } from "../../formats/http/headers.js";
import { editMessage, type Message } from "../../formats/soap/message.js";
import { escapeXml } from "../../formats/xml/edit.js";
import { leavesOf, valueIn, valueSpan } from "../../formats/xml/leaves.js";
import type { Addresses, Target } from "../../upstream/addresses.js";
import type { Reply } from "../../upstream/connections.js";
import { GATEWAY_URL, type Plan } from "../planning/plan.js";
import type { ReadReply } from "./reading.js";
import type { Echo } from "./stored-reply.js";

// A reply names the provider in its cookies, in a redirect, and in the fields of `rewriteUrls`. The caller knows only
// the gateway.

export function mayNameProvider(headers: RawHeaders): boolean {
  return headerValue(headers, "set-cookie") !== undefined || headerValue(headers, "location") !== undefined;
}

/** `url` is the gateway's address as this caller knows it, and `base` the service's path that it called. */
export function pointedHeaders(
  headers: RawHeaders,
  from: Target,
  addresses: Addresses,
  { url: gatewayUrl, base = "/" }: { url: () => string; base: string | undefined },
): string[] {
  const pointed: string[] = [];
  for (let at = 0; at < headers.length; at += 2) {
    const [name, value] = [headers[at] as string, headers[at + 1] as string];
    const lowerCase = name.toLowerCase();
    if (lowerCase === "set-cookie") {
      const { protocol, pathname: prefix } = new URL(gatewayUrl());
      for (const path of addresses.cookiePaths(scopeOf(value, from.path), base)) {
        pointed.push(
          name,
          rescoped(value, path === "/" ? prefix : prefix.replace(/\/$/, "") + path, protocol === "https:"),
        );
      }
    } else if (lowerCase === "location") {
      const url = URL.parse(value, from.url.origin + from.path);
      const path = url && addresses.pathTo(url);
      pointed.push(name, path ? gatewayUrl() + path : value);
    } else pointed.push(name, value);
  }
  return pointed;
}

/** Where `rewriteUrls` finds the provider's address, in order, as spans of the envelope's text. Throws XPathError. */
export function addressesIn(reply: Message, { rule, service, operation }: Plan): Echo[] {
  const leaves = new Set(rule?.rewriteUrls.flatMap((expression) => expression.nodes(reply.document).flatMap(leavesOf)));
  const notRewritten = (why: string): never[] => {
    service.warnOnce(`rewriteUrls leaves an address as it is, since ${why}`, { operation: operation?.name ?? "" });
    return [];
  };
  if (rule?.rewriteUrls.length && !reply.wholeBody) notRewritten("the reply is too large");
  const found = [...leaves].flatMap((leaf): Echo[] => {
    const url = URL.parse(valueIn(leaf).trim());
    if (!url) return [];
    const path = service.addresses.pathTo(url);
    if (!path) return notRewritten(`no service has an upstream at ${url.origin}`);
    if (!reply.editable) return notRewritten("the reply is signed");
    return [{ ...valueSpan(reply.text, leaf), encoding: reply.encoding, of: GATEWAY_URL, after: escapeXml(path) }];
  });
  return found.sort((a, b) => a.start - b.start);
}

/** The reply for the caller who made the call. Throws XPathError. */
export function pointedBody({ reply, message }: ReadReply, plan: Plan): Reply {
  const { gatewayUrl } = plan;
  const found = message && gatewayUrl ? addressesIn(message, plan) : [];
  if (!message || found.length === 0) return reply;
  const edits = found.map(({ start, end, after }) => ({ start, end, text: escapeXml(gatewayUrl as string) + after }));
  return { ...reply, headers: withoutHeaders(reply.headers, ...DESCRIBING_BYTES), body: editMessage(message, edits) };
}
