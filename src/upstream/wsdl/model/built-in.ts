import { ENCODING_11, ENCODING_12 } from "../../../formats/soap/names.js";
import { ANY, type ArrayType, elementOf, type QName, type SimpleType, sameName, type Type, XSD } from "./types.js";

const SCHEMA_NS = /^http:\/\/www\.w3\.org\/(1999|2000\/10|2001)\/XMLSchema$/;
const SIMPLE_TYPES = new Set(
  `anySimpleType string normalizedString token language Name NCName NMTOKEN NMTOKENS ID IDREF IDREFS ENTITY ENTITIES
  anyURI QName NOTATION boolean decimal float double integer nonPositiveInteger negativeInteger nonNegativeInteger
  positiveInteger long int short byte unsignedLong unsignedInt unsignedShort unsignedByte duration dateTime date time
  gYearMonth gYear gMonthDay gDay gMonth hexBinary base64Binary base64`.split(/\s+/),
);

export const STRING = simpleNamed({ namespace: XSD, name: "string" });
const BINARY = simpleNamed({ namespace: XSD, name: "base64Binary" });

export function isBuiltInNamespace(namespace: string): boolean {
  return SCHEMA_NS.test(namespace) || isEncodingNamespace(namespace);
}

export function isEncodingNamespace(namespace: string | null): boolean {
  return namespace === ENCODING_11 || namespace === ENCODING_12;
}

/** A type of XML Schema or of SOAP encoding, if there is one of that name. */
export function builtInType(name: QName): Type | undefined {
  if (!isBuiltInNamespace(name.namespace)) return undefined;
  // PHP's generators write these two in lower case.
  if (/^[Aa]rray$/.test(name.name)) return { ...arrayOf(() => ANY), name };
  if (/^(anyType|ur-type|[Ss]truct)$/.test(name.name)) return ANY;
  return SIMPLE_TYPES.has(name.name) ? simpleNamed(name) : undefined;
}

export function arrayOf(item: () => Type, dimensions = 1): ArrayType {
  return { kind: "array", item: elementOf({ namespace: "", name: "item" }, item, true), dimensions };
}

/** The array that an `arrayType` describes. `brackets` is what follows the item's type, such as "[]" or "[][2,3]". */
export function arrayDescribed(item: () => Type, brackets: string): ArrayType {
  const [innermost = 1, ...outer] = (brackets.match(/\[[^\]]*\]/g) ?? []).map((rank) => rank.split(",").length);
  // SOAP 1.1, section 5.2.3: an array of bytes is base64. Axis describes a list of those as "byte[][]".
  const isBinary = outer.length > 0 && innermost === 1 && sameName(item().name, { namespace: XSD, name: "byte" });
  const first = isBinary ? BINARY : arrayOf(item, innermost);
  return outer.reduce<Type>((inner, dimensions) => arrayOf(() => inner, dimensions), first) as ArrayType;
}

function simpleNamed(name: QName): SimpleType {
  return { kind: "simple", name, builtIn: name.name === "base64" ? "base64Binary" : name.name, facets: {} };
}
