import { UserError } from "../../base/errors.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { ENCODING_12, XSI } from "../../formats/soap/names.js";
import { childElements, type Element, subtree, textOf } from "../../formats/xml/tree.js";
import { type Shape, type Shapes, sqlTypeOf } from "../../upstream/wsdl/shapes.js";

const PLUMBING = /XMLSchema-instance$|soap\/(encoding|envelope)\/$|soap-(encoding|envelope)$/;
const NUMBERS = new Set(["integer", "bigint", "numeric", "double precision"]);
const ANY: Shape = { kind: "any" };
/** References can repeat a value, so a small reply could stand for an endless one. */
const MOST_VALUES = 5_000_000;

/**
 * Writes a reply's result as JSON text, in the form that the `soap` package gives. Its own reader is not used: it
 * rounds decimals and 64-bit integers, trims text, and parses any string that looks like XML.
 */
export class JsonWriter {
  private targets: Map<string, Element> | undefined;
  private readonly open = new Set<Element>();
  private values = 0;

  constructor(
    private readonly reply: Envelope,
    private readonly shapes: Shapes,
  ) {}

  result(shape: Shape): string {
    const [first] = childElements(this.reply.body);
    return first ? this.value(first, shape) : "null";
  }

  private value(given: Element, declared: Shape): string {
    const element = this.dereference(given);
    if (++this.values > MOST_VALUES || this.open.has(element) || this.open.size > 500) {
      throw new UserError("the reply's references form a cycle or repeat too often; use soapcache.call");
    }
    if (["true", "1"].includes(element.getAttributeNS(XSI, "nil") ?? "")) return "null";
    const type = element.getAttributeNS(XSI, "type");
    const named = type ? this.shapes.typeNamed(element, type) : ANY;
    const shape = named.kind === "any" || (named.kind === "array" && declared.kind === "array") ? declared : named;

    this.open.add(element);
    const json = this.content(element, shape);
    this.open.delete(element);
    return json;
  }

  private content(element: Element, shape: Shape): string {
    const children = childElements(element);
    if (shape.kind === "array") return `[${children.map((child) => this.value(child, shape.item())).join(",")}]`;
    if (shape.kind === "simple" && children.length === 0) return scalar(textOf(element), shape);

    const members: [string, string][] = [];
    const attributes = [...element.attributes].filter(
      ({ namespaceURI, name }) =>
        !PLUMBING.test(namespaceURI ?? "") && !(name === "id" && this.targets?.has(element.getAttribute("id") ?? "")),
    );
    if (attributes.length > 0)
      members.push(["attributes", object(attributes.map(({ name, value }) => [name, JSON.stringify(value)]))]);
    if (children.length === 0 && (shape.kind !== "complex" || shape.text)) {
      const text = scalar(textOf(element), shape.kind === "complex" ? (shape.text as Shape) : shape);
      return shape.kind === "complex" || members.length > 0 ? object([...members, ["$value", text]]) : text;
    }

    const groups = new Map<string, Element[]>();
    for (const child of children) {
      const name = child.localName ?? "";
      if (!groups.get(name)?.push(child)) groups.set(name, [child]);
    }
    for (const [name, group] of groups) {
      const field = shape.kind === "complex" ? shape.fields.find((candidate) => candidate.name === name) : undefined;
      const fieldShape = field?.shape() ?? ANY;
      const values = group.map((child) => this.value(child, fieldShape)).join(",");
      members.push([name, field?.repeated || group.length > 1 ? `[${values}]` : values]);
    }
    return object(members);
  }

  private dereference(element: Element): Element {
    const id = element.getAttributeNS(ENCODING_12, "ref") ?? /^#(.*)/.exec(element.getAttribute("href") ?? "")?.[1];
    if (!id) return element;
    const idOf = (node: Element): string => node.getAttributeNS(ENCODING_12, "id") ?? node.getAttribute("id") ?? "";
    this.targets ??= new Map(subtree(this.reply.body).flatMap((node) => (idOf(node) ? [[idOf(node), node]] : [])));
    return this.targets.get(id) ?? element;
  }
}

function object(members: [string, string][]): string {
  return `{${members.map(([name, json]) => `${JSON.stringify(name)}:${json}`).join(",")}}`;
}

/** A value that does not fit its type stays a string, so that nothing is lost. */
function scalar(text: string, shape: Shape): string {
  const type = shape.kind === "simple" ? sqlTypeOf(shape.type) : "text";
  if (type === "text") return JSON.stringify(text);
  const bare = text.trim();
  if (bare === "" && type !== "bytea") return "null";
  if (type === "boolean" && /^(true|false|1|0)$/.test(bare)) return String(bare === "true" || bare === "1");
  const number = NUMBERS.has(type) && /^(?=[+-]?\.?\d)(?:\+|(-))?(\d*)(?:\.(\d*))?([eE][+-]?\d{1,4})?$/.exec(bare);
  if (!number) return JSON.stringify(bare);
  const [, sign = "", whole = "", fraction, exponent = ""] = number;
  return `${sign}${whole.replace(/^0+/, "") || "0"}${fraction ? `.${fraction}` : ""}${exponent}`;
}
