import { scan } from "../../formats/xml/scan.js";
import { childElements, childNamed, type Element, resolvePrefix, TreeBuilder } from "../../formats/xml/tree.js";
import type { Snapshot, WsdlOperation } from "./snapshot.js";

/** As much of an XML Schema type as is needed to order, type and group values. It validates nothing. */
export type Shape =
  | { kind: "simple"; type: string }
  | { kind: "array"; item(): Shape }
  | { kind: "complex"; fields: Field[]; text?: Shape | undefined; hasAttributes: boolean; open: boolean }
  | { kind: "any" };

export interface Field {
  name: string;
  repeated: boolean;
  optional: boolean;
  /** A function, because types may be recursive. */
  shape(): Shape;
}

export interface Signature {
  input: Shape;
  /** Undefined for a one-way operation. */
  output: Shape | undefined;
}

const ANY: Shape = { kind: "any" };
const BUILT_IN = /XMLSchema$|\/soap\/encoding\/$|\/soap-encoding$/;
const GROUPS = new Set<string | null>(["sequence", "choice", "all"]);
const MOST_DERIVATIONS = 50;

/** The types of a WSDL's operations. */
export class Shapes {
  /** By "kind {namespace}name", and by "kind name" for WSDLs whose namespaces do not add up. */
  private readonly named = new Map<string, Element>();
  private readonly known = new Map<Element, Shape>();

  static async of({ documents }: Snapshot): Promise<Shapes> {
    const shapes = new Shapes();
    for (const { text } of documents) {
      const tree = new TreeBuilder();
      await scan(
        text,
        { open: (tag, span) => tree.open(tag, span), close: (span) => tree.close(span) },
        { maxDepth: 500, allowDoctype: true },
      );
      const root = tree.document.documentElement as Element;
      for (const container of [root, ...childElements(childNamed(root, "types"))]) shapes.index(container);
    }
    return shapes;
  }

  signature({ name, portType, rpc }: WsdlOperation): Signature {
    const operation = childElements(this.named.get(`portType ${portType}`)).find(
      (child) => child.getAttribute("name") === name,
    );
    const side = (direction: string): Shape | undefined => {
      const reference = childNamed(operation, direction);
      if (!reference) return undefined;
      const parts = childElements(this.find("message", reference, "message")).filter(
        (part) => part.localName === "part",
      );
      // A document's further parts are header blocks.
      if (!rpc) return parts[0] ? this.declared(parts[0]) : ANY;
      const fields = parts.map((part) => this.field(part, { repeated: false, optional: false }));
      return { kind: "complex", fields, hasAttributes: false, open: false };
    };
    return { input: side("input") ?? ANY, output: side("output") };
  }

  /** The type that an instance names with xsi:type, if the WSDL knows it. */
  typeNamed(instance: Element, qname: string): Shape {
    return this.type(instance, qname, 0);
  }

  private index(container: Element): void {
    for (const child of childElements(container)) {
      const kind = child.localName?.endsWith("Type") && child.localName !== "portType" ? "type" : child.localName;
      const name = child.getAttribute("name");
      if (!name) continue;
      this.named.set(`${kind} {${container.getAttribute("targetNamespace") ?? ""}}${name}`, child);
      if (!this.named.has(`${kind} ${name}`)) this.named.set(`${kind} ${name}`, child);
    }
  }

  private find(kind: string, from: Element, attribute: string): Element | undefined {
    return this.lookUp(kind, resolve(from, from.getAttribute(attribute) ?? ""));
  }

  private lookUp(kind: string, { namespace, name }: { namespace: string; name: string }): Element | undefined {
    return this.named.get(`${kind} {${namespace}}${name}`) ?? this.named.get(`${kind} ${name}`);
  }

  /** The shape of an element declaration or a message part. */
  private declared(declaration: Element): Shape {
    const target =
      this.find("element", declaration, declaration.hasAttribute("ref") ? "ref" : "element") ?? declaration;
    const type = target.getAttribute("type");
    if (type) return this.type(target, type, 0);
    const inline = childNamed(target, "complexType") ?? childNamed(target, "simpleType");
    return inline ? this.definition(inline, 0) : ANY;
  }

  private type(from: Element, qname: string, depth: number): Shape {
    const resolved = resolve(from, qname);
    if (BUILT_IN.test(resolved.namespace)) {
      if (resolved.name === "Array") return { kind: "array", item: () => ANY };
      return ["anyType", "Struct"].includes(resolved.name) ? ANY : { kind: "simple", type: resolved.name };
    }
    const definition = this.lookUp("type", resolved);
    return definition && depth < MOST_DERIVATIONS ? this.definition(definition, depth + 1) : ANY;
  }

  private definition(type: Element, depth: number): Shape {
    const shape = this.known.get(type) ?? this.build(type, depth);
    this.known.set(type, shape);
    return shape;
  }

  private build(type: Element, depth: number): Shape {
    const content = childNamed(type, "complexContent") ?? childNamed(type, "simpleContent") ?? type;
    const derivation = childNamed(content, "extension") ?? childNamed(content, "restriction");
    const baseName = derivation?.getAttribute("base");
    const base = derivation && baseName ? this.type(derivation, baseName, depth) : undefined;
    if (type.localName === "simpleType") return base?.kind === "simple" ? base : { kind: "simple", type: "string" };

    const body = derivation ?? type;
    const attributes = childElements(body).filter(({ localName }) => /attribute/i.test(localName ?? ""));
    const inherited = base?.kind === "complex" && derivation?.localName === "extension" ? base : undefined;
    const shape: Shape = {
      kind: "complex",
      fields: [...(inherited?.fields ?? [])],
      text: base?.kind === "simple" ? base : base?.kind === "complex" ? base.text : undefined,
      hasAttributes: attributes.length > 0 || (base?.kind === "complex" && base.hasAttributes),
      open: inherited?.open ?? false,
    };
    this.collect(body, shape, { repeated: false, optional: false }, 0);
    if (base?.kind !== "array") return shape.text && !shape.hasAttributes ? shape.text : shape;

    const holder = attributes.find((attribute) =>
      attribute.hasAttributeNS("http://schemas.xmlsoap.org/wsdl/", "arrayType"),
    );
    const itemType = holder?.getAttributeNS("http://schemas.xmlsoap.org/wsdl/", "arrayType")?.replace(/\[.*/, "");
    return {
      kind: "array",
      item: () => (holder && itemType ? this.type(holder, itemType, 0) : (shape.fields[0]?.shape() ?? ANY)),
    };
  }

  private collect(
    parent: Element,
    into: Shape & { kind: "complex" },
    outer: Omit<Field, "name" | "shape">,
    depth: number,
  ): void {
    for (const child of childElements(parent)) {
      const occurs = {
        repeated: outer.repeated || !["0", "1"].includes(child.getAttribute("maxOccurs") || "1"),
        optional: outer.optional || parent.localName === "choice" || child.getAttribute("minOccurs") === "0",
      };
      const group =
        child.localName === "group"
          ? this.find("group", child, "ref")
          : GROUPS.has(child.localName)
            ? child
            : undefined;
      if (group && depth < MOST_DERIVATIONS) this.collect(group, into, occurs, depth + 1);
      else if (child.localName === "any") into.open = true;
      else if (child.localName === "element") {
        const field = this.field(child, occurs);
        if (!into.fields.some(({ name }) => name === field.name)) into.fields.push(field);
      }
    }
  }

  private field(declaration: Element, occurs: Omit<Field, "name" | "shape">): Field {
    const name = declaration.getAttribute("name") || resolve(declaration, declaration.getAttribute("ref") ?? "").name;
    return { name, ...occurs, shape: () => this.declared(declaration) };
  }
}

function resolve(from: Element, qname: string): { namespace: string; name: string } {
  const colon = qname.indexOf(":");
  return {
    namespace: resolvePrefix(from, qname.slice(0, Math.max(colon, 0)).trim()) ?? "",
    name: qname.slice(colon + 1).trim(),
  };
}

const SQL_TYPES: [RegExp, string][] = [
  [/^(int|short|byte|unsignedShort|unsignedByte)$/, "integer"],
  [/^(long|unsignedInt)$/, "bigint"],
  [/^(decimal|unsignedLong|integer|\w+Integer)$/, "numeric"],
  [/^(float|double)$/, "double precision"],
  [/^boolean$/, "boolean"],
  [/^dateTime$/, "timestamptz"],
  [/^date$/, "date"],
  [/^base64(Binary)?$/, "bytea"],
];

/** The SQL type that holds every value of a simple type. */
export function sqlTypeOf(type: string): string {
  return SQL_TYPES.find(([pattern]) => pattern.test(type))?.[1] ?? "text";
}
