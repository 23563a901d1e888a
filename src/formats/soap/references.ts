import type { Tag } from "../xml/scan.js";
import { type Document, ELEMENT, type Element, sourceOf, subtree, TEXT, TreeBuilder } from "../xml/tree.js";
import { XPathTooCostly } from "../xml/xpath.js";
import { type Envelope, isReference } from "./envelope.js";
import { ENCODING_12 } from "./names.js";

// With SOAP encoding an element may only point at its value, which stands elsewhere under an id.

/** Many stubs may point at one value, so the copy could be far larger than the message. */
const NODES_FOR_EACH_ELEMENT = 10;
const [LEAST_NODES, MOST_NODES] = [10_000, 200_000];
const DEEPEST = 1000;

const targets = new WeakMap<Envelope, Map<string, Element>>();
const copies = new WeakMap<Envelope, Document>();

export function targetOf(element: Element, envelope: Envelope): Element | undefined {
  if (!isReference(element)) return undefined;
  const byId = targets.get(envelope) ?? new Map(subtree(envelope.root).map((one) => [idOf(one), one]));
  targets.set(envelope, byId);
  const reference = element.getAttributeNS(ENCODING_12, "ref") || element.getAttribute("href") || "";
  return byId.get(reference.replace(/^#/, "") || "#");
}

function idOf(element: Element): string {
  return element.getAttributeNS(ENCODING_12, "id") || element.getAttribute("id") || "";
}

/** The document as a condition should see it, with each stub holding its value. Throws XPathTooCostly. */
export function withValuesInPlace(envelope: Envelope): Document {
  if (!/ref\s*=/.test(envelope.text) || !subtree(envelope.root).some(isReference)) return envelope.document;
  const known = copies.get(envelope);
  if (known) return known;

  const tree = new TreeBuilder();
  const mostNodes = Math.min(LEAST_NODES + NODES_FOR_EACH_ELEMENT * subtree(envelope.root).length, MOST_NODES);
  const open = new Set<Element>();
  const copy = (element: Element, depth: number): void => {
    if (tree.nodes > mostNodes || depth > DEEPEST) throw new XPathTooCostly("its references are too many to follow");
    const target = targetOf(element, envelope);
    // A value may point back at what holds it.
    const content = target && !open.has(target) ? target : element;
    open.add(content);
    tree.open(tagOf(element, content), sourceOf(element).open);
    for (let child = content.firstChild; child; child = child.nextSibling) {
      if (child.nodeType === ELEMENT) copy(child as Element, depth + 1);
      else if (child.nodeType === TEXT) tree.text(child.nodeValue ?? "");
    }
    tree.close(sourceOf(element).close);
    open.delete(content);
  };
  copy(envelope.root, 1);
  copies.set(envelope, tree.document);
  return tree.document;
}

/** The stub's name, with the attributes of its value. */
function tagOf(element: Element, content: Element): Tag {
  const attributes = [...content.attributes].map(({ name, namespaceURI, value }) => [
    name,
    { uri: namespaceURI, value },
  ]);
  const { declared } = sourceOf(element);
  return {
    name: element.tagName,
    uri: element.namespaceURI,
    ns: declared,
    attributes: Object.fromEntries(attributes),
  } as Tag;
}
