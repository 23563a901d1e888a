import { structureOf } from "../../../upstream/wsdl/model/structure.js";
import {
  ANY,
  type ComplexType,
  type Declaration,
  elementOf,
  type Wildcard,
} from "../../../upstream/wsdl/model/types.js";
import { isObject } from "../json-in.js";
import type { Child } from "./children.js";
import { listOf, parseName, qualified, refusal, unknownKey } from "./place.js";
import { plainText } from "./values.js";

/** A wildcard that takes any children. Those given with no namespace get this one. */
export function anythingIn(usual: string): Wildcard {
  return { kind: "wildcard", min: 0, max: Number.POSITIVE_INFINITY, namespaces: { except: [] }, usual };
}

/** The content of `anyType`. */
export function openContent(namespace: string): ComplexType {
  return structureOf([anythingIn(namespace)], { mixed: true, anyAttribute: true });
}

/** The element that a key stands for under a wildcard: a global one if the schemas have it, or else one of any content. */
export function elementFor({ key, value, place }: Child, wildcard: Wildcard): Declaration {
  const { schema, prefixes } = place;
  const given = parseName(key, place);
  if (!given) throw unknownKey(place, "", key, []);
  const own = isObject(value) && isObject(value.attributes) ? value.attributes : {};
  const declaration = own[given.prefix ? `xmlns:${given.prefix}` : "xmlns"] ?? undefined;
  if (declaration !== undefined) given.namespace = plainText(declaration, place).trim();

  const usual = (): string => {
    if (takes(wildcard, wildcard.usual)) return wildcard.usual;
    const globals = schema.components.withLocalName("element", given.name).map(({ name }) => name.namespace);
    return globals.find((namespace) => takes(wildcard, namespace)) ?? wildcard.usual;
  };
  const name = qualified(given, place, prefixes.get("") ?? usual());
  if (place.validate && !takes(wildcard, name.namespace)) {
    const { namespaces } = wildcard;
    const which =
      "only" in namespaces ? `one of the namespaces ${listOf(namespaces.only)}` : "a namespace other than its parent's";
    throw refusal(place, `must be in ${which}; write its key as {namespace}${name.name}`);
  }
  // Under a bare name, a global element may be a mere namesake: a field "query" beside an operation "query".
  const global = schema.elementNamed(name);
  const isMeant = global && (given.namespace !== undefined || fitsByKeys(value, global));
  return isMeant ? global : elementOf(name, () => ANY, true);
}

function takes({ namespaces }: Wildcard, namespace: string): boolean {
  return "only" in namespaces ? namespaces.only.includes(namespace) : !namespaces.except.includes(namespace);
}

function fitsByKeys(value: unknown, element: Declaration): boolean {
  const type = element.type();
  if (type.kind !== "complex" || !isObject(value)) return false;
  return Object.keys(value).every((key) => type.fields.has(key) || /^(attributes$|\$)/.test(key));
}
