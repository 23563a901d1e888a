import { escapeValue } from "./edit.js";
import { lineageOf } from "./leaves.js";
import { ELEMENT, type Element, type Node, sourceOf, TEXT } from "./tree.js";

/** An element as a document of its own, less the nodes in `omit`. Values may use any prefix in scope, so all stay. */
export function serialize(element: Element, omit: ReadonlySet<Node>): string {
  const outsideIn = lineageOf(element).reverse() as Element[];
  return write(element, Object.assign({}, ...outsideIn.map((step) => sourceOf(step).declared)), omit);
}

function write(element: Element, declared: Record<string, string>, omit: ReadonlySet<Node>): string {
  let tag = element.tagName;
  for (const [prefix, uri] of Object.entries(declared)) tag += attribute(prefix ? `xmlns:${prefix}` : "xmlns", uri);
  for (const one of element.attributes) if (!omit.has(one)) tag += attribute(one.name, one.value);

  let content = "";
  for (let child = element.firstChild; child; child = child.nextSibling) {
    if (omit.has(child)) continue;
    if (child.nodeType === ELEMENT) content += write(child as Element, sourceOf(child as Element).declared, omit);
    else if (child.nodeType === TEXT) content += escapeValue(child.nodeValue ?? "", "utf-8");
  }
  return content ? `<${tag}>${content}</${element.tagName}>` : `<${tag}/>`;
}

function attribute(name: string, value: string): string {
  return ` ${name}="${escapeValue(value, "utf-8", '"')}"`;
}
