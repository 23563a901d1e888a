import type { Attr } from "@xmldom/xmldom";
import { attributeSpan } from "./edit.js";
import type { Span } from "./scan.js";
import { ATTRIBUTE, childElements, ELEMENT, type Element, type Node, sourceOf, TEXT, textOf } from "./tree.js";

/** What holds one value: an attribute, or an element with no child elements. */
export type Leaf = Element | Attr;

/** Attributes in these namespaces steer SOAP or XML, and hold no data. */
const FRAMEWORK_NS = /^http:\/\/(www\.w3\.org\/(XML\/|[\d/]+(XMLSchema-instance|soap-))|schemas\.xmlsoap\.org\/soap\/)/;

/** The element or attribute that holds a selected value. */
export function holderOf(node: Node): Node {
  return node.nodeType === TEXT ? (node.parentNode as Node) : node;
}

export function isAttribute(node: Node): node is Attr {
  return node.nodeType === ATTRIBUTE;
}

/** The leaves at or below a node, in document order. */
export function leavesOf(node: Node): Leaf[] {
  const holder = holderOf(node);
  if (isAttribute(holder)) return [holder];
  if (holder.nodeType !== ELEMENT) return childElements(holder).flatMap(leavesOf);
  return addLeaves(holder as Element, []);
}

function addLeaves(element: Element, leaves: Leaf[]): Leaf[] {
  const { attributes } = element;
  for (let at = 0; at < attributes.length; at++)
    if (holdsData(attributes[at] as Attr)) leaves.push(attributes[at] as Attr);
  let isLeaf = true;
  for (let child = element.firstChild; child; child = child.nextSibling) {
    if (child.nodeType !== ELEMENT) continue;
    isLeaf = false;
    addLeaves(child as Element, leaves);
  }
  if (isLeaf) leaves.push(element);
  return leaves;
}

export function holdsData({ namespaceURI, localName, value }: Attr): boolean {
  return !FRAMEWORK_NS.test(namespaceURI ?? "") && !(localName === "href" && value.startsWith("#"));
}

export function nameOf(node: Node): string {
  return node.localName ?? "";
}

export function valueIn(leaf: Leaf): string {
  return isAttribute(leaf) ? leaf.value : textOf(leaf);
}

/** Changes the tree, not the document's text. */
export function setValue(leaf: Leaf, value: string): void {
  if (isAttribute(leaf)) leaf.value = leaf.nodeValue = value;
  for (let node = leaf.firstChild; node; node = node.nextSibling) {
    if (node.nodeType === TEXT) Object.assign(node, { data: value, nodeValue: value });
  }
}

export function parentOf(node: Node): Node | undefined {
  return (isAttribute(node) ? node.ownerElement : node.parentNode) ?? undefined;
}

/** The node and the elements around it, from the inside out. */
export function lineageOf(node: Node): Node[] {
  const lineage: Node[] = [];
  for (let at: Node | undefined = node; at?.localName; at = parentOf(at)) lineage.push(at);
  return lineage;
}

/** The local names that lead to a node, such as Envelope/Body/Get/@id. */
export function pathTo(node: Node): string {
  return lineageOf(node)
    .map((step) => (isAttribute(step) ? `@${step.localName}` : step.localName))
    .reverse()
    .join("/");
}

/** For the node and each element around it within the Header or Body, how many of the siblings before it count. */
export function positionOf(node: Node, counts: (sibling: Node) => boolean = () => true): number[] {
  return lineageOf(node)
    .slice(0, -2)
    .map((step) => {
      let before = 0;
      for (let at = step.previousSibling; at; at = at.previousSibling)
        if (at.nodeType === ELEMENT && counts(at)) before++;
      return before;
    });
}

export function detachNode(node: Node): void {
  if (isAttribute(node)) node.ownerElement?.removeAttributeNode(node);
  else node.parentNode?.removeChild(node);
}

/** Where the value of an attribute, or the content of an element, stands in the document's text. */
export function valueSpan(text: string, node: Node): Span {
  if (isAttribute(node)) return attributeSpan(text, sourceOf(node.ownerElement as Element).open, node.nodeName) as Span;
  const { open, close } = sourceOf(node as Element);
  return { start: open.end, end: Math.max(open.end, close.start) };
}
