import { arrayDescribed, arrayOf, builtInType, isBuiltInNamespace, STRING } from "./built-in.js";
import type { Component, Components, Kind } from "./components.js";
import { structureOf, withOverrides } from "./structure.js";
import {
  ANY,
  type ArrayType,
  type Attribute,
  type ComplexType,
  type Declaration,
  derivesFrom,
  elementOf,
  expanded,
  type Occurs,
  ONCE,
  type Particle,
  type QName,
  type SimpleType,
  sameName,
  type Type,
  type Wildcard,
} from "./types.js";

/** What is gathered while one complex type is read. */
interface Gathered {
  attributes: Map<string, Attribute>;
  anyAttribute: boolean;
  missing: string | undefined;
  /** The named groups that are being expanded, so that one that holds itself ends. */
  open: Set<Component>;
  /** How many declarations and groups have been met. */
  size: number;
}

/** Groups that each use the next twice make a few lines stand for millions of elements. */
const LARGEST_TYPE = 10_000;
const LONGEST_DERIVATION = 100;
const TOO_LARGE = `its type has over ${LARGEST_TYPE} declarations, or ${LONGEST_DERIVATION} base types`;

/** The types and elements of a set of schemas. Each is built when it is first needed. */
export class Schema {
  /** By namespace too, since a schema with none of its own may be included in several. */
  private readonly types = new Map<string, Map<object, Type>>();
  private substitutes: Map<Component, Component[]> | undefined;
  private readonly subtypes = new WeakMap<Type, Type[]>();
  /** How many types are being built, each for the one before. */
  private building = 0;

  constructor(readonly components: Components) {}

  /** The type of exactly this name, if there is one. */
  typeNamed(name: QName): Type | undefined {
    const definition = this.components.exactly("type", name);
    return builtInType(name) ?? (definition && this.definedBy(definition));
  }

  typesCalled(localName: string): Type[] {
    return this.components.withLocalName("type", localName).map((definition) => this.definedBy(definition));
  }

  subtypesOf(type: Type): Type[] {
    const known = this.subtypes.get(type);
    if (known) return known;
    const all = this.components.all("type").map((definition) => this.definedBy(definition));
    const subtypes = all.filter((other) => other !== type && derivesFrom(other, type));
    this.subtypes.set(type, subtypes);
    return subtypes;
  }

  /** The global element of exactly this name, if there is one. */
  elementNamed(name: QName): Declaration | undefined {
    const declaration = this.components.exactly("element", name);
    return declaration && this.global(declaration);
  }

  global(declaration: Component): Declaration {
    return this.element(declaration, declaration.name);
  }

  /** The type that a name in a schema or a WSDL refers to. */
  referredTo(name: QName): Type {
    const known = builtInType(name);
    if (known) return known;
    const definition = this.components.find("type", name);
    if (definition) return this.definedBy(definition);
    if (isBuiltInNamespace(name.namespace)) return { ...STRING, name };
    // A type that no import could have defined either is simply open.
    if (!this.components.hasUnreadImports()) return { kind: "any", name };
    return { kind: "any", name, missing: this.components.describeMissing("type", name) };
  }

  private element(declaration: Component, name: QName): Declaration {
    let type: Type | undefined;
    return {
      ...elementOf(name, () => (type ??= this.typeOf(declaration)), declaration.is("nillable")),
      ...valueConstraintsOf(declaration),
    };
  }

  /** Of an element or attribute declaration. A substitute that names no type has that of its head. */
  private typeOf(declaration: Component, seen = new Set<Component>()): Type {
    const name = declaration.reference("type");
    if (name) return this.referredTo(name);
    const inline = declaration.child("complexType", "simpleType");
    if (inline) return this.definedBy(inline);
    const head = this.components.find("element", declaration.reference("substitutionGroup"));
    return head && !seen.has(head) ? this.typeOf(head, seen.add(head)) : ANY;
  }

  private definedBy(definition: Component): Type {
    const { element, scope } = definition;
    const types = this.types.get(scope.namespace) ?? new Map<object, Type>();
    this.types.set(scope.namespace, types);
    const known = types.get(element);
    if (known) return known;
    if (this.building > LONGEST_DERIVATION) return { kind: "any", missing: TOO_LARGE };
    // What a type that derives from itself finds.
    types.set(element, ANY);
    this.building++;
    const built = definition.tag === "simpleType" ? this.simple(definition) : this.complex(definition);
    this.building--;
    const type = { ...built, name: definition.get("name") ? definition.name : undefined };
    types.set(element, type);
    return type;
  }

  private baseOf(derivation: Component | undefined): Type | undefined {
    const name = derivation?.reference("base");
    if (!derivation || !name) return undefined;
    const { original } = derivation.scope;
    return original && sameName(original.name, name) ? this.definedBy(original) : this.referredTo(name);
  }

  private simple(definition: Component): SimpleType {
    const derivation = definition.child("restriction", "list", "union");
    if (!derivation) return STRING;
    const inline = derivation.children("simpleType").map((child) => this.simple(child));
    const names = (derivation.get("itemType") ?? derivation.get("memberTypes"))?.match(/\S+/g) ?? [];
    const members = [...names.map((name) => asSimple(this.referredTo(derivation.resolve(name)))), ...inline];
    if (derivation.tag === "list") return { ...STRING, listOf: members[0] ?? STRING };
    if (derivation.tag === "union") return { ...STRING, unionOf: members };
    return restricted(asSimple(this.baseOf(derivation) ?? inline[0]), derivation);
  }

  private complex(definition: Component): Type {
    const content = definition.child("complexContent", "simpleContent") ?? definition;
    const derivation = content.child("extension", "restriction");
    const base = this.baseOf(derivation);
    const parent = base?.kind === "complex" ? base : undefined;
    const extended = derivation?.tag === "extension" ? parent : undefined;
    const body = derivation ?? definition;

    const gathered: Gathered = {
      attributes: new Map(parent?.attributes.map((attribute) => [expanded(attribute.name), attribute])),
      anyAttribute: extended?.anyAttribute ?? false,
      missing: base?.missing,
      open: new Set(),
      size: 0,
    };
    const own = this.particlesIn(body, gathered);
    if (base?.kind === "array") return this.array(body, base, structureOf(own));
    this.gatherAttributes(body, gathered);
    if (gathered.size > LARGEST_TYPE) return { kind: "any", base, missing: TOO_LARGE };

    const hasText = content.tag === "simpleContent" || base?.kind === "simple" || !!parent?.text;
    const text = hasText ? restricted(asSimple(parent?.text ?? base), body) : undefined;
    const { attributes, anyAttribute, missing } = gathered;
    if (text && attributes.size === 0 && !anyAttribute && !missing) return { ...text, base };
    const type = structureOf([...(extended?.content.particles ?? []), ...own], {
      base,
      text,
      missing,
      anyAttribute,
      attributes: [...attributes.values()],
      abstract: definition.is("abstract"),
      mixed: definition.is("mixed") || content.is("mixed") || !!extended?.mixed,
    });
    return extended ? withOverrides(type, extended, structureOf(own)) : type;
  }

  /** WSDL 1.1, section 2.2: the item's type is in `wsdl:arrayType`, or else is that of the one element. */
  private array(body: Component, base: ArrayType, content: ComplexType): ArrayType {
    const element = [...content.fields.values()][0]?.declarations[0];
    const item = element && { ...element, ...ONCE, nillable: true };
    for (const attribute of body.children("attribute")) {
      const described = attribute.extension("arrayType") ?? attribute.extension("itemType");
      const [, name, brackets = ""] = /^([^[]+)(.*)$/.exec(described ?? "") ?? [];
      if (!name) continue;
      const array = arrayDescribed(() => this.referredTo(attribute.resolve(name)), brackets);
      return { ...array, base, item: { ...array.item, name: item?.name ?? array.item.name } };
    }
    return item ? { ...arrayOf(item.type), base, item } : { ...base, base };
  }

  private particlesIn(parent: Component, gathered: Gathered): Particle[] {
    return parent.children("element", "any", "group", "sequence", "choice", "all").map((child): Particle => {
      gathered.size++;
      const occurs = occursOf(child);
      if (child.tag === "any") return wildcardOf(child);
      if (child.tag === "element") return { ...this.local(child), ...occurs };
      if (child.tag === "group") {
        const particles = this.expand("group", child, gathered, (group) => this.particlesIn(group, gathered));
        return { kind: "sequence", ...occurs, particles: particles ?? [] };
      }
      return {
        kind: child.tag as "sequence" | "choice" | "all",
        ...occurs,
        particles: this.particlesIn(child, gathered),
      };
    });
  }

  private expand<T>(kind: Kind, use: Component, gathered: Gathered, read: (group: Component) => T): T | undefined {
    const name = use.reference("ref");
    const { original } = use.scope;
    const group = original && sameName(original.name, name) ? original : this.components.find(kind, name);
    if (!group && !isBuiltInNamespace(name?.namespace ?? ""))
      gathered.missing ??= this.components.describeMissing(kind, name);
    if (!group || gathered.open.has(group) || gathered.size > LARGEST_TYPE) return undefined;
    gathered.open.add(group);
    const result = read(group);
    gathered.open.delete(group);
    return result;
  }

  /** A reference to the head of a substitution group is a choice among its members. */
  private local(declaration: Component): Particle {
    const name = declaration.reference("ref");
    if (!name) return this.element(declaration, localNameOf(declaration, declaration.scope.qualifiedElements));
    const isBuiltIn = isBuiltInNamespace(name.namespace);
    const head = isBuiltIn ? this.components.exactly("element", name) : this.components.find("element", name);
    if (!head) {
      const missing = isBuiltIn ? undefined : this.components.describeMissing("element", name);
      return elementOf(name, () => ({ kind: "any", missing }));
    }
    const members = this.membersOf(head).filter((member) => member === head || !member.is("abstract"));
    if (members.every((member) => member === head)) return this.global(head);
    // An abstract head cannot occur, but keeps its key and its column, for which a caller may pass null.
    const particles = members.map((member) => ({
      ...this.global(member),
      max: member.is("abstract") ? 0 : 1,
      substitute: member !== head,
    }));
    return { kind: "choice", ...ONCE, particles };
  }

  /** The head, and all that may stand in for it. */
  private membersOf(head: Component): Component[] {
    if (!this.substitutes) {
      this.substitutes = new Map();
      for (const member of this.components.all("element")) {
        const its = this.components.find("element", member.reference("substitutionGroup"));
        if (its && !this.substitutes.get(its)?.push(member)) this.substitutes.set(its, [member]);
      }
    }
    const members = new Set([head]);
    for (const member of members) for (const next of this.substitutes.get(member) ?? []) members.add(next);
    return [...members];
  }

  private gatherAttributes(parent: Component, gathered: Gathered): void {
    for (const child of parent.children("attribute", "attributeGroup", "anyAttribute")) {
      gathered.size++;
      if (child.tag === "anyAttribute") gathered.anyAttribute = true;
      else if (child.tag === "attributeGroup") {
        this.expand("attributeGroup", child, gathered, (group) => this.gatherAttributes(group, gathered));
      } else {
        const attribute = this.attribute(child);
        if (child.get("use") === "prohibited") gathered.attributes.delete(expanded(attribute.name));
        else gathered.attributes.set(expanded(attribute.name), attribute);
      }
    }
  }

  private attribute(use: Component): Attribute {
    const reference = use.reference("ref");
    const global = reference && this.components.exactly("attribute", reference);
    return {
      name: reference ?? localNameOf(use, use.scope.qualifiedAttributes),
      type: this.typeOf(global ?? use),
      required: use.get("use") === "required",
      ...(global && valueConstraintsOf(global)),
      ...valueConstraintsOf(use),
    };
  }
}

function localNameOf(declaration: Component, qualifiedByDefault: boolean): QName {
  const form = declaration.get("form");
  const isQualified = form ? form === "qualified" : qualifiedByDefault;
  return isQualified ? declaration.name : { ...declaration.name, namespace: "" };
}

function valueConstraintsOf({ element }: Component): Pick<Attribute, "fixed" | "default"> {
  const given = ["fixed", "default"].filter((name) => element.hasAttribute(name));
  return Object.fromEntries(given.map((name) => [name, element.getAttribute(name)]));
}

function occursOf(particle: Component): Occurs {
  const count = (text = ""): number | undefined => (/^\d+$/.test(text) ? Number(text) : undefined);
  const max = particle.get("maxOccurs") || "1";
  return { min: count(particle.get("minOccurs")) ?? 1, max: count(max) ?? Number.POSITIVE_INFINITY };
}

function wildcardOf(any: Component): Wildcard {
  const { namespace: target, qualifiedElements } = any.scope;
  const common = { kind: "wildcard", ...occursOf(any), usual: qualifiedElements ? target : "" } as const;
  const constraint = any.get("namespace") || "##any";
  if (constraint === "##any") return { ...common, namespaces: { except: [] } };
  if (constraint === "##other") return { ...common, namespaces: { except: [target, ""] } };
  const only = constraint
    .split(/\s+/)
    .map((uri) => uri.replace("##local", "").replace("##targetNamespace", () => target));
  return { ...common, namespaces: { only }, usual: only.includes(common.usual) ? common.usual : (only[0] as string) };
}

function asSimple(type: Type | undefined): SimpleType {
  return type?.kind === "simple" ? type : STRING;
}

function restricted(base: SimpleType, restriction: Component): SimpleType {
  const facets = { ...base.facets };
  const enumeration: string[] = [];
  for (const facet of restriction.children()) {
    const value = facet.element.getAttribute("value");
    if (value === null) continue;
    if (facet.tag === "enumeration") enumeration.push(value);
    else facets[facet.tag] = value.trim();
  }
  return { ...base, base, facets, enumeration: enumeration.length > 0 ? enumeration : base.enumeration };
}
