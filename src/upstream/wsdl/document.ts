import { ADDRESSING_NS, type SoapVersion } from "../../formats/soap/names.js";
import { attributeSpan } from "../../formats/xml/edit.js";
import { type Span, scan, type Tag, type Visitor } from "../../formats/xml/scan.js";

/** A place in a WSDL or schema that names another document or an endpoint. */
export interface Reference extends Span {
  kind: "wsdl" | "xsd" | "address";
  value: string;
  /** For an address: the port that has it. */
  port?: string;
}

export interface BindingOperation {
  name: string;
  binding: string;
  portType: string;
  version: SoapVersion;
  rpc: boolean;
  action: string;
  /** The input's parts that the binding puts in the Body, if it lists them. */
  bodyParts?: string[];
  /** Those that it puts in the Header, as "message part". */
  headerParts?: string[];
}

/** What the gateway needs to know of one document. Names are local: WSDLs in the wild get their prefixes wrong. */
export interface Outline {
  isWsdl: boolean;
  references: Reference[];
  services: string[];
  /** The parts, each with its message and the element that carries it. */
  messages: [message: string, element: string, part?: string][];
  /** By "portType operation", the input message. */
  inputs: [operation: string, message: string][];
  operations: BindingOperation[];
}

const WSDL_NS = "http://schemas.xmlsoap.org/wsdl/";
const SCHEMA_NS = /^http:\/\/www\.w3\.org\/(1999|2000\/10|2001)\/XMLSchema$/;
export const BINDING_NS: ReadonlyMap<string, SoapVersion> = new Map([
  ["http://schemas.xmlsoap.org/wsdl/soap/", "1.1"],
  ["http://schemas.xmlsoap.org/wsdl/soap12/", "1.2"],
]);

/** Throws MalformedXml or XmlLimitExceeded, or Error if the document is neither a WSDL 1.1 nor a schema. */
export async function outlineOf(text: string): Promise<Outline> {
  const reader = new OutlineReader(text);
  await scan(text, reader, { maxDepth: 500, allowDoctype: true });
  return reader.outline;
}

class OutlineReader implements Visitor {
  readonly outline: Outline = { isWsdl: false, references: [], services: [], messages: [], inputs: [], operations: [] };
  private readonly path: Tag[] = [];
  private binding: { version: SoapVersion; style: string | undefined } | undefined;
  private endpointAddressStart: number | undefined;

  constructor(private readonly source: string) {}

  open(tag: Tag, span: Span, depth: number): void {
    if (depth === 1) {
      this.outline.isWsdl = tag.uri === WSDL_NS && tag.local === "definitions";
      if (!this.outline.isWsdl && !SCHEMA_NS.test(tag.uri))
        throw new Error(`its root is <${tag.name}>, not a WSDL 1.1 or a schema`);
    }
    if (tag.uri === WSDL_NS) this.openWsdl(tag, span);
    else if (SCHEMA_NS.test(tag.uri) && ["import", "include", "redefine", "override"].includes(tag.local)) {
      this.refer("xsd", tag, span, "schemaLocation");
    } else if (BINDING_NS.has(tag.uri)) this.openBinding(tag, span, BINDING_NS.get(tag.uri) as SoapVersion);
    // WCF repeats the address in an endpoint reference inside the port.
    else if (tag.local === "Address" && ADDRESSING_NS.has(tag.uri) && this.within("port"))
      this.endpointAddressStart = span.end;
    this.path.push(tag);
  }

  close(span: Span): void {
    const start = this.endpointAddressStart;
    if (start !== undefined && start <= span.start) {
      const port = this.within("port");
      const value = this.outline.references.findLast((reference) => reference.port === port)?.value;
      if (value !== undefined) this.outline.references.push({ kind: "address", start, end: span.start, value, port });
    }
    this.endpointAddressStart = undefined;
    this.path.pop();
  }

  private openWsdl(tag: Tag, span: Span): void {
    const { outline } = this;
    const name = attribute(tag, "name") ?? "";
    // A part that has a type stands in the Body under its own name.
    const element = attribute(tag, "element") ?? name;
    const [message, portType, binding] = [this.within("message"), this.within("portType"), this.path[1]];
    if (tag.local === "import") this.refer("wsdl", tag, span, "location");
    else if (tag.local === "service") outline.services.push(name);
    else if (tag.local === "binding") this.binding = undefined;
    else if (tag.local === "part" && message && element) outline.messages.push([message, localPart(element), name]);
    else if (tag.local === "input" && portType) {
      outline.inputs.push([`${portType} ${this.within("operation")}`, localPart(attribute(tag, "message"))]);
    } else if (tag.local === "operation" && binding?.local === "binding" && this.binding) {
      const { version, style } = this.binding;
      outline.operations.push({
        name,
        binding: attribute(binding, "name") ?? "",
        portType: localPart(attribute(binding, "type")),
        version,
        rpc: style === "rpc",
        action: "",
      });
    }
  }

  private openBinding(tag: Tag, span: Span, version: SoapVersion): void {
    const style = attribute(tag, "style");
    const operation = this.outline.operations.at(-1);
    if (tag.local === "address") this.refer("address", tag, span, "location");
    else if (tag.local === "binding") this.binding = { version, style };
    else if (tag.local === "operation" && operation && this.binding) {
      operation.action = attribute(tag, "soapAction") ?? "";
      if (style) operation.rpc = style === "rpc";
    } else if (operation && this.path.some(({ uri, local }) => uri === WSDL_NS && local === "input")) {
      const parts = attribute(tag, "parts");
      const header = `${localPart(attribute(tag, "message"))} ${attribute(tag, "part")}`;
      if (tag.local === "body" && parts !== undefined) operation.bodyParts = parts.split(/\s+/);
      else if (tag.local === "header") operation.headerParts = [...(operation.headerParts ?? []), header];
    }
  }

  private refer(kind: Reference["kind"], tag: Tag, span: Span, name: string): void {
    const place = attributeSpan(this.source, span, name);
    const value = attribute(tag, name)?.trim() ?? "";
    if (place && (value || kind === "address")) {
      this.outline.references.push({
        kind,
        value,
        ...place,
        ...(kind === "address" && { port: this.within("port") ?? "" }),
      });
    }
  }

  /** The name of the enclosing WSDL element of this kind. */
  private within(local: string): string | undefined {
    const tag = this.path.findLast((open) => open.uri === WSDL_NS && open.local === local);
    return tag && attribute(tag, "name");
  }
}

function attribute(tag: Tag, name: string): string | undefined {
  return tag.attributes[name]?.value;
}

function localPart(qname = ""): string {
  return qname.slice(qname.indexOf(":") + 1);
}
