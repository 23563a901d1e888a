import { ENCODING_12, XSI } from "../../formats/soap/names.js";
import { childElements, ELEMENT, type Element, type Node, subtree, TEXT } from "../../formats/xml/tree.js";

/** Why a request or a reply takes no part in containment. */
export class NotDerivable extends Error {}

/** The element or attribute that holds a selected value. */
export function holderOf(node: Node): Node {
  return node.nodeType === TEXT ? (node.parentNode as Node) : node;
}

export function isNil(node: Node): boolean {
  return node.nodeType === ELEMENT && /^(true|1)$/.test((node as Element).getAttributeNS(XSI, "nil") ?? "");
}

/** The text of an attribute, or of an element that holds nothing else. */
export function simpleText(node: Node): string | undefined {
  if (node.nodeType !== ELEMENT) return node.nodeValue ?? undefined;
  return isNil(node) || childElements(node).length > 0 ? undefined : (node.textContent ?? "");
}

/** With SOAP encoding a value may stand elsewhere, and several rows may share it. */
export function refuseReferences(body: Element): void {
  for (const element of subtree(body)) {
    if (element.attributes.length === 0) continue;
    if (element.getAttribute("href")?.startsWith("#") || element.hasAttributeNS(ENCODING_12, "ref")) {
      throw new NotDerivable("it uses multiRef references");
    }
  }
}
