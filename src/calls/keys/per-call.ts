import { messageIdOf } from "../../formats/soap/addressing.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import { isSecurityBlock, securityNoise } from "../../formats/soap/security.js";
import { holderOf, type Leaf, leavesOf, lineageOf, nameOf, pathTo, valueIn } from "../../formats/xml/leaves.js";
import type { Node } from "../../formats/xml/tree.js";
import type { Credentials } from "./credentials.js";
import { isKeyedByText } from "./message-key.js";
import { isSecret, mayBeSecret } from "./secret-names.js";
import { standings } from "./secrets.js";
import { isTracingBlock } from "./variant.js";

/** One item of `perCallFields`, or the blocks in `ignoreSoapHeaders`. Both functions throw XPathError. */
export interface PerCallRule {
  inRequest(request: Envelope): Node[];
  /** Where a reply is expected to repeat it. */
  inReply(reply: Envelope): Node[];
  /** The config names that place itself, so it may have another name. */
  renamed: boolean;
  /** Requests with and without it have one key. */
  optional: boolean;
}

/** A place in a request whose value is new in each call. It holds neither the value nor the parsed XML. */
export interface PerCallField {
  /** The same for the same place in any request. */
  id: string;
  name: string;
  inHeader: boolean;
  /** The rules that name it, each with whether it selects this very leaf. None for nonces and the MessageID. */
  rules: { rule: PerCallRule; direct: boolean }[];
  secret: boolean;
  /** A nonce, a timestamp or a trace, which no reply is searched for. */
  noise?: boolean;
}

export interface PerCallValue {
  field: PerCallField;
  value: string;
  leaf: Leaf;
  /** What the rules selected to reach it. */
  selected: Node[];
  /** It is no secret, but another value in its place might be. */
  mayTurnSecret?: boolean;
}

export const MESSAGE_ID = "MessageID";

export function messageIdValue(request: Envelope): PerCallValue[] {
  const found = messageIdOf(request);
  const field = { id: MESSAGE_ID, name: MESSAGE_ID, inHeader: true, rules: [], secret: false };
  return found ? [{ field, value: found.value, leaf: found.block, selected: [] }] : [];
}

/** The key leaves them out, and a reply may name one. */
export function contentIdsOf({ attachments }: Message): Pick<PerCallValue, "field" | "value">[] {
  return attachments.map(({ id = "" }, at) => ({
    field: { id: `Content-ID#${at + 1}`, name: "Content-ID", inHeader: false, rules: [], secret: false },
    value: id,
  }));
}

/** All of a request's per-call values. An empty one is none: a provider may treat it otherwise. Throws XPathError. */
export function perCallValuesOf(
  request: Envelope,
  rules: readonly PerCallRule[],
  { blocks, fields }: Credentials,
  isExempt: (name: string) => boolean = () => false,
): PerCallValue[] {
  const credentials = new Set<Node>([...blocks, ...fields]);
  const standingOf = standings(request, [...credentials]);
  const values = new Map(messageIdValue(request).map((value) => [value.leaf, value]));
  const seen = new Map<string, number>();
  const add = (leaf: Leaf): PerCallValue => {
    const path = pathTo(leaf);
    seen.set(path, (seen.get(path) ?? 0) + 1);
    const inHeader = lineageOf(leaf).includes(request.header as Node);
    const field = { id: `${path}#${seen.get(path)}`, name: nameOf(leaf), inHeader, rules: [], secret: false };
    const value = { field, value: valueIn(leaf), leaf, selected: [] };
    values.set(leaf, value);
    return value;
  };

  for (const rule of rules) {
    for (const node of new Set(rule.inRequest(request).map(holderOf))) {
      for (const leaf of leavesOf(node)) {
        const lineage = lineageOf(leaf);
        // A credential within a per-call part stays a credential. Only a part within a credential is left out of it.
        const isCredential = lineage.slice(0, lineage.indexOf(node) + 1).some((step) => credentials.has(step));
        const isInTextKey = lineage.includes(request.body) && isKeyedByText(request);
        if (isCredential || isInTextKey || !hasValue(leaf)) continue;
        const found = values.get(leaf) ?? add(leaf);
        const { field, value, selected } = found;
        selected.push(node);
        field.rules.push({ rule, direct: leaf === node });
        if (isExempt(field.name)) continue;
        const standing = standingOf(leaf);
        field.secret = isSecret(field.name, value.trim(), standing);
        found.mayTurnSecret = !field.secret && mayBeSecret(field.name, standing);
      }
    }
  }
  for (const leaf of noiseIn(request).flatMap(leavesOf)) {
    if (hasValue(leaf) && !values.has(leaf)) add(leaf).field.noise = true;
  }
  return [...values.values()];
}

function hasValue(leaf: Leaf): boolean {
  return valueIn(leaf).trim() !== "";
}

/** What no key ever holds, and no reply is mended for. */
function noiseIn({ blocks }: Envelope): Node[] {
  return [...blocks.filter(isTracingBlock), ...blocks.filter(isSecurityBlock).flatMap(securityNoise)];
}
