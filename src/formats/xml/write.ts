import { XML_NS } from "./tree.js";

interface Name {
  /** "" for no namespace. */
  namespace: string;
  name: string;
}

/** A name as a value, such as that of `xsi:type`. It is written with whichever prefix its namespace gets. */
export type Value = string | (Name & { suffix?: string });

export interface NewElement {
  name: Name;
  attributes: { name: Name; value: Value }[];
  children: (NewElement | Value)[];
  /** Prefixes that must be in scope as they are, because text may use them. */
  prefixes?: Map<string, string> | undefined;
}

const USUAL_PREFIXES = new Map([
  ["http://www.w3.org/2001/XMLSchema-instance", "xsi"],
  ["http://www.w3.org/2001/XMLSchema", "xsd"],
  ["http://schemas.xmlsoap.org/soap/encoding/", "soapenc"],
  ["http://www.w3.org/2003/05/soap-encoding", "enc"],
]);
const ESCAPES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };

/**
 * An element as text that declares every namespace that it uses, so it can stand in any document. Its names and text
 * must be fit for XML. `mayFollowDefault` is for a document that may have a default namespace where it will stand.
 */
export function writeElement(root: NewElement, { mayFollowDefault = false } = {}): string {
  const { namespaces, taken } = surveyOf(root);
  // The default namespace is used only if no name needs to be free of it.
  const byDefault = namespaces.has("") ? "" : root.name.namespace;
  const prefixes = new Map<string, string>();

  const prefixed = ({ namespace, name }: Name): string => {
    if (namespace === "") return name;
    if (namespace === XML_NS) return `xml:${name}`;
    let prefix = prefixes.get(namespace);
    if (prefix === undefined) {
      prefix = USUAL_PREFIXES.get(namespace) ?? `ns${prefixes.size + 1}`;
      while (taken.has(prefix)) prefix += "_";
      prefixes.set(namespace, prefix);
    }
    return `${prefix}:${name}`;
  };
  const textOf = (value: Value): string => (typeof value === "string" ? value : prefixed(value) + (value.suffix ?? ""));
  const write = (element: NewElement): string => {
    const tag = element.name.namespace === byDefault ? element.name.name : prefixed(element.name);
    let attributes = declarations(element.prefixes ?? []);
    for (const { name, value } of element.attributes)
      attributes += ` ${prefixed(name)}="${inAttribute(textOf(value))}"`;
    let content = "";
    for (const child of element.children) content += isElement(child) ? write(child) : inContent(textOf(child));
    if (element !== root) return `<${tag}${attributes}>${content}</${tag}>`;

    const own = byDefault || mayFollowDefault ? ` xmlns="${inAttribute(byDefault)}"` : "";
    const others = declarations([...prefixes].map(([namespace, prefix]) => [prefix, namespace]));
    return `<${tag}${own}${others}${attributes}>${content}</${tag}>`;
  };
  return write(root);
}

/** The namespaces of elements and of values, and the prefixes that are not free. */
function surveyOf(root: NewElement): { namespaces: Set<string>; taken: Set<string> } {
  const [namespaces, taken] = [new Set<string>(), new Set<string>()];
  const queue = [root];
  for (const { name, attributes, children, prefixes } of queue) {
    namespaces.add(name.namespace);
    for (const prefix of prefixes?.keys() ?? []) taken.add(prefix);
    for (const { value } of attributes) if (typeof value !== "string") namespaces.add(value.namespace);
    for (const child of children) {
      if (isElement(child)) queue.push(child);
      else if (typeof child !== "string") namespaces.add(child.namespace);
    }
  }
  return { namespaces, taken };
}

function isElement(child: NewElement | Value): child is NewElement {
  return typeof child !== "string" && "children" in child;
}

function declarations(prefixes: Iterable<[prefix: string, namespace: string]>): string {
  let text = "";
  for (const [prefix, namespace] of prefixes) text += ` xmlns:${prefix}="${inAttribute(namespace)}"`;
  return text;
}

/** A parser would turn a carriage return into a line feed, and white space in an attribute into spaces. */
function inContent(text: string): string {
  return text.replace(/[&<>\r]/g, escaped);
}

function inAttribute(text: string): string {
  return text.replace(/[&<>"\t\n\r]/g, escaped);
}

function escaped(character: string): string {
  return ESCAPES[character] ?? `&#${character.charCodeAt(0)};`;
}
