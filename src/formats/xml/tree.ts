import { DOMImplementation, type Document, type Element, type Node, type Text } from "@xmldom/xmldom";
import { MalformedXml, type Span, type Tag } from "./scan.js";

export type { Document, Element, Node };

export const ELEMENT = 1;
export const ATTRIBUTE = 2;
export const TEXT = 3;
export const XML_NS = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NS = "http://www.w3.org/2000/xmlns/";

/** Where an element stands in its document's text, and the prefixes that it declares. */
export interface Source {
  open: Span;
  close: Span;
  declared: Record<string, string>;
}

type Numbered = Node & { order: number };
type Counted = Document & { nodes: number };
type Sourced = Element & { source: Source };

/**
 * Builds an xmldom tree from a scan, in the XPath data model: no comments, no namespace declarations among the
 * attributes, and one text node where CDATA or a comment split the text.
 */
export class TreeBuilder {
  readonly document: Document = new DOMImplementation().createDocument(null, "");
  /** Elements, attributes, text nodes and instructions so far. */
  nodes = 0;
  private parent: Node = this.document;

  constructor() {
    this.number(this.document);
  }

  open(tag: Tag, span: Span): Element {
    const element = this.number(this.document.createElementNS(tag.uri || null, tag.name));
    for (const name in tag.attributes) {
      const { uri, value } = tag.attributes[name] as Tag["attributes"][string];
      if (uri === XMLNS_NS) {
        // saxes trims these, which would make two namespaces one.
        if (value !== value.trim()) throw new MalformedXml(`the namespace in ${name} has space around it`);
        continue;
      }
      const attribute = this.number(this.document.createAttributeNS(uri || null, name));
      attribute.value = attribute.nodeValue = value;
      element.setAttributeNodeNS(attribute);
    }
    (element as Sourced).source = { open: span, close: span, declared: tag.ns };
    this.parent = this.parent.appendChild(element);
    return element;
  }

  close(span: Span): void {
    (this.parent as Sourced).source.close = span;
    this.parent = this.parent.parentNode as Node;
    if (this.parent === this.document) (this.document as Counted).nodes = this.nodes;
  }

  text(data: string): void {
    if (this.parent === this.document || data === "") return;
    const last = this.parent.lastChild;
    if (last?.nodeType === TEXT) (last as Text).appendData(data);
    else this.parent.appendChild(this.number(this.document.createTextNode(data)));
  }

  instruction(target: string, data: string): void {
    if (this.parent === this.document) return;
    this.parent.appendChild(this.number(this.document.createProcessingInstruction(target, data)));
  }

  /** xpath sorts with compareDocumentPosition, which in xmldom walks the siblings each time. */
  private number<T extends Node>(node: T): T {
    (node as Node as Numbered).order = this.nodes++;
    node.compareDocumentPosition = compareByOrder;
    return node;
  }
}

function compareByOrder(this: Node, other: Node): number {
  const [precedes, follows] = [2, 4];
  return (other as Numbered).order < (this as Numbered).order ? precedes : follows;
}

/** A node's place in document order. */
export function orderOf(node: Node): number {
  return (node as Numbered).order;
}

/** How many nodes were built, those that have left the tree since too. */
export function nodesBuiltFor(document: Document): number {
  return (document as Counted).nodes;
}

export function sourceOf(element: Element): Source {
  return (element as Sourced).source;
}

/** The namespace that a prefix has at this element. The prefix "" gives the default namespace. */
export function resolvePrefix(element: Element, prefix: string): string | undefined {
  if (prefix === "xml") return XML_NS;
  for (let node: Node | null = element; node?.nodeType === ELEMENT; node = node.parentNode) {
    const uri = sourceOf(node as Element).declared[prefix];
    if (uri !== undefined) return uri;
  }
  return undefined;
}

export function childElements(parent: Node | undefined): Element[] {
  const children: Element[] = [];
  for (let node = parent?.firstChild; node; node = node.nextSibling) {
    if (node.nodeType === ELEMENT) children.push(node as Element);
  }
  return children;
}

/** The first child with this local name, in any namespace. */
export function childNamed(parent: Node | undefined, localName: string): Element | undefined {
  return childElements(parent).find((child) => child.localName === localName);
}

/** The element and all elements below it, in document order. */
export function subtree(element: Element, found: Element[] = []): Element[] {
  found.push(element);
  for (const child of childElements(element)) subtree(child, found);
  return found;
}

export function textOf(node: Node | undefined): string {
  const child = node?.firstChild;
  // xmldom walks the subtree even for a leaf.
  return (child?.nodeType === TEXT && !child.nextSibling ? child.nodeValue : node?.textContent) ?? "";
}

/** `{namespace}local`, which does not depend on the prefix. */
export function expandedName(node: Node): string {
  return `{${node.namespaceURI ?? ""}}${node.localName}`;
}
