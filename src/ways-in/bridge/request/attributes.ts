import { XSI } from "../../../formats/soap/names.js";
import { XML_NS } from "../../../formats/xml/tree.js";
import type { NewElement } from "../../../formats/xml/write.js";
import { builtInType } from "../../../upstream/wsdl/model/built-in.js";
import {
  ANY,
  type Attribute,
  derivesFrom,
  expanded,
  type QName,
  sameName,
  type Type,
  XSD,
} from "../../../upstream/wsdl/model/types.js";
import { isObject, type JsonObject } from "../json-in.js";
import {
  below,
  type GivenName,
  listOf,
  type Place,
  parseName,
  qualified,
  refusal,
  spend,
  unknownKey,
  XMLNS_NS,
} from "./place.js";
import { plainText, simpleValue } from "./values.js";
import { anythingIn } from "./wildcards.js";

/** An element's attributes as the arguments give them, with those that say how to write it set apart. */
export interface GivenAttributes {
  /** With the element's own `xmlns` attributes in scope. */
  place: Place;
  declared: Map<string, string> | undefined;
  type: string | undefined;
  nil: boolean;
  others: [GivenName, unknown][];
}

/** For copying one into an inner scope. */
const STEPS_PER_PREFIX = 5;
/** Attributes of SOAP and of XML Schema itself, which need no declaration. */
const PLUMBING = /^http:\/\/(schemas\.xmlsoap\.org\/soap\/|www\.w3\.org\/(2003\/05\/soap-|2001\/XMLSchema-instance))/;

export function readAttributes(given: unknown, outer: Place): GivenAttributes {
  const read: GivenAttributes = { place: outer, declared: undefined, type: undefined, nil: false, others: [] };
  if (given === undefined || given === null) return read;
  if (!isObject(given)) throw refusal(below(outer, ".attributes"), "must be an object");

  const declarations = declarationsIn(given, outer);
  if (declarations.size > 0) spend(outer, STEPS_PER_PREFIX * outer.prefixes.size);
  read.place = {
    ...outer,
    prefixes: declarations.size > 0 ? new Map([...outer.prefixes, ...declarations]) : outer.prefixes,
  };
  declarations.delete("");
  read.declared = declarations;

  for (const [key, value] of Object.entries(given)) {
    if (value === null || /^xmlns(:|$)/.test(key)) continue;
    const name = parseName(key, read.place);
    if (!name) throw refusal(outer, `cannot have an attribute "${key}"`);
    if (name.namespace === XSI && name.name === "type") read.type = plainText(value, outer).trim();
    else if (name.namespace === XSI && name.name === "nil") read.nil = /^(true|1)$/.test(String(value));
    else read.others.push([name, value]);
  }
  return read;
}

function declarationsIn(given: JsonObject, place: Place): Map<string, string> {
  const declarations = new Map<string, string>();
  for (const [key, value] of Object.entries(given)) {
    const [isDeclaration, prefix = ""] = /^xmlns(?::(.+))?$/.exec(key) ?? [];
    if (!isDeclaration || value === null) continue;
    const namespace = plainText(value, place).trim();
    const isPrefix = parseName(prefix, place)?.name === prefix && !/^xml(ns)?$/.test(prefix) && namespace !== "";
    const isReserved = namespace === XML_NS || namespace === XMLNS_NS;
    if ((prefix && !isPrefix) || isReserved) throw refusal(place, `cannot have that attribute "${key}"`);
    declarations.set(prefix, namespace);
  }
  return declarations;
}

/** The type that `xsi:type` names. A bare name, or one whose prefix leads nowhere, is looked for among the subtypes. */
export function typeNamedBy(text: string, declared: Type, place: Place): Type {
  const { schema, validate } = place;
  const given = parseName(text, place);
  if (!given) throw refusal(place, "has an xsi:type that is not a name");
  const { name, prefix } = given;
  const namespace = prefix ? given.namespace : (given.namespace ?? place.prefixes.get(""));
  const fits = (type: Type): boolean => declared.kind !== "complex" || derivesFrom(type, declared);

  const exact = namespace === undefined ? undefined : schema.typeNamed({ namespace, name });
  if (exact && (fits(exact) || !validate)) return exact;
  // A provider may know types that its WSDL leaves out. The caller has said exactly which is meant.
  const isSpeltOut = prefix ? place.prefixes.has(prefix) : given.namespace !== undefined;
  if (!exact && isSpeltOut) return unknownSubtype(declared, qualified(given, place));

  const candidates = [...schema.typesCalled(name), builtInType({ namespace: XSD, name }) ?? []].flat().filter(fits);
  const [found, rival] = candidates;
  if (found && rival?.name && rival.name.namespace !== XSD) {
    const names = candidates.flatMap((type) => (type.name ? expanded(type.name) : []));
    throw refusal(place, `has an xsi:type that could be any of ${listOf(names)}`);
  }
  if (found) return found;
  if (!validate) return unknownSubtype(declared, qualified(given, place, declared.name?.namespace));
  throw refusal(place, `cannot have the xsi:type "${text}"; ${subtypesHint(declared, place)}`);
}

export function subtypesHint(declared: Type, { schema }: Place): string {
  const concrete = [declared, ...schema.subtypesOf(declared)].filter(
    (type) => type.kind !== "complex" || !type.abstract,
  );
  const names = concrete.flatMap(({ name }) => name?.name ?? []);
  return declared.kind === "complex" && names.length > 0
    ? `it takes ${listOf(names)}`
    : "the WSDL has no such type for it";
}

/** It has the fields that are known, and then any others. */
function unknownSubtype(declared: Type, name: QName): Type {
  if (declared.kind !== "complex") return { ...declared, name };
  const { content, fields } = declared;
  const isQualified = [...fields.values()].some(({ declarations }) => declarations[0].name.namespace !== "");
  const rest = anythingIn(isQualified ? name.namespace : "");
  const particles = [...content.particles, rest];
  return {
    ...declared,
    name,
    abstract: false,
    anyAttribute: true,
    wildcards: [rest],
    content: { ...content, particles },
  };
}

export function writeAttributes({ others, place, nil }: GivenAttributes, type: Type): NewElement["attributes"] {
  const declared = type.kind === "complex" ? type.attributes : [];
  if (declared.length === 0 && others.length === 0) return [];
  spend(place, declared.length * (others.length + 1));
  const isOpen = type.kind === "any" || (type.kind === "complex" && (type.anyAttribute || !!type.missing));
  const written = new Map<string, NewElement["attributes"][number]>();

  for (const [given, value] of others) {
    const attribute = declarationOf(given, declared);
    const name = attribute?.name ?? qualified(given, place);
    if (!attribute && !isOpen && place.validate && !PLUMBING.test(name.namespace)) {
      throw unknownKey(
        place,
        "attribute ",
        name.name,
        declared.map((one) => one.name.name),
      );
    }
    const at = below(place, `.attributes.${name.name}`);
    const text = attribute ? simpleValue(value, attribute.type, at, { fixed: attribute.fixed }) : undefined;
    written.set(expanded(name), { name, value: text ?? undeclaredValue(name, value, at) });
  }
  for (const { name, type: own, required, fixed, default: usual } of declared) {
    if (written.has(expanded(name))) continue;
    // A default is spelt out, since few providers apply their schema to what they read. That of a QName is not:
    // its prefix means nothing outside the schema.
    if (!required && own.kind === "simple" && own.builtIn === "QName") continue;
    const value = required ? fixed : usual;
    if (value !== undefined && (required || !nil)) written.set(expanded(name), { name, value });
    else if (required && place.validate) throw refusal(place, `needs the attribute "${name.name}"`);
  }
  return [...written.values()];
}

function declarationOf({ name, namespace, prefix }: GivenName, declared: Attribute[]): Attribute | undefined {
  const exact = declared.find((attribute) => sameName(attribute.name, { name, namespace: namespace ?? "" }));
  if (exact || (namespace !== undefined && (!prefix || PLUMBING.test(namespace)))) return exact;
  return declared.find((attribute) => attribute.name.name === name);
}

/** An `arrayType` holds a prefix, which has to be declared in the message. */
function undeclaredValue(name: QName, value: unknown, place: Place): NewElement["attributes"][number]["value"] {
  const [, type = "", suffix] = /^([^[]+)(\[[\d,[\]]*)$/.exec(String(value)) ?? [];
  const itemType = name.name === "arrayType" ? parseName(type, place) : undefined;
  return itemType?.namespace ? { ...qualified(itemType, place), suffix } : simpleValue(value, ANY, place);
}
