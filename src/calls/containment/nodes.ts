import { isReference } from "../../formats/soap/envelope.js";
import { XSI } from "../../formats/soap/names.js";
import { childElements, ELEMENT, type Element, type Node, subtree } from "../../formats/xml/tree.js";

/** Why a request or a reply takes no part in containment. */
export class NotDerivable extends Error {}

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
  if (subtree(body).some(isReference)) throw new NotDerivable("it uses multiRef references");
}
