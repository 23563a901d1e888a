import { UserError } from "../../../base/errors.js";
import { ENCODING_11, ENCODING_12 } from "../../../formats/soap/names.js";
import { type Element, resolvePrefix, subtree } from "../../../formats/xml/tree.js";
import { arrayDescribed } from "../../../upstream/wsdl/model/built-in.js";
import type { Schema } from "../../../upstream/wsdl/model/schema.js";
import { ANY, type ArrayType, type Type } from "../../../upstream/wsdl/model/types.js";
import { list } from "./scalars.js";

// What SOAP encoding adds to a reply: references and arrays. SOAP 1.1, section 5, and SOAP 1.2 part 2, section 3.

/** By references and positions, a few bytes can stand for a result that would fill the memory. In characters. */
const MOST_IMPLIED = 32_000_000;
/** What it costs to read a value again, or to fill a gap, so that time is bounded too. */
const PER_VALUE = 100;

/** Counts what a result holds beyond what its reply spells out. Throws UserError. */
export class Implied {
  private size = 0;

  add({ values = 0, characters = 0 }: { values?: number; characters?: number }): void {
    this.size += values * PER_VALUE + characters;
    if (this.size <= MOST_IMPLIED) return;
    throw new UserError("the reply's references repeat too often, or its arrays are too sparse; use soapcache.call");
  }
}

/** The values that other elements of a Body refer to. */
export class References {
  private index: { targets: Map<string, Element>; referred: Set<string> } | undefined;

  constructor(private readonly body: Element) {}

  /** The element that this one stands for: itself, unless it is a reference. */
  follow(element: Element): Element {
    const id = referenceOf(element);
    return (id && this.indexed().targets.get(id)) || element;
  }

  isTarget(element: Element): boolean {
    const id = idOf(element);
    return !!id && this.indexed().referred.has(id);
  }

  private indexed(): NonNullable<References["index"]> {
    if (this.index) return this.index;
    const elements = subtree(this.body);
    // A reference may have an id too, and must not hide the value.
    const values = elements.filter((element) => idOf(element) && !referenceOf(element));
    this.index = {
      targets: new Map(values.map((element) => [idOf(element), element])),
      referred: new Set(elements.flatMap((element) => referenceOf(element) ?? [])),
    };
    return this.index;
  }
}

function idOf(element: Element): string {
  return element.getAttributeNS(ENCODING_12, "id") ?? element.getAttribute("id") ?? "";
}

function referenceOf(element: Element): string | undefined {
  if (element.attributes.length === 0) return undefined;
  // PHP writes the "#" in SOAP 1.2 too.
  return (
    element.getAttributeNS(ENCODING_12, "ref")?.replace(/^#/, "") ??
    /^#(.+)/.exec(element.getAttribute("href") ?? "")?.[1]
  );
}

/** The type that a name in the reply stands for, if the WSDL knows it. */
export function typeIn(element: Element, qname: string, schema: Schema): Type | undefined {
  const [, prefix = "", name = ""] = /^(?:([^:]*):)?(.*)$/s.exec(qname.trim()) ?? [];
  return schema.typeNamed({ namespace: resolvePrefix(element, prefix) ?? "", name }) ?? schema.typesCalled(name)[0];
}

/** The array that the element says it is, if it does. */
export function statedArray(element: Element, schema: Schema): ArrayType | undefined {
  const stated = element.getAttributeNS(ENCODING_11, "arrayType") ?? element.getAttributeNS(ENCODING_12, "itemType");
  if (stated === null && !element.hasAttributeNS(ENCODING_12, "arraySize")) return undefined;
  const [, name = "", brackets = ""] = /^([^[]*)(.{0,100})/s.exec(stated ?? "") ?? [];
  const item = typeIn(element, name, schema) ?? ANY;
  return arrayDescribed(() => item, brackets);
}

/** An array's items as JSON: at their stated positions, and in rows if it has several dimensions. */
export function arrayJson(array: Element, items: { element: Element; json: string }[], implied: Implied): string {
  const stated = array.getAttributeNS(ENCODING_12, "arraySize") ?? array.getAttributeNS(ENCODING_11, "arrayType") ?? "";
  const sizes = numbersIn(stated.slice(stated.lastIndexOf("[") + 1));
  const indexAt = (place: string | null): number | undefined =>
    place ? numbersIn(place).reduce((index, at, dimension) => index * (sizes[dimension] ?? 1) + at, 0) : undefined;

  const placed: (string | undefined)[] = [];
  let next = indexAt(array.getAttributeNS(ENCODING_11, "offset")) ?? 0;
  for (const { element, json } of items) {
    next = indexAt(element.getAttributeNS(ENCODING_11, "position")) ?? next;
    implied.add({ values: Math.max(next - placed.length, 0) });
    placed[next++] = json;
  }
  let values = Array.from(placed, (json) => json ?? "null");
  for (const size of sizes.slice(1).reverse()) values = inRows(values, Math.max(size, 1));
  return list(values);
}

function inRows(values: string[], size: number): string[] {
  return Array.from({ length: Math.ceil(values.length / size) }, (_none, row) =>
    list(values.slice(row * size, (row + 1) * size)),
  );
}

/** An unknown size, "*", counts as 0. */
function numbersIn(text: string): number[] {
  return (text.slice(0, 100).match(/\d+|\*/g) ?? []).map((number) => Number(number) || 0);
}
