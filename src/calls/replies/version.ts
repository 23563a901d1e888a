import { isAscii } from "node:buffer";
import { utf8Sha256InTurns } from "../../base/digest.js";
import { giveWay } from "../../base/timing.js";
import { attachmentAt, fingerprintOf, type Message } from "../../formats/soap/message.js";
import { decode } from "../../formats/xml/decode.js";
import { outerSpan } from "../../formats/xml/edit.js";
import { holderOf, isAttribute, valueSpan } from "../../formats/xml/leaves.js";
import { repaired } from "../../formats/xml/lenient.js";
import type { Span } from "../../formats/xml/scan.js";
import { ELEMENT, type Element, type Node } from "../../formats/xml/tree.js";
import type { OperationRule } from "../rules/operation-rule.js";
import type { Shared } from "./gate.js";

/** Throws XPathError. */
export function volatileIn({ document }: Message, { volatile }: Pick<OperationRule, "volatile">): Node[] {
  const nodes = volatile.flatMap((expression) => expression.nodes(document).map(holderOf));
  return nodes.filter((node) => isAttribute(node) || node.nodeType === ELEMENT);
}

/**
 * What the history needs. `content` is equal for two replies that are one version: it covers the Body and the
 * attachments, less what is volatile or per-call. `text` is the envelope, if SQL cannot read the stored bytes as that.
 */
export async function versionOf(
  reply: Message,
  { value, echoes }: Shared,
  rule: OperationRule,
): Promise<{ content: string; text?: string }> {
  await giveWay(reply.text);
  const volatile = volatileIn(reply, rule).map((node) =>
    isAttribute(node) ? valueSpan(reply.text, node) : outerSpan(node as Element),
  );
  const body = textWithout(reply.text, outerSpan(reply.body), [...volatile, ...echoes.found]);
  const content = await utf8Sha256InTurns(reply.attachments.length > 0 ? await withAttachments(body, reply) : body);

  await giveWay(reply.text);
  const { encoding, span, rootType } = reply;
  const readsAsUtf8 = encoding === "utf-8" || (isAscii(value.body) && /^(iso-8859|windows-)/.test(encoding));
  const needsRepair = rule.config.lenient && repaired(reply.text) !== reply.text;
  if (readsAsUtf8 && !rootType && !needsRepair) return { content };
  const { text } = decode(value.body.subarray(span.start, span.end), encoding);
  return { content, text: needsRepair ? repaired(text) : text };
}

/** The spans may overlap, and may lie outside `within`. */
function textWithout(text: string, within: Span, spans: Span[]): string {
  let [kept, at] = ["", within.start];
  for (const { start, end } of spans.sort((a, b) => a.start - b.start)) {
    if (end <= at || start >= within.end) continue;
    kept += text.slice(at, Math.max(at, start));
    at = end;
  }
  return kept + text.slice(at, Math.max(at, within.end));
}

/** Content-IDs are new in each reply, so each attachment counts by its content. */
async function withAttachments(body: string, reply: Message): Promise<string> {
  const fingerprints = new Map<unknown, string>();
  for (const part of reply.attachments) fingerprints.set(part, await fingerprintOf(part, reply));
  const named = body.replace(/cid:[^\s"'<]+/g, (url) => fingerprints.get(attachmentAt(url, reply)) ?? url);
  return named + [...fingerprints.values()].sort().join();
}
