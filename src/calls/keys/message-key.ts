import { setImmediate as nextTurn } from "node:timers/promises";
import type { Attr } from "@xmldom/xmldom";
import { digestOf, sha256, sha256InTurns } from "../../base/digest.js";
import { type Envelope, isReference } from "../../formats/soap/envelope.js";
import { canonicalForm, prefixesIn } from "../../formats/xml/canonical.js";
import { outerSpan } from "../../formats/xml/edit.js";
import {
  ATTRIBUTE,
  childElements,
  ELEMENT,
  type Element,
  expandedName,
  type Node,
  sourceOf,
  subtree,
  TEXT,
  textOf,
} from "../../formats/xml/tree.js";
import type { Expression } from "../../formats/xml/xpath.js";

export interface MessageKey {
  text: string;
  /** "value" is one text value, which a provider can name. "exact" is for a Body too large to analyse. */
  kind: "value" | "list" | "digest" | "default" | "exact";
  /** Goes in the variant: what the selected nodes are, where the key holds only their values. */
  shape?: unknown;
}

interface Part {
  /** Undefined if the node has structure. */
  value: string | undefined;
  shape: unknown;
}

const LONGEST_LITERAL = 2000;
const PARTS_PER_TURN = 100;
/** Canonical form takes about 10 ms a megabyte, in one piece. */
const LONGEST_CANONICAL = 2 ** 20;

/** The Body is too large to analyse, so all of its text counts as it stands. */
export function isKeyedByText({ body, wholeBody }: Envelope): boolean {
  const { start, end } = outerSpan(body);
  return !wholeBody || end - start > LONGEST_CANONICAL;
}

/** Throws XPathError if an expression fails or is too costly. */
export async function messageKeyOf(request: Envelope, expressions: readonly Expression[]): Promise<MessageKey> {
  if (isKeyedByText(request)) {
    const { start, end } = outerSpan(request.body);
    const declared = sourceOf(request.root).declared;
    return {
      kind: "exact",
      text: `sha256:${await sha256InTurns(request.text.slice(start, end))}`,
      shape: Object.entries(declared),
    };
  }
  const selected = expressions.length > 0 ? await selectedKey(request, expressions) : undefined;
  if (selected) return selected;
  const canonical = await canonicalForm([request.body], { containers: new Set([request.body]) });
  return { kind: "default", text: `sha256:${sha256(canonical)}` };
}

/** Undefined where the expressions cannot be trusted to have seen what matters. */
async function selectedKey(request: Envelope, expressions: readonly Expression[]): Promise<MessageKey | undefined> {
  const groups: Part[][] = [];
  for (const expression of expressions) {
    const parts = await partsOf(request, expression);
    if (!parts) return undefined;
    groups.push(parts);
  }
  const parts = groups.flat();
  const values = parts.map((part) => part.value);
  if (values.every((value) => value === "") || mayHideBehindStub(request, expressions, values)) return undefined;

  const shape = groups.map((group) => group.map((part) => part.shape));
  const list = JSON.stringify(values);
  if (values.includes(undefined) || list.length > LONGEST_LITERAL) {
    return { kind: "digest", text: `sha256:${digestOf([values, shape])}` };
  }
  return values.length === 1
    ? { kind: "value", text: values[0] as string, shape }
    : { kind: "list", text: list, shape };
}

async function partsOf(request: Envelope, expression: Expression): Promise<Part[] | undefined> {
  const selection = expression.select(request.document);
  if (selection.kind === "text")
    return selection.whole ? [{ value: selection.text, shape: selection.seams }] : undefined;
  const { nodes } = selection;
  // An ancestor of other selected nodes would be written out once for each level.
  const chosen = new Set(nodes);
  if (nodes.length === 0 || nodes.some((node) => !isKeyable(node) || hasAncestorIn(node, chosen))) return undefined;
  const parts: Part[] = [];
  for (const node of nodes) if (parts.push(await partOf(node)) % PARTS_PER_TURN === 0) await nextTurn();
  return parts;
}

function isKeyable({ nodeType }: Node): boolean {
  return nodeType === ELEMENT || nodeType === ATTRIBUTE || nodeType === TEXT;
}

function hasAncestorIn(node: Node, nodes: ReadonlySet<Node>): boolean {
  for (let parent = node.parentNode; parent; parent = parent.parentNode) if (nodes.has(parent)) return true;
  return false;
}

async function partOf(node: Node): Promise<Part> {
  if (node.nodeType === ELEMENT) {
    const element = node as Element;
    const isLeaf = childElements(element).length === 0;
    const shape = [placeOf(element), sha256(await canonicalForm([element]))];
    return { value: isLeaf ? textOf(element) : undefined, shape };
  }
  const owner = (node.nodeType === ATTRIBUTE ? (node as Attr).ownerElement : node.parentNode) as Element;
  const value = node.nodeValue ?? "";
  return { value, shape: [placeOf(owner), node.localName, prefixesIn(value, owner).map(([, uri]) => sha256(uri))] };
}

/** `//Id` may select From/Id in one request and To/Id in another. Those are not the same question. */
function placeOf(element: Element): string {
  const parent = element.parentNode;
  return `${parent?.nodeType === ELEMENT ? parent.localName : ""}/${expandedName(element)}`.slice(-200);
}

/**
 * With SOAP encoding a value may stand elsewhere, behind `href="#id"`. One plain value is safe if no stub has a name
 * that the expressions look for. Several are not: their order in the document need not be their order in the call.
 */
function mayHideBehindStub(request: Envelope, expressions: readonly Expression[], values: unknown[]): boolean {
  const stubs = subtree(request.body).filter(isReference);
  if (stubs.length === 0) return false;
  if (values.length > 1 || values[0] === undefined) return true;
  return expressions.some(
    ({ names, source }) => /\*|node\(|\[/.test(source) || stubs.some((stub) => names.has(stub.localName ?? "")),
  );
}
