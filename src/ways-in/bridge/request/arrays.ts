import { ENCODING_11, ENCODING_12 } from "../../../formats/soap/names.js";
import type { NewElement } from "../../../formats/xml/write.js";
import { type ArrayType, type QName, type Type, XSD } from "../../../upstream/wsdl/model/types.js";
import { below, type Place, refusal } from "./place.js";

// SOAP 1.1, section 5.4.2, and SOAP 1.2 part 2, section 3.1.6.

export interface Item {
  value: unknown;
  place: Place;
}

/** The items of an array of one or more dimensions, row by row, and its size in each. */
export function itemsOf(list: unknown[], { dimensions }: ArrayType, place: Place): { items: Item[]; sizes: number[] } {
  let items: Item[] = [{ value: list, place }];
  const sizes: number[] = [];
  while (sizes.length < dimensions) {
    const first = items[0]?.value;
    const size = Array.isArray(first) ? first.length : 0;
    sizes.push(size);
    items = items.flatMap((row) => {
      if (!Array.isArray(row.value)) throw refusal(row.place, "must be a list");
      if (row.value.length !== size) throw refusal(row.place, `must have ${size} items, as the first row has`);
      return row.value.map((value, index) => ({ value, place: below(row.place, `[${index}]`) }));
    });
  }
  return { items, sizes };
}

/** The attributes by which a provider knows an array from a structure. */
export function arrayAttributes(type: ArrayType, sizes: number[], encoding = ENCODING_11): NewElement["attributes"] {
  const named = (name: string): QName => ({ namespace: encoding, name });
  let item = type.item.type();
  if (encoding === ENCODING_12) {
    return [
      { name: named("itemType"), value: nameOf(item) },
      { name: named("arraySize"), value: sizes.join(" ") },
    ];
  }
  let ranks = "";
  for (; item.kind === "array" && !item.name; item = item.item.type())
    ranks = `[${",".repeat(item.dimensions - 1)}]${ranks}`;
  return [{ name: named("arrayType"), value: { ...nameOf(item), suffix: `${ranks}[${sizes.join(",")}]` } }];
}

function nameOf({ name }: Type): QName {
  return name ?? { namespace: XSD, name: "anyType" };
}
