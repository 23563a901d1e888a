import { ENCODING_11, ENCODING_12, ENVELOPE_NS, type SoapVersion } from "../../../formats/soap/names.js";
import type { NewElement } from "../../../formats/xml/write.js";
import { mainPartOf, type Part } from "../../../upstream/wsdl/model/messages.js";
import type { Operation } from "../../../upstream/wsdl/model/model.js";
import type { Schema } from "../../../upstream/wsdl/model/schema.js";
import { ANY, elementOf, expanded } from "../../../upstream/wsdl/model/types.js";
import { isObject, type JsonObject } from "../json-in.js";
import { elementFrom } from "./elements.js";
import { below, listOf, type Place, parseName, refusal, unknownKey } from "./place.js";

export interface Writing {
  operation: Operation;
  schema: Schema;
  validate: boolean;
}

export interface Content {
  /** The children of the Body. */
  body: NewElement[];
  blocks: NewElement[];
}

/** What a call gives, and the service's standing headers. */
export interface Given {
  args: unknown;
  headers: unknown;
  standing: JsonObject;
}

/** Throws UserError. */
export function contentFrom({ args, headers, standing }: Given, writing: Writing): Content {
  const { inBody, inHeader } = splitArguments(args, writing.operation);
  const own = headers === null || isObject(headers) ? { ...inHeader, ...headers } : headers;
  return { body: bodyFrom(inBody, writing), blocks: headersFrom(own, standing, writing) };
}

/** An rpc part that the binding puts in the Header is a parameter like the others, so it may stand among them. */
function splitArguments(args: unknown, { input }: Operation): { inBody: unknown; inHeader: JsonObject } {
  if (!input.wrapper || input.headers.length === 0 || !isObject(args)) return { inBody: args, inHeader: {} };
  const isAmong = (parts: Part[], key: string): boolean => parts.some(({ partName }) => partName === key);
  const isHeader = ([key]: [string, unknown]): boolean => isAmong(input.headers, key) && !isAmong(input.parts, key);
  const entries = Object.entries(args);
  return {
    inBody: Object.fromEntries(entries.filter((entry) => !isHeader(entry))),
    inHeader: Object.fromEntries(entries.filter(isHeader)),
  };
}

function bodyFrom(args: unknown, writing: Writing): NewElement[] {
  const { name, input, version } = writing.operation;
  const place = placeOf(name, input.encoded, writing);
  if (input.missing) throw refusal(place, `cannot be called: ${input.missing}`);
  const attachment = input.attachments.find((part) => isObject(args) && Object.hasOwn(args, part));
  if (attachment) throw refusal(place, `takes "${attachment}" as a MIME attachment, which SQL cannot send`);

  const elements = valuesOfParts(args, writing.operation, place).map(({ part, value, at }) =>
    elementFrom(value, part, at),
  );
  const children = input.wrapper ? [{ name: input.wrapper, attributes: [], children: elements }] : elements;
  return children.map((child) => withEncodingStyle(child, place, version));
}

/** A part that is not given is left out: no schema says that it is required. */
function valuesOfParts(args: unknown, { input }: Operation, place: Place): { part: Part; value: unknown; at: Place }[] {
  const { parts, wrapper } = input;
  const [first] = parts;
  const main = mainPartOf(input);
  const isAllForFirst = !wrapper && (!isObject(args) || parts.length === 1);
  if (first && isAllForFirst) return [{ part: first, value: args, at: place }];
  if (args !== null && !isObject(args)) throw refusal(place, "must be an object");

  const mainType = main?.type();
  const named = new Map<Part, { value: unknown; at: Place }>();
  const rest: [string, unknown][] = [];
  for (const [key, value] of Object.entries(args ?? {})) {
    const isOfMain = mainType?.kind === "complex" && mainType.fields.has(key);
    const part = isOfMain
      ? undefined
      : (parts.find(({ partName }) => partName === key) ?? parts.find((one) => one.key === key));
    const isLeftOut = value === null && main && !part?.nillable;
    if (!part) rest.push([key, value]);
    else if (!isLeftOut) named.set(part, { value, at: below(place, `.${key}`) });
  }
  const partNames = parts.map(({ partName }) => partName);
  if (main && !named.has(main)) named.set(main, { value: Object.fromEntries(rest), at: place });
  else if (rest[0]) throw unknownKey(place, "", rest[0][0], partNames);

  return parts.flatMap((part) => {
    const given = named.get(part);
    return given ? { part, ...given } : [];
  });
}

/**
 * The header blocks, in the binding's order. A call's own replace the standing ones of the same name. A block that the
 * operation does not declare is named as `{namespace}name`. Throws UserError.
 */
export function headersFrom(given: unknown, standing: JsonObject, writing: Writing): NewElement[] {
  const { name, input, version } = writing.operation;
  const own = placeOf("headers", false, writing);
  if (given !== null && !isObject(given)) throw refusal(own, "must be an object, by element name");

  const blocks = new Map<string, { part: Part; value: unknown; path: string }>();
  for (const [key, value] of Object.entries(standing)) {
    const part = headerNamed(key, input.headers, own);
    if (part) blocks.set(expanded(part.name), { part, value, path: `sql.soapHeaders.${key}` });
  }
  for (const [key, value] of Object.entries(given ?? {})) {
    const part = headerNamed(key, input.headers, own) ?? input.headers.find(({ partName }) => partName === key);
    if (!part) {
      const declared = input.headers.length > 0 ? listOf(input.headers.map((header) => header.key)) : "none";
      throw refusal(own, `has "${key}", but ${name} declares ${declared}; name any other as {namespace}${key}`);
    }
    if (value !== null) blocks.set(expanded(part.name), { part, value, path: `headers.${key}` });
  }

  const order = ({ part }: { part: Part }): number =>
    input.headers.includes(part) ? input.headers.indexOf(part) : input.headers.length;
  return [...blocks.values()]
    .sort((a, b) => order(a) - order(b))
    .map(({ part, value, path }) => {
      const place = placeOf(path, part.encoded, writing);
      if (part.missing) throw refusal(place, `cannot be sent: ${part.missing}`);
      return withEncodingStyle(elementFrom(value, part, place), place, version);
    });
}

function headerNamed(key: string, declared: Part[], place: Place): Part | undefined {
  const part = declared.find((header) => header.key === key || expanded(header.name) === key);
  const given = key.startsWith("{") ? parseName(key, place) : undefined;
  if (part || !given) return part;
  const name = { namespace: given.namespace ?? "", name: given.name };
  return { ...(place.schema.elementNamed(name) ?? elementOf(name, () => ANY)), partName: key, encoded: false };
}

function placeOf(path: string, encoded: boolean, { operation, schema, validate }: Writing): Place {
  const envelope = ENVELOPE_NS[operation.version];
  const encoding = operation.input.encodingStyle ?? (operation.version === "1.1" ? ENCODING_11 : ENCODING_12);
  const prefixes = new Map([["soap", envelope]]);
  return { path, depth: 0, schema, validate, encoding: encoded ? encoding : undefined, prefixes, work: { steps: 0 } };
}

/** SOAP 1.2 allows the attribute neither on the Envelope nor on the Body. */
function withEncodingStyle(element: NewElement, { encoding }: Place, version: SoapVersion): NewElement {
  if (encoding)
    element.attributes.push({ name: { namespace: ENVELOPE_NS[version], name: "encodingStyle" }, value: encoding });
  return element;
}
