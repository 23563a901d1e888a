import { giveWay } from "../../base/timing.js";
import { type Decoded, decode, EncodingError } from "../xml/decode.js";
import { outerSpan } from "../xml/edit.js";
import { repaired } from "../xml/lenient.js";
import { DoctypeFound, MalformedXml, type Span, scan, type Tag, type Visitor } from "../xml/scan.js";
import { childElements, type Document, type Element, TreeBuilder } from "../xml/tree.js";
import { ENCODING_12, ENCRYPTION_NS, SIGNATURE_NS, type SoapVersion, versionOfNamespace } from "./names.js";

export interface Envelope extends Decoded {
  version: SoapVersion;
  document: Document;
  root: Element;
  header: Element | undefined;
  /** The Header's children. */
  blocks: Element[];
  body: Element;
  /** False if the tree holds only the start of the Body. The whole text was checked all the same. */
  wholeBody: boolean;
  /** An XML signature stands somewhere in the message. */
  signed: boolean;
  encrypted: boolean;
}

export type UnreadableReason =
  | "encoding"
  | "malformed"
  | "doctype"
  | "not-soap"
  | "header-too-large"
  | "attachments"
  | "fast-infoset"
  | "wcf-binary";

export class Unreadable extends Error {
  constructor(
    readonly reason: UnreadableReason,
    message: string,
  ) {
    super(message);
  }
}

export interface ReadOptions {
  maxDepth: number;
  /** How many nodes of the Body to put in the tree. */
  bodyNodes: number;
  /** Of the Body, only a Fault goes into the tree. */
  faultOnly?: boolean;
  /** How many nodes the rest of the envelope may have. */
  headerNodes: number;
  /** How many characters its Header may have. */
  headerLength?: number;
  /** Take XML that is not quite well-formed. */
  lenient?: boolean;
}

/** Throws Unreadable, or XmlLimitExceeded. */
export async function readEnvelope(
  bytes: Buffer,
  charset: string | undefined,
  options: ReadOptions,
): Promise<Envelope> {
  // Its caller has just copied or hashed it.
  await giveWay(bytes);
  try {
    const decoded = decode(bytes, charset);
    const reader = new EnvelopeReader(options);
    if (options.lenient) await giveWay(bytes);
    const text = options.lenient ? repaired(decoded.text) : decoded.text;
    await scan(text, reader, {
      maxDepth: options.maxDepth,
      skimFrom: options.faultOnly ? resultStart(text) : undefined,
    });
    return reader.envelope(decoded);
  } catch (error) {
    if (error instanceof EncodingError) throw new Unreadable("encoding", error.message);
    if (error instanceof DoctypeFound) throw new Unreadable("doctype", error.message);
    if (error instanceof MalformedXml) throw new Unreadable("malformed", `it is not well-formed XML: ${error.message}`);
    throw error;
  }
}

/** The tags of the Body and its first child, and of those next within that declare namespaces, as WCF's results do. */
const RESULT_TAGS = /[<:]Body(?:\s[^<>]{0,500})?>\s*<[^<>]*>(?:\s*<[\w:.-]+ xmlns[^<>]*>)*/;
const SEARCHED_FOR_RESULT = 8192;

function resultStart(text: string): number | undefined {
  const match = RESULT_TAGS.exec(text.slice(0, SEARCHED_FOR_RESULT));
  return match ? match.index + match[0].length : undefined;
}

/** With SOAP encoding, an element may only point at its value, which stands elsewhere. */
export function isReference(element: Element): boolean {
  if (element.attributes.length === 0) return false;
  return !!element.getAttribute("href")?.startsWith("#") || element.hasAttributeNS(ENCODING_12, "ref");
}

/** The header blocks in the start of an envelope, or undefined if the text does not reach the Body. */
export async function readHeaderBlocks(start: string, options: ReadOptions): Promise<Element[] | undefined> {
  const reader = new EnvelopeReader(options);
  try {
    await scan(
      options.lenient ? repaired(start) : start,
      Object.assign(reader, { satisfied: () => reader.body !== undefined }),
      options,
    );
    return reader.body && childElements(reader.header);
  } catch {
    return undefined;
  }
}

class EnvelopeReader implements Visitor {
  header: Element | undefined;
  body: Element | undefined;
  private readonly tree = new TreeBuilder();
  private root: Element | undefined;
  private inBody = false;
  private bodyStart = 0;
  private bodyNodes = 0;
  /** How many open elements were left out of the tree. */
  private skipped = 0;
  private wholeBody = true;
  private signed = false;
  private encrypted = false;
  private misshapen: Unreadable | undefined;

  constructor(private readonly options: ReadOptions) {}

  open(tag: Tag, span: Span, depth: number): void {
    if (tag.uri === SIGNATURE_NS && tag.local === "Signature") this.signed = true;
    else if (tag.uri === ENCRYPTION_NS) this.encrypted = true;
    const isUnwanted = depth === 3 && this.inBody && this.options.faultOnly && tag.local !== "Fault";
    if (isUnwanted) this.wholeBody = false;
    if (isUnwanted || this.isFull()) {
      this.skipped++;
      return;
    }
    const element = this.tree.open(tag, span);
    if (depth === 1) {
      this.root = element;
      if (tag.local !== "Envelope" || !versionOfNamespace(tag.uri)) this.refuse("its root is not a SOAP Envelope");
    } else if (depth === 2) this.openPart(element);
  }

  close(span: Span, depth: number): void {
    if (this.skipped > 0) {
      this.skipped--;
      return;
    }
    if (depth === 2 && this.inBody) {
      this.inBody = false;
      this.bodyNodes = this.tree.nodes - this.bodyStart;
    }
    this.tree.close(span);
  }

  text(data: string): void {
    if (!this.isFull()) this.tree.text(data);
  }

  instruction(target: string, data: string): void {
    if (!this.isFull()) this.tree.instruction(target, data);
  }

  ignores(namespace: string): boolean {
    return this.skipped > 0 && namespace !== SIGNATURE_NS && namespace !== ENCRYPTION_NS;
  }

  envelope(decoded: Decoded): Envelope {
    const { root, header, body, wholeBody, signed, encrypted } = this;
    if (this.misshapen) throw this.misshapen;
    if (!root || !body) throw new Unreadable("not-soap", "its Envelope has no Body");
    const { start, end } = outerSpan(body);
    if (decoded.text.length - (end - start) > (this.options.headerLength ?? Infinity)) {
      throw new Unreadable("header-too-large", `its Header has over ${this.options.headerLength} characters`);
    }
    const version = versionOfNamespace(root.namespaceURI) as SoapVersion;
    const { document } = this.tree;
    const blocks = childElements(header);
    const { text, encoding, rival } = decoded;
    return { text, encoding, rival, version, document, root, header, blocks, body, wholeBody, signed, encrypted };
  }

  /** An optional Header, then the Body. SOAP 1.1 allows elements of other namespaces after that. */
  private openPart(element: Element): void {
    const own = element.namespaceURI === this.root?.namespaceURI;
    if (own && element.localName === "Header" && !this.header && !this.body) this.header = element;
    else if (own && element.localName === "Body" && !this.body) {
      this.body = element;
      this.inBody = true;
      this.bodyStart = this.tree.nodes;
    } else if (own || !this.body) this.refuse(`its Envelope has a misplaced ${element.localName} element`);
  }

  private isFull(): boolean {
    if (this.misshapen || this.skipped > 0) return true;
    if (this.inBody) {
      const isFull = this.tree.nodes - this.bodyStart >= this.options.bodyNodes;
      if (isFull) this.wholeBody = false;
      return isFull;
    }
    if (this.tree.nodes - this.bodyNodes < this.options.headerNodes) return false;
    this.misshapen = new Unreadable("header-too-large", `its Header has over ${this.options.headerNodes} nodes`);
    return true;
  }

  /** The scan goes on, so that the limits apply to every document alike. */
  private refuse(why: string): void {
    this.misshapen = new Unreadable("not-soap", why);
  }
}
