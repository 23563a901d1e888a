import type { Value } from "../../../formats/xml/write.js";
import { STRING } from "../../../upstream/wsdl/model/built-in.js";
import type { SimpleType, Type } from "../../../upstream/wsdl/model/types.js";
import { expectedOf, isInteger, isSameValue } from "./lexical.js";
import { type Place, parseName, qualified, refusal, spend } from "./place.js";

interface Constraints {
  fixed?: string | undefined;
  default?: string | undefined;
}

/** A JSON scalar as the text of an element or an attribute. */
export function simpleValue(
  given: unknown,
  of: Type,
  place: Place,
  { fixed, default: usual }: Constraints = {},
): Value {
  const type = simpleTypeOf(of);
  const isList = type.listOf && Array.isArray(given);
  const raw = isList ? given.map((item) => plainText(item, place)).join(" ") : plainText(given, place);
  if (isList && place.validate && given.some((item) => !/^[^ \t\n\r]+$/.test(String(item)))) {
    throw refusal(place, "is sent with spaces between its items, so none can be empty or hold white space");
  }
  const text = inSchemaForm(raw, type);
  if (type.builtIn === "QName") return nameValue(text, place);
  // An empty element has its default.
  if (!place.validate || (text === "" && (fixed ?? usual) !== undefined)) return text;

  if (type.listOf) spend(place, text.length);
  const expected = expectedOf(text, type);
  if (expected) throw refusal(place, `must be ${expected}`);
  if (fixed !== undefined && !isSameValue(text, fixed, type)) throw refusal(place, `must be "${fixed}"`);
  return text;
}

export function plainText(given: unknown, place: Place): string {
  if (typeof given === "object") throw refusal(place, "must be a simple value");
  const text = String(given);
  if (/[^\t\n\r\x20-\uFFFD]/.test(text) || !text.isWellFormed()) {
    throw refusal(place, "holds a control character, which XML cannot carry");
  }
  return text;
}

function simpleTypeOf(type: Type): SimpleType {
  if (type.kind === "simple") return type;
  return (type.kind === "complex" && type.text) || STRING;
}

/** Where PostgreSQL spells a value otherwise than XML Schema does. */
function inSchemaForm(text: string, type: SimpleType): string {
  if (type.builtIn === "float" || type.builtIn === "double") return text.replace("Infinity", "INF");
  if (isInteger(type)) return text.replace(/^(-?\d+)\.0+$/, "$1");
  if (type.builtIn !== "dateTime") return text;
  return text.replace(/^(\d{4}-\d\d-\d\d) (?=\d\d:)/, "$1T").replace(/(?<=:\d\d(?:\.\d{1,9})?[+-]\d\d)$/, ":00");
}

function nameValue(text: string, place: Place): Value {
  const name = parseName(text.trim(), place);
  if (name && (name.namespace !== undefined || place.validate)) return qualified(name, place, place.prefixes.get(""));
  if (place.validate) throw refusal(place, "must be a name such as {namespace}name");
  return text;
}
