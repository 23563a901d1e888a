import { XSI } from "../../../formats/soap/names.js";
import type { NewElement } from "../../../formats/xml/write.js";
import { arrayOf } from "../../../upstream/wsdl/model/built-in.js";
import {
  ANY,
  type ArrayType,
  type ComplexType,
  type Declaration,
  type QName,
  sameName,
  type Type,
  XSD,
} from "../../../upstream/wsdl/model/types.js";
import { attributesKeyOf, BESIDE_NAMESAKE, isObject, type JsonObject } from "../json-in.js";
import { arrange, type Placed } from "./arrange.js";
import { arrayAttributes, itemsOf } from "./arrays.js";
import { readAttributes, subtypesHint, typeNamedBy, writeAttributes } from "./attributes.js";
import { TEXT } from "./children.js";
import { below, type Place, refusal, unknownKey } from "./place.js";
import { plainText, simpleValue } from "./values.js";
import { anythingIn, elementFor, openContent } from "./wildcards.js";

type Content = Pick<NewElement, "attributes" | "children">;

const XSI_TYPE: QName = { namespace: XSI, name: "type" };
const NIL = { name: { namespace: XSI, name: "nil" }, value: "true" };

/** The element that a JSON value stands for. Throws UserError. */
export function elementFrom(value: unknown, declaration: Declaration, outer: Place): NewElement {
  const { name } = declaration;
  const declared = declaration.type();
  // Most values are this plain, and a long list of them should not pay for the rest.
  if (declared.kind === "simple" && typeof value !== "object") {
    const attributes = outer.encoding && declared.name ? [{ name: XSI_TYPE, value: declared.name }] : [];
    return { name, attributes, children: [simpleValue(value, declared, outer, declaration)] };
  }
  const object = isObject(value) ? value : {};
  // The declared type does not know the children of its subtypes, or those of a wildcard.
  const attributesKey = BESIDE_NAMESAKE in object ? BESIDE_NAMESAKE : attributesKeyOf(declared);
  const { [attributesKey]: givenAttributes, ...members } = object;
  const given = readAttributes(givenAttributes, outer);
  const { place } = given;
  const type =
    given.type === undefined ? impliedType(value, declared, place) : typeNamedBy(given.type, declared, place);

  const nil = value === null || given.nil;
  const attributes = writeAttributes({ ...given, nil }, type);
  const typeName = given.type === undefined ? place.encoding && encodedName(value, type, place.encoding) : type.name;
  if (typeName) attributes.push({ name: XSI_TYPE, value: typeName });
  const element: NewElement = { name, attributes, children: [], prefixes: given.declared };

  if (nil) {
    // SOAP 1.1, section 5.1: any encoded value may be null.
    if (place.validate && !declaration.nillable && !place.encoding) throw refusal(place, "cannot be null");
    attributes.push(NIL);
    return element;
  }
  const content = contentFrom(isObject(value) ? members : value, { ...declaration, type: () => type }, place);
  element.children = content.children;
  attributes.push(...content.attributes.filter((own) => !attributes.some((other) => sameName(other.name, own.name))));
  return element;
}

/** The children of an element whose type is a structure. */
function childrenFrom(members: JsonObject, type: ComplexType, place: Place): NewElement["children"] {
  return arrange(members, type, place, childFrom);
}

function childFrom(child: Placed): NewElement | string {
  const { key, value, place, particle } = child;
  if (key === TEXT) return plainText(value, place);
  return elementFrom(
    value,
    particle?.kind === "element" ? particle : elementFor(child, particle ?? anythingIn("")),
    place,
  );
}

function impliedType(value: unknown, declared: Type, { encoding }: Place): Type {
  return declared.kind === "any" && encoding && Array.isArray(value) ? arrayOf(() => ANY) : declared;
}

/** Encoded values carry their types, since many providers that take them have no schema to go by. */
function encodedName(value: unknown, type: Type, encoding: string): QName | undefined {
  // Under its own type's name, SOAP::Lite would make an object of an array.
  if (type.kind === "array") return { namespace: encoding, name: "Array" };
  if (type.kind === "any" && typeof value === "boolean") return { namespace: XSD, name: "boolean" };
  return type.name;
}

function contentFrom(value: unknown, declaration: Declaration, place: Place): Content {
  const type = declaration.type();
  if (type.kind === "array") return arrayFrom(value, type, place);
  const isList = type.kind === "simple" && type.listOf;
  if (Array.isArray(value) && !isList) throw refusal(place, "takes one value, not a list");
  if (type.kind === "complex" && type.abstract && place.validate) {
    throw refusal(place, `has an abstract type, so it needs an xsi:type in "attributes"; ${subtypesHint(type, place)}`);
  }
  const hasText = type.kind !== "complex" || !!type.text || type.mixed || !!type.missing;
  if (!isObject(value) && !hasText) throw refusal(place, "must be an object");

  const { [TEXT]: text, ...members } = isObject(value) ? value : { [TEXT]: value };
  const [firstKey] = Object.keys(members);
  if (type.kind === "simple" || (type.kind === "complex" && type.text)) {
    if (firstKey !== undefined) throw refusal(place, `has no "${firstKey}"; it takes a simple value`);
    return { attributes: [], children: [simpleValue(text ?? "", type, place, declaration)] };
  }
  if (text !== undefined && text !== "" && !hasText && place.validate) throw unknownKey(place, "", TEXT, []);
  const leading = text === undefined || text === null ? [] : [plainText(text, place)];
  if (type.kind === "complex") return { attributes: [], children: [...leading, ...childrenFrom(members, type, place)] };

  if (firstKey === undefined) return { attributes: [], children: leading };
  // Encoded fields are told apart by name, so those of an unknown type can be written in any order.
  const needsSchema = place.validate && !place.encoding;
  if (type.missing && needsSchema) throw refusal(place, `cannot be given "${firstKey}": ${type.missing}`);
  const open = openContent(place.encoding ? "" : declaration.name.namespace);
  return { attributes: [], children: [...leading, ...childrenFrom(members, open, place)] };
}

/** An array is a list, or an object that has the list under the items' name. */
function arrayFrom(value: unknown, type: ArrayType, place: Place): Content {
  const [entry, second] = isObject(value) ? Object.entries(value) : [];
  if (!Array.isArray(value) && (!isObject(value) || (second && place.validate))) throw refusal(place, "must be a list");
  const list = isObject(value) ? Object.values(value).flat() : (value as unknown[]);
  const { items, sizes } = itemsOf(list, type, entry ? below(place, `.${entry[0]}`) : place);
  return {
    attributes: arrayAttributes(type, sizes, place.encoding),
    children: items.map((item) => elementFrom(item.value, type.item, item.place)),
  };
}
