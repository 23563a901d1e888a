import type { Message } from "../../formats/soap/message.js";
import { withValuesInPlace } from "../../formats/soap/references.js";
import { expiryOf, parseDateTime } from "../../formats/soap/security.js";
import { textOf } from "../../formats/xml/tree.js";
import { type Expression, XPathError } from "../../formats/xml/xpath.js";
import type { Reason } from "../reasons.js";
import type { OperationRule } from "../rules/operation-rule.js";

export interface Lifetime {
  ttl: number;
  /** A time at which the reply expires, if its ttl has not run out before. */
  freshUntil: number;
  /** A time past which it is not to be used even as a stale copy. */
  notAfter: number;
}

export interface Times {
  /** When the call was sent. */
  sentAt: number;
  now: number;
}

/** How long a result may be served. Everything here only shortens `ttl`. Throws XPathError. */
export function lifetimeOf(
  reply: Message,
  ttl: number,
  rule: OperationRule,
  { sentAt, now }: Times,
): Lifetime | Reason {
  if (rule.ttlFrom && !reply.wholeBody) return "too-large";
  // From the call's start: a reply that was on its way at 16:00 may hold the rates from before.
  const scheduled = rule.expiryAfter?.(sentAt) ?? Number.POSITIVE_INFINITY;
  const lifetime = { ttl, freshUntil: scheduled, notAfter: expiryOf(reply) };
  for (const stated of rule.ttlFrom ? valuesOf(rule.ttlFrom, reply) : []) {
    // Ten digits would be over thirty years, and are more likely a Unix time.
    if (/^[+-]?\d{1,9}(\.\d+)?$/.test(stated)) lifetime.ttl = Math.min(lifetime.ttl, Number(stated) * 1000);
    else lifetime.freshUntil = Math.min(lifetime.freshUntil, timeIn(stated));
  }
  return lifetime.ttl <= 0 || Math.min(lifetime.freshUntil, lifetime.notAfter) <= now ? "expired" : lifetime;
}

/** An empty or nil one states nothing, and so does arithmetic on one that is missing. */
function valuesOf(expression: Expression, reply: Message): string[] {
  const selection = expression.select(withValuesInPlace(reply));
  const values = selection.kind === "text" ? [selection.text] : selection.nodes.map(textOf);
  const isMissing = selection.kind === "text" && !selection.whole && selection.text === "NaN";
  return isMissing ? [] : values.map((value) => value.trim()).filter((value) => value !== "");
}

/** A day alone counts from its start. */
function timeIn(text: string): number {
  const time = parseDateTime(text.replace(/^(\d{4}-\d\d-\d\d)(Z|[+-]\d\d:\d\d)?$/, "$1T00:00:00$2"));
  if (time === undefined) throw new XPathError("ttlFrom selects a value that is neither an xsd:dateTime nor seconds");
  return time;
}
