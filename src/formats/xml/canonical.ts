import type { Attr, ProcessingInstruction } from "@xmldom/xmldom";
import c14n from "xml-c14n";
import { sha256 } from "../../base/digest.js";
import {
  ELEMENT,
  type Element,
  expandedName,
  type Node,
  resolvePrefix,
  sourceOf,
  subtree,
  TEXT,
  XML_NS,
} from "./tree.js";

export interface CanonicalOptions {
  /** Elements and attributes to leave out. */
  omit?: ReadonlySet<Node>;
  /** Elements that can hold only elements, so that space in them is indentation even when they are empty. */
  containers?: ReadonlySet<Node>;
}

/** The part of the DOM that xml-c14n reads. */
type Plain = { nodeType: typeof TEXT; data: string; parentNode: Element } | PlainElement;
interface PlainElement {
  nodeType: typeof ELEMENT;
  tagName: string;
  attributes: { name: string; value: string }[];
  childNodes: Plain[];
}

/** Attributes whose value is known to be a QName, with array bounds after it in the case of `arrayType`. */
const QNAME_ATTRIBUTES = new Set([
  "{http://www.w3.org/2001/XMLSchema-instance}type",
  "{http://www.w3.org/2000/10/XMLSchema-instance}type",
  "{http://www.w3.org/1999/XMLSchema-instance}type",
  "{http://schemas.xmlsoap.org/soap/encoding/}arrayType",
  "{http://www.w3.org/2003/05/soap-encoding}itemType",
]);

/** What stands within this much of a document is written at once. Under load, a turn of the event loop is a long wait. */
const SHORT_TEXT = 16 * 1024;

const exclusive = c14n().createCanonicaliser("http://www.w3.org/2001/10/xml-exc-c14n#");

/**
 * A text that is equal for two lists of elements only if they mean the same. It is for hashing, not for parsing.
 * xml-c14n keeps prefixes, forgets namespaces used in values, skips any attribute whose name starts with "xmlns"
 * and sorts by locale, so it is given a tree in which none of that matters.
 */
export async function canonicalForm(elements: readonly Element[], options: CanonicalOptions = {}): Promise<string> {
  const normaliser = new Normaliser(options);
  const childNodes = elements.map((element) => normaliser.element(element, false));
  const list = plainElement("list", [], childNodes);
  const isShort = (element: Element): boolean => sourceOf(element).close.end <= SHORT_TEXT;
  if (elements.every(isShort)) return exclusive._processInner(list);
  return await new Promise((resolve, reject) => {
    exclusive.canonicalise(list, (error, text) => (error ? reject(error) : resolve(text)));
  });
}

/** Each element's attributes become a0, a1, ... in our order, with the expanded name moved into the value. */
function plainElement(tagName: string, facts: string[], childNodes: Plain[]): PlainElement {
  const attributes = facts.map((value, index) => ({ name: `a${String(index).padStart(4, "0")}`, value }));
  return { nodeType: ELEMENT, tagName, attributes, childNodes };
}

class Normaliser {
  /** A long namespace is declared once but may be used by every node, so it stands in the result as a digest. */
  private readonly digests = new Map<string, string>();

  constructor(private readonly options: CanonicalOptions) {}

  element(element: Element, inPreserved: boolean): PlainElement {
    const space = element.getAttributeNS(XML_NS, "space");
    const preserved = space ? space === "preserve" : inPreserved;
    const keepText = preserved || !this.holdsOnlyElements(element);
    const facts = [...element.attributes]
      .filter((attribute) => !this.options.omit?.has(attribute))
      .map((attribute) => this.attribute(attribute, element))
      .sort();
    const childNodes: Plain[] = [];

    for (let child = element.firstChild; child; child = child.nextSibling) {
      if (this.options.omit?.has(child)) continue;
      const data = child.nodeValue ?? "";
      if (child.nodeType === ELEMENT) childNodes.push(this.element(child as Element, preserved));
      else if (child.nodeType !== TEXT) {
        childNodes.push(plainElement("_pi", [(child as ProcessingInstruction).target, data], []));
      } else if (keepText) {
        // xml-c14n trims text that has no parent.
        childNodes.push({ nodeType: TEXT, data, parentNode: element });
        const bindings = this.bindingsIn(data, element);
        if (bindings.length > 0) childNodes.push(plainElement("_uses", bindings, []));
      }
    }
    return plainElement(`e.${element.localName}`, [this.namespace(element.namespaceURI), ...facts], childNodes);
  }

  /** Space is indentation only between elements. In a leaf or in mixed content it is data. */
  private holdsOnlyElements(element: Element): boolean {
    let elements = this.options.containers?.has(element) ?? false;
    for (let child = element.firstChild; child; child = child.nextSibling) {
      if (child.nodeType === ELEMENT) elements = true;
      else if (child.nodeType === TEXT && /[^ \t\r\n]/.test(child.nodeValue ?? "")) return false;
    }
    return elements;
  }

  private attribute(attribute: Attr, owner: Element): string {
    const name = [this.namespace(attribute.namespaceURI), attribute.localName];
    const qname = QNAME_ATTRIBUTES.has(expandedName(attribute)) && /^(?:([^:\s]+):)?([^:]+)$/.exec(attribute.value);
    if (qname) {
      const uri = resolvePrefix(owner, qname[1] ?? "");
      if (uri !== undefined || !qname[1]) return JSON.stringify([...name, { in: this.namespace(uri) }, qname[2]]);
    }
    return JSON.stringify([...name, attribute.value, ...this.bindingsIn(attribute.value, owner)]);
  }

  /** Without a schema, "a:b" may be a QName or plain text. So the prefix is kept, and its namespace counts too. */
  private bindingsIn(value: string, owner: Element): string[] {
    return prefixesIn(value, owner).map(([prefix, uri]) => `${prefix}=${this.namespace(uri)}`);
  }

  private namespace(uri: string | null | undefined): string {
    if (!uri || uri.length < 100) return `=${uri ?? ""}`;
    const digest = this.digests.get(uri) ?? `#${sha256(uri)}`;
    this.digests.set(uri, digest);
    return digest;
  }
}

/** The prefixes that stand before a colon in a value and are declared at `owner`, with their namespaces. */
export function prefixesIn(value: string, owner: Element): [prefix: string, uri: string][] {
  const seen = new Set<string>();
  const found: [string, string][] = [];
  for (let colon = value.indexOf(":"); colon !== -1; colon = value.indexOf(":", colon + 1)) {
    let start = colon;
    while (start > 0 && isNameCode(value.charCodeAt(start - 1))) start--;
    const prefix = value.slice(start, colon);
    if (prefix === "" || !declaredAnywhere(owner).has(prefix) || seen.has(prefix)) continue;
    seen.add(prefix);
    const uri = resolvePrefix(owner, prefix);
    if (uri !== undefined) found.push([prefix, uri]);
  }
  return found;
}

const declaredByDocument = new WeakMap<Node, Set<string>>();

/** Most words before a colon are no prefix, and this says so without a walk up the tree. */
function declaredAnywhere(element: Element): ReadonlySet<string> {
  const root = element.ownerDocument?.documentElement as Element;
  let prefixes = declaredByDocument.get(root);
  if (!prefixes) {
    prefixes = new Set(["xml", ...subtree(root).flatMap((one) => Object.keys(sourceOf(one).declared))]);
    declaredByDocument.set(root, prefixes);
  }
  return prefixes;
}

function isNameCode(code: number): boolean {
  const letter = code | 0x20;
  const digitDotOrDash = code >= 0x2d && code <= 0x39 && code !== 0x2f;
  return (letter >= 0x61 && letter <= 0x7a) || digitDotOrDash || code === 0x5f || code > 0xb6;
}
