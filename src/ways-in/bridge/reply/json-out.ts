import { UserError } from "../../../base/errors.js";
import { ENCODING_11 } from "../../../formats/soap/names.js";
import { childElements, type Element, TEXT, textOf, XML_NS } from "../../../formats/xml/tree.js";
import { keyOf, type Message, mainPartOf, type Part } from "../../../upstream/wsdl/model/messages.js";
import type { Schema } from "../../../upstream/wsdl/model/schema.js";
import {
  ANY,
  type ComplexType,
  type Declaration,
  derivesFrom,
  expanded,
  type Field,
  sameName,
  type Type,
} from "../../../upstream/wsdl/model/types.js";
import { attributesKeyOf, BESIDE_NAMESAKE } from "../json-in.js";
import { diffgramType, isRow } from "./data-set.js";
import { arrayJson, Implied, References, statedArray, typeIn } from "./encoding.js";
import { list, type Members, object, scalar, sqlTypeOf } from "./scalars.js";

const PLUMBING = /XMLSchema-instance$|soap\/(encoding|envelope)\/$|soap-(encoding|envelope)$/;
const RPC_12 = "http://www.w3.org/2003/05/soap-rpc";
const DEEPEST = 500;

/**
 * Writes a reply's result as JSON text, in the form that arguments have. The reader of the `soap` package is not used:
 * it rounds decimals and 64-bit integers, trims text, and parses any string that looks like XML.
 */
export class JsonWriter {
  private readonly references: References;
  private readonly open = new Set<Element>();
  private readonly implied = new Implied();
  /** The values that references have led to, as they were last read. */
  private readonly referred = new Map<Element, { declared: Type; json: string }>();
  /** Within a value that is being read again, as another type. */
  private isRepeating = false;

  /** `message` is undefined for a one-way operation. */
  constructor(
    private readonly body: Element,
    private readonly message: Message | undefined,
    private readonly schema: Schema,
  ) {
    this.references = new References(body);
  }

  result(): string {
    const { message } = this;
    // Values that are only referred to may stand before the result as well as after it.
    const roots = childElements(this.body).filter((child) => child.getAttributeNS(ENCODING_11, "root") !== "0");
    const [first] = roots;
    if (!first) return "null";
    if (message?.wrapper) {
      const accessors = childElements(this.references.follow(first));
      return object(
        this.parts(
          accessors.filter(({ namespaceURI }) => namespaceURI !== RPC_12),
          message.parts,
        ),
      );
    }
    if (!message || message.parts.length <= 1) return this.value(first, message?.parts[0]?.type() ?? ANY);

    const main = mainPartOf(message);
    if (!main) return object(this.parts(roots, message.parts));
    const further = object(this.parts(roots.slice(1), message.parts.slice(1)));
    const members = [this.value(first, main.type()), further].map((json) =>
      json.startsWith("{") ? json.slice(1, -1) : "",
    );
    return `{${members.filter((text) => text !== "").join(",")}}`;
  }

  private parts(elements: Element[], parts: Part[]): Members {
    const waiting = new Set(parts);
    const isOf = (part: Part, element: Element): boolean => [part.key, part.partName].includes(element.localName ?? "");
    const groups = new Map<string, string[]>();
    for (const element of elements) {
      let part = [...waiting].find((candidate) => isOf(candidate, element));
      // SOAP 1.1, section 7.1: the result comes first, and its name is not significant.
      const [result] = parts;
      if (!part && element === elements[0] && result && !elements.some((other) => isOf(result, other))) part = result;
      if (part) waiting.delete(part);
      const key = part ? keyOf(part, this.message as Message, "output") : (element.localName ?? "");
      add(groups, key, this.value(element, part?.type() ?? ANY));
    }
    return new Map([...groups].map(([key, values]) => [key, values.length > 1 ? list(values) : (values[0] as string)]));
  }

  private value(given: Element, declared: Type): string {
    const element = declares(declared, "href") ? given : this.references.follow(given);
    if (element === given) return this.read(element, declared);
    const earlier = this.referred.get(element);
    const { isRepeating } = this;
    this.isRepeating ||= !!earlier;
    const json = earlier && isSameType(earlier.declared, declared) ? earlier.json : this.read(element, declared);
    this.isRepeating = isRepeating;
    if (earlier) this.implied.add({ characters: json.length });
    this.referred.set(element, { declared, json });
    return json;
  }

  private read(element: Element, declared: Type): string {
    if (this.open.has(element) || this.open.size > DEEPEST) {
      throw new UserError("the reply's references form a cycle; use soapcache.call");
    }
    if (this.isRepeating) this.implied.add({ values: 1 });
    if (isNil(element)) return "null";
    this.open.add(element);
    const json = this.content(element, this.typeOf(element, declared), declared);
    this.open.delete(element);
    return json;
  }

  /** What the element says of its own type counts where it tells more than the schema does. */
  private typeOf(element: Element, declared: Type): Type {
    if (element.attributes.length === 0) return declared;
    if (declared.kind === "array" && declared.item.type().kind !== "any") return declared;
    const name = instanceAttribute(element, "type");
    const named = name ? typeIn(element, name, this.schema) : undefined;
    const array = statedArray(element, this.schema);
    if ((array || named?.kind === "array") && soleListOf(declared)) return declared;
    if (array) return named?.kind === "array" && named.item.type().kind !== "any" ? named : array;
    if (!named || named.kind === "any") return declared;
    // Providers with no schema guess a value's type from its look, and would make a number of a postcode.
    const isGuess = declared.kind === "simple" && named.kind === "simple" && declared.builtIn !== "anySimpleType";
    return isGuess ? declared : named;
  }

  private content(element: Element, type: Type, declared: Type): string {
    const children = childElements(element);
    if (type.kind === "array" && sqlTypeOf(declared) === "bytea") return this.bytes(children);
    const isText = children.length === 0 && textOf(element).trim() !== "";
    if (type.kind === "array" && !isText) {
      return arrayJson(
        element,
        children.map((child) => ({ element: child, json: this.value(child, type.item.type()) })),
        this.implied,
      );
    }
    if (type.kind === "simple" && children.length === 0) return scalar(textOf(element), type);

    const members: Members = new Map();
    const attributes = this.attributes(element, type, declared);
    if (attributes.size > 0) {
      const hasNamesake = children.some(({ localName }) => localName === "attributes");
      members.set(hasNamesake ? BESIDE_NAMESAKE : attributesKeyOf(type), object(attributes));
    }
    if (children.length === 0 && (type.kind !== "complex" || type.text)) {
      const text = scalar(textOf(element), type.kind === "complex" ? (type.text as Type) : type);
      return type.kind === "complex" || members.size > 0 ? object(members.set("$value", text)) : text;
    }
    const text = ownTextOf(element);
    if (text.trim() !== "") members.set("$value", JSON.stringify(text));
    const items = soleListOf(type);
    // SOAP 1.1, section 5.1: the names of an array's items are not significant.
    if (items && statedArray(element, this.schema)) {
      members.set(items.key, list(children.map((child) => this.value(child, items.type()))));
    } else this.addChildren(members, children, type.kind === "complex" ? type : undefined);
    return object(members);
  }

  /** Axis writes each item of a list of binary values as an array of bytes. */
  private bytes(items: Element[]): string {
    const values = items.map((item) => Number(textOf(this.references.follow(item))));
    return JSON.stringify(Buffer.from(values).toString("base64"));
  }

  private addChildren(members: Members, children: Element[], parent: ComplexType | undefined): void {
    const groups = new Map<string, Element[]>();
    for (const child of children) add(groups, child.localName ?? "", child);
    for (const [key, group] of groups) {
      const [first] = group as [Element];
      const diffgram = diffgramType(first, children);
      members.set(key, diffgram ? this.diffgram(first, diffgram) : this.namesakes(group, parent));
    }
    for (const [key, json] of parent ? emptyListsOf(parent) : []) if (!members.has(key)) members.set(key, json);
  }

  /** The children of one name. They are a list if the schema lets them repeat, however many there are. */
  private namesakes(group: Element[], parent: ComplexType | undefined): string {
    const [first] = group as [Element];
    const field = parent?.fields.get(first.localName ?? "");
    const declared = field?.max === 1 ? field.declarations[0].type() : ANY;
    if (declared.kind === "array" && group.some((child) => this.isBareItem(this.references.follow(child)))) {
      return list(group.map((child) => this.value(child, declared.item.type())));
    }
    const values = group.map((child) => this.value(child, this.typeOfChild(child, field, parent)));
    // Salesforce writes a record's Id as the declared field, and again under the wildcard that follows.
    const isRestated = field?.max === 1 && !!parent?.wildcards.length && new Set(values).size === 1;
    const isList = (group.length > 1 && !isRestated) || (field ? field.max > 1 : isRow(first));
    return isList ? list(values) : (values[0] as string);
  }

  /** Axis declares an array for a public field, and then writes its items with nothing around them. */
  private isBareItem(element: Element): boolean {
    if (isNil(element) || statedArray(element, this.schema)) return false;
    const name = instanceAttribute(element, "type");
    const kind = name ? typeIn(element, name, this.schema)?.kind : undefined;
    return kind === "simple" || kind === "complex" || ownTextOf(element).trim() !== "";
  }

  /** An empty DataSet leaves out even its own element. */
  private diffgram(element: Element, type: Type): string {
    const [dataSet] = type.kind === "complex" && childElements(element).length === 0 ? type.fields.values() : [];
    const tables = dataSet?.declarations[0].type();
    if (!dataSet || tables?.kind !== "complex") return this.value(element, type);
    return object(new Map([[dataSet.declarations[0].key, object(emptyListsOf(tables))]]));
  }

  private typeOfChild(child: Element, field: Field | undefined, parent: ComplexType | undefined): Type {
    const namespace = child.namespaceURI ?? "";
    if (field)
      return (field.declarations.find(({ name }) => name.namespace === namespace) ?? field.declarations[0]).type();
    if (!parent?.wildcards.length) return ANY;
    const type = this.schema.elementNamed({ namespace, name: child.localName ?? "" })?.type() ?? ANY;
    // Text where a structure is declared is a mere namesake.
    return type.kind === "complex" && !type.text && child.firstChild === child.lastChild && ownTextOf(child)
      ? ANY
      : type;
  }

  private attributes(element: Element, type: Type, declared: Type): Members {
    const members: Members = new Map();
    if (element.attributes.length === 0) return members;
    if (type !== declared && declared.kind === "complex" && type.name && derivesFrom(type, declared)) {
      const isPlain = this.schema.typesCalled(type.name.name).length === 1;
      members.set("xsi:type", JSON.stringify(isPlain ? type.name.name : expanded(type.name)));
    }
    const known = type.kind === "complex" ? type.attributes : [];
    for (const { namespaceURI, localName, name, value } of element.attributes) {
      const attribute = known.find((one) => one.name.name === localName && one.name.namespace === (namespaceURI ?? ""));
      const isPlumbing =
        PLUMBING.test(namespaceURI ?? "") || (!attribute && name === "id" && this.isForReferences(element));
      if (isPlumbing) continue;
      const key = attribute && namespaceURI !== XML_NS ? attribute.name.name : name;
      members.set(key, scalar(value, attribute?.type ?? ANY));
    }
    return members;
  }

  private isForReferences(element: Element): boolean {
    return !!this.message?.encoded || this.references.isTarget(element);
  }
}

/** A built-in type is made anew each time that it is named. */
function isSameType(a: Type, b: Type): boolean {
  return a === b || sameName(a.name, b.name);
}

function add<T>(groups: Map<string, T[]>, key: string, item: T): void {
  if (!groups.get(key)?.push(item)) groups.set(key, [item]);
}

/** What may repeat is a list, also when there is none of it. */
function emptyListsOf({ fields }: ComplexType): Members {
  const lists: Members = new Map();
  for (const [key, { max, declarations }] of fields) if (max > 1 && !declarations[0].substitute) lists.set(key, "[]");
  return lists;
}

/** The element of a type that holds one list and nothing else. Providers send such a type as an encoded array. */
function soleListOf(type: Type): Declaration | undefined {
  const [field] = type.kind === "complex" && type.fields.size === 1 ? type.fields.values() : [];
  return field && field.max > 1 ? field.declarations[0] : undefined;
}

function declares(type: Type, attribute: string): boolean {
  return type.kind === "complex" && type.attributes.some(({ name }) => name.name === attribute && !name.namespace);
}

function isNil(element: Element): boolean {
  return /^\s*(true|1)\s*$/.test(instanceAttribute(element, "nil") ?? instanceAttribute(element, "null") ?? "");
}

/** In any version of the `xsi` namespace. */
function instanceAttribute({ attributes }: Element, localName: string): string | undefined {
  for (const attribute of attributes) {
    if (attribute.localName === localName && attribute.namespaceURI?.endsWith("/XMLSchema-instance"))
      return attribute.value;
  }
  return undefined;
}

function ownTextOf(element: Element): string {
  let text = "";
  for (let node = element.firstChild; node; node = node.nextSibling) if (node.nodeType === TEXT) text += node.nodeValue;
  return text;
}
