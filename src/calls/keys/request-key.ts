import { digestOf } from "../../base/digest.js";
import type { OperationConfig } from "../../config/service.js";
import type { RawHeaders } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import {
  detachNode,
  holderOf,
  type Leaf,
  leavesOf,
  lineageOf,
  nameOf,
  pathTo,
  setValue,
  valueIn,
} from "../../formats/xml/leaves.js";
import { childElements, expandedName, type Node, textOf } from "../../formats/xml/tree.js";
import type { Expression } from "../../formats/xml/xpath.js";
import { keyAttachments } from "./attachments.js";
import { type Credentials, credentialText } from "./credentials.js";
import type { HeaderRoles } from "./header-roles.js";
import type { PerCallValue } from "./per-call.js";
import { envelopeFacts, transportFacts } from "./variant.js";

export interface Operation {
  /** The local name of the Body's first child; "" for an empty Body. */
  name: string;
  namespace: string;
  expandedName: string;
}

export interface KeyRule {
  serviceKey?: Expression | undefined;
  messageKey: readonly Expression[];
  /** Every expression that takes part in a key, those of a containment rule too. */
  expressions: readonly Expression[];
  /** The request headers that the provider's replies vary by. */
  vary: readonly string[];
  keyHeaders: readonly string[];
  ignoredBlocks: readonly string[];
  headers: HeaderRoles;
  credentials: OperationConfig["credentials"];
  fingerprint: string;
  /** A digest that cannot be checked against guesses without the gateway's secret. */
  keyedDigest(text: string): string;
}

export interface KeyInput {
  message: Message;
  operation: Operation;
  headers: RawHeaders;
  /** The path suffix and query. */
  path: string;
  credentials: Credentials;
  perCall: readonly PerCallValue[];
}

export interface KeyContext {
  /** The variant without what depends on the message key. */
  context: string;
  /** The per-call leaves that an expression names, and that are in the key after all. */
  keyedPerCall: ReadonlySet<Leaf>;
  /** An expression names a part of the credentials, so the key holds a hash where a provider would name a value. */
  hashed: boolean;
}

/** Stands in the tree for a per-call value. */
const BLANK = "-";

export function operationOf(envelope: Envelope): Operation {
  const [first] = childElements(envelope.body);
  if (!first) return { name: "", namespace: "", expandedName: "" };
  return { name: first.localName ?? "", namespace: first.namespaceURI ?? "", expandedName: expandedName(first) };
}

/** Leaves the tree with no credential and no per-call value, unless an expression names one. Throws XPathError. */
export async function keyContextOf(input: KeyInput, rule: KeyRule): Promise<KeyContext> {
  const { message, perCall } = input;
  const isNamed = namedBy(rule.expressions, message);
  const keyed = perCall.filter(({ leaf, selected }) => isNamed(leaf, [leaf, ...selected]));
  const attachments = await keyAttachments(message);
  for (const { leaf } of perCall) setValue(leaf, BLANK);
  const facts = await factsOf(input, rule);
  for (const { leaf, value } of keyed) setValue(leaf, value);
  const hashes = hideCredentials(input, isNamed, rule);

  // Empty lists are left out, so that a request which has none of this keeps the key that it always had.
  const further = [furtherHeaders(input, rule), attachments, requiredFields(perCall), hashes];
  const context = digestOf(further.some((list) => list.length > 0) ? [...facts, further] : facts);
  return { context, keyedPerCall: new Set(keyed.map(({ leaf }) => leaf)), hashed: hashes.length > 0 };
}

/** What the expression selects, or else the default. Throws XPathError. */
export function serviceKeyOf(envelope: Envelope, operation: Operation, expression: Expression | undefined): string {
  const selection = expression?.select(envelope.document);
  const selected = selection?.kind === "text" ? selection.text : textOf(selection?.nodes[0]);
  return selected || operation.namespace + operation.name;
}

/** Stored entries are keyed by this list, so it never changes. */
async function factsOf(input: KeyInput, rule: KeyRule): Promise<unknown[]> {
  const { message, headers, credentials } = input;
  const partitioned = rule.credentials === "partition" && credentials.present;
  return [
    rule.fingerprint,
    // The default service key glues namespace and name, and an expression may give one key to several operations.
    input.operation.expandedName,
    input.path,
    transportFacts(headers, message),
    await envelopeFacts(message, credentials, rule.ignoredBlocks),
    rule.vary.map((name) => [name, headerFact(name, headers, rule)]),
    rule.credentials === "shared",
    partitioned && rule.keyedDigest(await credentialText(credentials)),
  ];
}

/** The headers that change a reply though its Vary does not say so. */
function furtherHeaders({ headers, message }: KeyInput, rule: KeyRule): unknown[] {
  // "*" accepts any language, as no header does (RFC 9110, section 12.5.4). Node's fetch sends it.
  const hasLanguage = rule.headers.valuesOf(headers, "accept-language").some((value) => value !== "*");
  const names = [
    ...rule.keyHeaders,
    ...(hasLanguage ? ["accept-language"] : []),
    ...(message.rootType ? ["accept"] : []),
  ];
  return names.filter((name) => !rule.vary.includes(name)).map((name) => [name, headerFact(name, headers, rule)]);
}

function headerFact(name: string, headers: RawHeaders, rule: KeyRule): unknown {
  const values = rule.headers.valuesOf(headers, name);
  return values.length > 0 && rule.headers.isSensitive(name) ? rule.keyedDigest(JSON.stringify(values)) : values;
}

/** A reply can repeat only those that its request had. */
function requiredFields(perCall: readonly PerCallValue[]): string[] {
  return perCall.filter(({ field }) => field.rules.some(({ rule }) => !rule.optional)).map(({ field }) => field.id);
}

/** `by`: the leaf, and the elements around it whose names count as naming it. */
type IsNamed = (leaf: Leaf, by: readonly Node[]) => boolean;

/** An expression names a leaf if it asks for it, as against one such as `//text()` that happens to cover it. */
function namedBy(expressions: readonly Expression[], { document }: Envelope): IsNamed {
  const covered = new Map<Expression, Set<Leaf>>();
  const covers = (expression: Expression, leaf: Leaf): boolean => {
    if (!expression.isPlainPath) return true;
    if (!covered.has(expression)) covered.set(expression, new Set(expression.nodes(document).flatMap(leavesOf)));
    return covered.get(expression)?.has(leaf) ?? false;
  };
  return (leaf, by) =>
    expressions.some((expression) => by.some((node) => expression.names.has(nameOf(node))) && covers(expression, leaf));
}

/**
 * Keys are stored as they are, so no expression may see a credential. One that none names leaves the tree. Of the
 * others each named value becomes a keyed hash. Gives those hashes, since an expression may use only a part of one.
 */
function hideCredentials({ credentials, message }: KeyInput, isNamed: IsNamed, rule: KeyRule): string[] {
  const all = [...credentials.blocks, ...credentials.fields];
  if (all.length === 0) return [];
  const { keyedDigest, expressions } = rule;
  const selected = new Set(expressions.flatMap((expression) => expression.nodes(message.document).map(holderOf)));
  const hashes: string[] = [];
  for (const credential of all) {
    const leaves = leavesOf(credential);
    const named = leaves.filter((leaf) => {
      const lineage = lineageOf(leaf);
      const within = lineage.slice(0, lineage.indexOf(credential) + 1);
      return valueIn(leaf) !== BLANK && (within.some((node) => selected.has(node)) || isNamed(leaf, within));
    });
    if (named.length === 0) detachNode(credential);
    for (const leaf of leaves) {
      const hash = named.includes(leaf) && `sha256:${keyedDigest(JSON.stringify([pathTo(leaf), valueIn(leaf)]))}`;
      setValue(leaf, hash || BLANK);
      if (hash) hashes.push(hash);
    }
  }
  return hashes;
}
