import { mainPartOf, valueTypeOf } from "../../upstream/wsdl/model/messages.js";
import type { Operation } from "../../upstream/wsdl/model/model.js";
import type { ComplexType, Field, Type } from "../../upstream/wsdl/model/types.js";
import { sqlTypeOf } from "./reply/scalars.js";

/** A parameter or a result of a typed function. */
export interface Column {
  name: string;
  type: string;
  optional: boolean;
  nillable: boolean;
  /** Where its value stands in the JSON. */
  path: string[];
}

/** PostgreSQL takes 100 parameters, and jsonb_build_object 50 pairs. */
const MOST_COLUMNS = 45;
const MOST_WRAPPERS = 5;
const LONGEST_NAME_BYTES = 54;

export function inputColumnsOf({ input }: Operation): Column[] {
  // An abstract type's own fields are not enough to send: it needs its xsi:type.
  const isSpread = (type: Type): type is ComplexType => isPlainStructure(type) && !type.abstract;
  const type = valueTypeOf(input, "input");
  if (isSpread(type)) return columnsOf(type, isSpread, ["parallelism"]);
  return [{ ...whole("args", type), nillable: !!mainPartOf(input)?.nillable && type.kind === "simple" }];
}

export function outputColumnsOf({ output }: Operation): Column[] {
  const type = output && valueTypeOf(output, "output");
  if (type && !isPlainStructure(type)) return [whole("result", type)];
  const columns = type ? columnsOf(type, isPlainStructure, ["ordinal", "outcome", "fault"]) : [];
  return columns.length > 0 ? columns : [whole("result", { kind: "any" })];
}

function whole(name: string, type: Type): Column {
  return { name, type: sqlTypeOf(type), optional: false, nillable: false, path: [] };
}

function isPlainStructure(type: Type): type is ComplexType {
  if (type.kind !== "complex") return false;
  const hasAttributes = type.attributes.length > 0 || type.anyAttribute;
  return !hasAttributes && !type.text && type.wildcards.length === 0 && type.fields.size <= MOST_COLUMNS;
}

/** One column for each field, after any wrappers that hold just one structure. */
function columnsOf(outer: ComplexType, isSpread: (type: Type) => type is ComplexType, reserved: string[]): Column[] {
  let fields = [...outer.fields];
  const path: string[] = [];
  while (fields.length === 1 && path.length < MOST_WRAPPERS) {
    const [[key, { max, declarations }]] = fields as [[string, Field]];
    const inner = declarations[0].type();
    if (max > 1 || !isSpread(inner) || inner.fields.size === 0) break;
    path.push(key);
    fields = [...inner.fields];
  }
  // Substitutes come last, so that the other columns keep their positions when a schema gains one.
  const isSubstitute = ([, { declarations }]: [string, Field]): number => Number(!!declarations[0].substitute);
  const taken = new Set(reserved);
  return fields
    .sort((a, b) => isSubstitute(a) - isSubstitute(b))
    .map(([key, { min, max, declarations }]) => ({
      name: uniqueName(key, taken),
      type: max > 1 ? "jsonb" : sqlTypeOf(declarations[0].type()),
      optional: min === 0,
      nillable: declarations[0].nillable,
      path: [...path, key],
    }));
}

/** GetHTTPStatus becomes get_http_status, cut to PostgreSQL's length and numbered if taken. */
export function uniqueName(given: string, taken: Set<string>): string {
  let base = given
    .replace(/(?<=[\p{Ll}\d])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})/gu, "_")
    .toLowerCase()
    .replace(/[.-]/g, "_");
  while (Buffer.byteLength(base) > LONGEST_NAME_BYTES) base = [...base].slice(0, -1).join("");
  let name = base;
  for (let number = 2; taken.has(name) || taken.has(`${name}_many`); number++) name = `${base}_${number}`;
  taken.add(name);
  return name;
}
