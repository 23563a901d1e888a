// What a WSDL's schemas say about values. Calls are written from these, and replies are read with them.

export interface QName {
  /** "" for no namespace. */
  namespace: string;
  name: string;
}

export type Type = SimpleType | ComplexType | ArrayType | AnyType;

interface Derived {
  /** Undefined for an anonymous type. */
  name?: QName | undefined;
  base?: Type | undefined;
  /** Set if a definition that this type needs is not in the WSDL: which one, and why. */
  missing?: string | undefined;
}

export interface AnyType extends Derived {
  kind: "any";
}

export interface SimpleType extends Derived {
  kind: "simple";
  /** The local name of the built-in type that it restricts; "string" for a list or a union. */
  builtIn: string;
  listOf?: SimpleType | undefined;
  unionOf?: SimpleType[] | undefined;
  enumeration?: string[] | undefined;
  /** The other facets, by name. */
  facets: Record<string, string>;
}

export interface ComplexType extends Derived {
  kind: "complex";
  abstract: boolean;
  content: Group;
  /** The elements of `content` by their key, in the schema's order. */
  fields: Map<string, Field>;
  wildcards: Wildcard[];
  attributes: Attribute[];
  anyAttribute: boolean;
  /** For simple content. */
  text?: SimpleType | undefined;
  mixed: boolean;
}

/** An array of SOAP encoding. */
export interface ArrayType extends Derived {
  kind: "array";
  item: Declaration;
  dimensions: number;
}

export interface Occurs {
  min: number;
  max: number;
}

export type Particle = Declaration | Wildcard | Group;

export interface Declaration extends Occurs {
  kind: "element";
  name: QName;
  /** Its name in JSON. */
  key: string;
  nillable: boolean;
  fixed?: string | undefined;
  default?: string | undefined;
  /** It stands in for the head of a substitution group. */
  substitute?: boolean;
  /** A function, because types may be recursive. */
  type(): Type;
}

export interface Wildcard extends Occurs {
  kind: "wildcard";
  /** The namespaces that it takes, or all but those; "" is no namespace. */
  namespaces: { only: string[] } | { except: string[] };
  /** The namespace of a child that is given without one. */
  usual: string;
}

export interface Group extends Occurs {
  kind: "sequence" | "choice" | "all";
  particles: Particle[];
}

/** All the places where elements of one key may stand in a type, and how often they may in all. */
export interface Field extends Occurs {
  declarations: [Declaration, ...Declaration[]];
}

export interface Attribute {
  name: QName;
  type: Type;
  required: boolean;
  fixed?: string | undefined;
  default?: string | undefined;
}

export const XSD = "http://www.w3.org/2001/XMLSchema";
export const ANY: AnyType = { kind: "any" };
export const ONCE: Occurs = { min: 1, max: 1 };

/** `{namespace}name`. */
export function expanded({ namespace, name }: QName): string {
  return `{${namespace}}${name}`;
}

export function sameName(a: QName | undefined, b: QName | undefined): boolean {
  return a !== undefined && a.name === b?.name && a.namespace === b.namespace;
}

export function derivesFrom(type: Type, ancestor: Type): boolean {
  for (let step: Type | undefined = type; step; step = step.base) if (step === ancestor) return true;
  return false;
}

/** An element that no schema declares: a message part, an array's item, or the child of a wildcard. */
export function elementOf(name: QName, type: () => Type, nillable = false): Declaration {
  return { kind: "element", ...ONCE, name, key: name.name, nillable, type };
}
