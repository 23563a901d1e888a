import { UserError } from "../../base/errors.js";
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

const NAME_START =
  "A-Za-z_\\u00C0-\\u00D6\\u00D8-\\u00F6\\u00F8-\\u02FF\\u0370-\\u037D\\u037F-\\u1FFF\\u2070-\\u218F\\u2C00-\\u2FEF" +
  "\\u3001-\\uD7FF\\uF900-\\uFDCF\\uFDF0-\\uFFFD\\u{10000}-\\u{EFFFF}";
/** XML 1.0, section 2.3, with no colon, as a pattern for the flag `u`. Java's parsers stop at the same length. */
export const LOCAL_NAME = `[${NAME_START}][\\u0300-\\u036F${NAME_START}0-9.\\u00B7\\u203F\\u2040-]{0,999}`;
const IS_NAME = new RegExp(`^${LOCAL_NAME}$`, "u");

const USUAL_PREFIXES = new Map([
  ["http://www.w3.org/2001/XMLSchema-instance", "xsi"],
  ["http://www.w3.org/2001/XMLSchema", "xsd"],
  ["http://schemas.xmlsoap.org/soap/encoding/", "soapenc"],
  ["http://www.w3.org/2003/05/soap-encoding", "enc"],
]);
const ESCAPES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };

/**
 * An element as text that declares every namespace that it uses, so it can stand in any document. Its text must be
 * fit for XML. `mayFollowDefault` is for a document that may have a default namespace where it will stand. Throws
 * UserError for a name that is none, since names cannot be escaped.
 */
export function writeElement(root: NewElement, { mayFollowDefault = false } = {}): string {
  const { namespaces, names, taken } = surveyOf(root);
  for (const name of names) {
    if (!IS_NAME.test(name))
      throw new UserError(`${JSON.stringify(name)} cannot be the name of an element or attribute`);
  }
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

/** The namespaces of elements and of values, the names of elements and attributes, and the prefixes that are not free. */
function surveyOf(root: NewElement): Record<"namespaces" | "names" | "taken", Set<string>> {
  const [namespaces, names, taken] = [new Set<string>(), new Set<string>(), new Set<string>()];
  const queue = [root];
  for (const { name, attributes, children, prefixes } of queue) {
    namespaces.add(name.namespace);
    names.add(name.name);
    for (const attribute of attributes) names.add(attribute.name.name);
    for (const prefix of prefixes?.keys() ?? []) taken.add(prefix);
    for (const { value } of attributes) if (typeof value !== "string") namespaces.add(value.namespace);
    for (const child of children) {
      if (isElement(child)) queue.push(child);
      else if (typeof child !== "string") namespaces.add(child.namespace);
    }
  }
  return { namespaces, names, taken };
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
