import { UserError } from "../../../base/errors.js";
import { nearest } from "../../../config/values.js";
import { XSI } from "../../../formats/soap/names.js";
import { XML_NS } from "../../../formats/xml/tree.js";
import { LOCAL_NAME } from "../../../formats/xml/write.js";
import type { Schema } from "../../../upstream/wsdl/model/schema.js";
import { type QName, XSD } from "../../../upstream/wsdl/model/types.js";

/** Where in a call's arguments a value stands, and what holds there. */
export interface Place {
  /** For errors. They never show a value, which may be a password. */
  path: string;
  depth: number;
  schema: Schema;
  /** Refuse what the schema cannot take. Without this, only what cannot be written is refused. */
  validate: boolean;
  /** The namespace of the SOAP encoding in use; undefined in a literal message. */
  encoding: string | undefined;
  /** The prefixes that the arguments have declared here and above. "" is for `xmlns` itself. */
  prefixes: ReadonlyMap<string, string>;
  /** Shared by all places of one Body, or of one header block. */
  work: { steps: number };
}

export const XMLNS_NS = "http://www.w3.org/2000/xmlns/";

const DEEPEST = 500;
/** Each value may be tried against every element of a wide type, so their number alone does not bound the time. */
const MOST_STEPS = 5_000_000;
const LONGEST_LIST = 20;
const NAME = new RegExp(`^(?:\\{([^\\s{}\\p{C}]*)\\}|(${LOCAL_NAME}):)?(${LOCAL_NAME})$`, "u");
const WELL_KNOWN = new Map(Object.entries({ xml: XML_NS, xsi: XSI, xsd: XSD, xs: XSD }));

export function below(place: Place, step: string): Place {
  if (place.depth >= DEEPEST) throw new UserError(`the arguments are nested deeper than ${DEEPEST} levels`);
  const { path, depth, schema, validate, encoding, prefixes, work } = place;
  return { path: path + step, depth: depth + 1, schema, validate, encoding, prefixes, work };
}

/** Throws UserError once the arguments have cost too much. */
export function spend({ work }: Place, steps: number): void {
  work.steps += steps;
  if (work.steps > MOST_STEPS)
    throw new UserError("the arguments take too long to fit to their schema; use soapcache.call");
}

export function refusal({ path }: Place, why: string): UserError {
  return new UserError(`${path} ${why}`);
}

/** For a key that is none of the known ones. */
export function unknownKey(place: Place, what: string, key: string, known: string[]): UserError {
  const hint = known.length > 0 ? `; did you mean "${nearest(key.slice(0, 200), known)}"?` : "";
  return refusal(place, `has no ${what}"${key}"${hint}`);
}

export function listOf(names: readonly string[]): string {
  const more = names.length > LONGEST_LIST ? ` and ${names.length - LONGEST_LIST} more` : "";
  return (
    names
      .slice(0, LONGEST_LIST)
      .map((name) => `"${name}"`)
      .join(", ") + more
  );
}

export interface GivenName {
  name: string;
  prefix: string | undefined;
  /** Undefined if none was given, or the prefix is unknown. */
  namespace: string | undefined;
}

/** Reads `name`, `{namespace}name` or `prefix:name`. A prefix is the arguments' own, or else the WSDL's. */
export function parseName(text: string, { prefixes, schema }: Place): GivenName | undefined {
  const [, namespace, prefix, name] = NAME.exec(text) ?? [];
  if (!name || name === "xmlns" || namespace === XMLNS_NS) return undefined;
  if (!prefix) return { name, prefix, namespace };
  return {
    name,
    prefix,
    namespace: prefixes.get(prefix) ?? WELL_KNOWN.get(prefix) ?? schema.components.prefixes.get(prefix),
  };
}

export function qualified({ name, prefix, namespace }: GivenName, place: Place, otherwise = ""): QName {
  if (prefix && namespace === undefined) {
    throw refusal(place, `uses the prefix "${prefix}", which is not declared; write {namespace}${name}`);
  }
  return { namespace: namespace ?? otherwise, name };
}
