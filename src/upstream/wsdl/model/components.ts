import { scan } from "../../../formats/xml/scan.js";
import { childElements, type Element, resolvePrefix, sourceOf, TreeBuilder } from "../../../formats/xml/tree.js";
import type { Snapshot, WsdlDocument } from "../snapshot.js";
import { expanded, type QName } from "./types.js";

export type Kind = "element" | "type" | "group" | "attribute" | "attributeGroup" | "message" | "portType" | "binding";

/** What a schema or a WSDL document lays down for all that stands in it. */
interface Scope {
  namespace: string;
  qualifiedElements: boolean;
  qualifiedAttributes: boolean;
  /** It has no namespace of its own, and took that of the schema that includes it. */
  chameleon: boolean;
  /** Inside `redefine`: the definition that is being replaced. */
  original?: Component | undefined;
}

/** An element of a WSDL or a schema, in its scope. */
export class Component {
  constructor(
    readonly element: Element,
    readonly scope: Scope,
  ) {}

  get tag(): string {
    return this.element.localName ?? "";
  }

  get name(): QName {
    return { namespace: this.scope.namespace, name: this.get("name") ?? "" };
  }

  get(attribute: string): string | undefined {
    return this.element.getAttribute(attribute)?.trim();
  }

  is(attribute: string): boolean {
    return ["true", "1"].includes(this.get(attribute) ?? "");
  }

  /** An attribute of another namespace, whichever version of it. */
  extension(localName: string): string | undefined {
    const found = [...this.element.attributes].find((one) => one.localName === localName && one.namespaceURI);
    return found?.value.trim();
  }

  /** The children with one of these tags, or all of them. */
  children(...tags: string[]): Component[] {
    return childElements(this.element)
      .filter(({ localName }) => tags.length === 0 || tags.includes(localName ?? ""))
      .map((child) => new Component(child, this.scope));
  }

  child(...tags: string[]): Component | undefined {
    return this.children(...tags)[0];
  }

  resolve(qname: string): QName {
    const colon = qname.indexOf(":");
    const namespace = resolvePrefix(this.element, qname.slice(0, Math.max(colon, 0))) ?? "";
    return { namespace: namespace || (this.scope.chameleon ? this.scope.namespace : ""), name: qname.slice(colon + 1) };
  }

  /** The name that an attribute refers to. */
  reference(attribute: string): QName | undefined {
    const qname = this.get(attribute);
    return qname ? this.resolve(qname) : undefined;
  }
}

type Includes = (location: string) => { root: Element; includes: Includes } | undefined;

/** The named definitions of a WSDL and of all that it imports. */
export class Components {
  /** The root of each WSDL document. */
  readonly definitions: Component[] = [];
  /** The prefixes that the documents declare at their top. The first to declare one wins. */
  readonly prefixes = new Map<string, string>();
  private readonly byKind = new Map<string, Map<string, Component>>();
  private readonly byLocalName = new Map<string, Component[]>();
  /** The namespaces of imports that led to no document. */
  private readonly unread = new Set<string>();
  /** By namespace, the schemas that have been added to it. */
  private readonly added = new Map<string, Set<Element>>();

  private constructor(private readonly unreadImports: readonly string[]) {}

  static async of({ documents, problems }: Snapshot): Promise<Components> {
    const roots = new Map<WsdlDocument, Element>();
    for (const document of documents) roots.set(document, await parse(document.text));
    const includesOf =
      ({ references }: WsdlDocument): Includes =>
      (location) => {
        const id = references.find(({ value }) => value === location)?.target;
        const target = documents.find((document) => document.id === id);
        return target && { root: roots.get(target) as Element, includes: includesOf(target) };
      };

    const components = new Components(problems);
    for (const [document, root] of roots) {
      if (document.isWsdl) components.addWsdl(root, includesOf(document));
      else components.addSchema(root, includesOf(document));
    }
    return components;
  }

  /** Of a schema that stands in a message. */
  static inline(schema: Element): Components {
    const components = new Components([]);
    components.addSchema(schema, () => undefined);
    return components;
  }

  all(kind: Kind): Component[] {
    return [...(this.byKind.get(kind)?.values() ?? [])];
  }

  exactly(kind: Kind, name: QName): Component | undefined {
    return this.byKind.get(kind)?.get(expanded(name));
  }

  withLocalName(kind: Kind, name: string): Component[] {
    const named = this.byLocalName.get(`${kind} ${name}`) ?? [];
    return named.map((component) => this.exactly(kind, component.name) as Component);
  }

  /** WSDLs in the wild get their prefixes wrong, so the local name will do, unless the namespace's import failed. */
  find(kind: Kind, name: QName | undefined): Component | undefined {
    if (!name) return undefined;
    const exact = this.exactly(kind, name);
    const isUnread = this.unread.has(name.namespace) && !this.added.has(name.namespace);
    return exact || isUnread ? exact : this.withLocalName(kind, name.name)[0];
  }

  hasUnreadImports(): boolean {
    return this.unreadImports.length > 0;
  }

  describeMissing(kind: Kind, name: QName | undefined): string {
    const what = `the WSDL does not define the ${kind} ${name ? expanded(name) : "that it needs"}`;
    if (!this.hasUnreadImports()) return what;
    return `${what}; an import was not read: ${this.unreadImports.slice(0, 5).join("; ")}`;
  }

  private addWsdl(root: Element, includes: Includes): void {
    const definitions = this.open(root);
    if (!definitions) return;
    this.definitions.push(definitions);
    this.noteImports(definitions, includes);
    for (const child of definitions.children("message", "portType", "binding")) this.add(child);
    for (const schema of definitions.children("types").flatMap((types) => types.children("schema"))) {
      this.addSchema(schema.element, includes);
    }
  }

  private addSchema(root: Element, includes: Includes, includedInto?: string): void {
    const schema = this.open(root, includedInto);
    if (!schema) return;
    this.noteImports(schema, includes);
    for (const child of schema.children()) {
      if (!["include", "redefine", "override"].includes(child.tag)) {
        this.add(child);
        continue;
      }
      const included = includes(child.get("schemaLocation") ?? "");
      if (included) this.addSchema(included.root, included.includes, child.scope.namespace);
      for (const replacement of child.children()) this.replace(replacement);
    }
  }

  private noteImports(document: Component, includes: Includes): void {
    for (const one of document.children("import")) {
      if (!includes(one.get("schemaLocation") ?? one.get("location") ?? ""))
        this.unread.add(one.get("namespace") ?? "");
    }
  }

  /** Undefined if the document has been added to that namespace before. */
  private open(root: Element, includedInto?: string): Component | undefined {
    const own = root.getAttribute("targetNamespace")?.trim();
    const namespace = own || includedInto || "";
    const added = this.added.get(namespace) ?? new Set();
    if (added.has(root)) return undefined;
    this.added.set(namespace, added.add(root));
    for (const [prefix, uri] of Object.entries(sourceOf(root).declared)) {
      if (prefix && !this.prefixes.has(prefix)) this.prefixes.set(prefix, uri);
    }
    return new Component(root, {
      namespace,
      qualifiedElements: root.getAttribute("elementFormDefault")?.trim() === "qualified",
      qualifiedAttributes: root.getAttribute("attributeFormDefault")?.trim() === "qualified",
      chameleon: !own && namespace !== "",
    });
  }

  private add(component: Component): void {
    const { name } = component;
    const kind = kindOf(component);
    if (!name.name || this.exactly(kind, name)) return;
    this.byKind.set(kind, (this.byKind.get(kind) ?? new Map()).set(expanded(name), component));
    const localKey = `${kind} ${name.name}`;
    this.byLocalName.set(localKey, [...(this.byLocalName.get(localKey) ?? []), component]);
  }

  private replace(component: Component): void {
    const { element, scope, name } = component;
    const original = this.exactly(kindOf(component), name);
    if (!original) this.add(component);
    else this.byKind.get(kindOf(component))?.set(expanded(name), new Component(element, { ...scope, original }));
  }
}

function kindOf({ tag }: Component): Kind {
  return tag === "complexType" || tag === "simpleType" ? "type" : (tag as Kind);
}

async function parse(text: string): Promise<Element> {
  const tree = new TreeBuilder();
  await scan(
    text,
    { open: (tag, span) => tree.open(tag, span), close: (span) => tree.close(span) },
    { maxDepth: 500, allowDoctype: true },
  );
  return tree.document.documentElement as Element;
}
