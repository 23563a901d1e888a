import { isEncodingNamespace } from "./built-in.js";
import type { Component } from "./components.js";
import type { Schema } from "./schema.js";
import { structureOf } from "./structure.js";
import { type Declaration, elementOf, type QName, type Type } from "./types.js";

/** A part of a message, as the element that carries it. */
export interface Part extends Declaration {
  partName: string;
  encoded: boolean;
  /** Set if the WSDL lacks the part's element: which one, and why. */
  missing?: string | undefined;
}

/** One direction of an operation, as its binding lays it out. */
export interface Message {
  /** For rpc: the element around the parts. */
  wrapper: QName | undefined;
  encoded: boolean;
  /** The version of SOAP encoding, if the binding names one. */
  encodingStyle: string | undefined;
  parts: Part[];
  headers: Part[];
  /** The names of the parts that the binding sends as MIME attachments. */
  attachments: string[];
  /** Set if the WSDL lacks what the Body needs: which definition, and why. */
  missing: string | undefined;
}

export interface MessageSource {
  /** The `input` or `output` of the port type's operation. */
  abstract: Component;
  /** The same of the binding's. */
  bound: Component | undefined;
  /** For rpc: the wrapper's local name. */
  wrapperName: string | undefined;
}

export function messageOf({ abstract, bound, wrapperName }: MessageSource, schema: Schema): Message {
  const { components } = schema;
  const message = components.find("message", abstract.reference("message"));
  // With attachments, the Body and the headers are described inside the first MIME part.
  const mimeParts = bound?.child("multipartRelated")?.children("part") ?? [];
  const layout = mimeParts.find((part) => part.child("body")) ?? bound;
  const attached = mimeParts.flatMap((part) => part.children("content")).flatMap((one) => one.get("part") ?? []);
  const body = layout?.child("body");
  const encoded = body?.get("use") === "encoded";

  const inHeader = new Set<unknown>();
  const headers = (layout?.children("header") ?? []).flatMap((header) => {
    const parts = components.find("message", header.reference("message"))?.children("part");
    const part = parts?.find((candidate) => candidate.get("name") === header.get("part"));
    inHeader.add(part?.element);
    return part
      ? partOf(part, { namespace: header.get("namespace"), encoded: header.get("use") === "encoded" }, schema)
      : [];
  });

  const listed = body?.get("parts")?.split(/\s+/);
  const isElsewhere = (part: Component): boolean => inHeader.has(part.element) || attached.includes(part.name.name);
  const parts = (message?.children("part") ?? [])
    .filter((part) => (listed ? listed.includes(part.name.name) : !isElsewhere(part)))
    .map((part) => partOf(part, { encoded }, schema));
  // WS-I Basic Profile R1014 wants the wrapper qualified, also where the binding forgets to say how.
  const namespace = body?.get("namespace") ?? abstract.scope.namespace;
  return {
    wrapper: wrapperName === undefined ? undefined : { namespace, name: wrapperName },
    encoded,
    encodingStyle: body?.get("encodingStyle")?.split(/\s+/).find(isEncodingNamespace),
    parts,
    headers,
    attachments: [...new Set(attached)],
    missing: message
      ? parts.find(({ missing }) => missing)?.missing
      : components.describeMissing("message", abstract.reference("message")),
  };
}

function partOf(part: Component, use: { namespace?: string | undefined; encoded: boolean }, schema: Schema): Part {
  const common = { partName: part.name.name, encoded: use.encoded };
  const elementName = part.reference("element");
  if (elementName) {
    const declaration = schema.components.find("element", elementName);
    if (declaration) return { ...schema.global(declaration), ...common };
    // Some generators write `element` where they mean `type`.
    const type = schema.typeNamed(elementName);
    if (type) return { ...elementOf(elementName, () => type), ...common };
    const missing = schema.components.describeMissing("element", elementName);
    return { ...elementOf(elementName, () => ({ kind: "any", missing })), ...common, missing };
  }
  const typeName = part.reference("type");
  const type: Type = typeName ? schema.referredTo(typeName) : { kind: "any" };
  return { ...elementOf({ namespace: use.namespace ?? "", name: common.partName }, () => type), ...common };
}

/**
 * The part of a document whose content is the whole JSON value. Further parts stand among that content, by name.
 * Undefined where every part has its name in JSON: in rpc, and where the first has no room for the others.
 */
export function mainPartOf({ wrapper, parts }: Message): Part | undefined {
  const [first, ...further] = parts;
  if (wrapper || !first) return undefined;
  if (further.length === 0) return first;
  const type = first.type();
  const hasRoom = type.kind === "complex" && !further.some(({ partName }) => type.fields.has(partName));
  return hasRoom ? first : undefined;
}

/** A part's name in JSON. In an rpc reply, that is the name of its element. */
export function keyOf(part: Part, { wrapper }: Message, direction: "input" | "output"): string {
  return wrapper && direction === "output" ? part.key : part.partName;
}

/** The type of the message's JSON value. */
export function valueTypeOf(message: Message, direction: "input" | "output"): Type {
  const named = message.parts.map((part) => ({ ...part, key: keyOf(part, message, direction) }));
  const main = mainPartOf(message)?.type();
  if (!main) return structureOf(named);
  if (main.kind !== "complex" || named.length === 1) return main;
  return structureOf([main.content, ...named.slice(1).map((part) => ({ ...part, min: 0 }))], main);
}
