import { hash } from "node:crypto";
import { sha256InTurns } from "../../base/digest.js";
import { giveWay } from "../../base/timing.js";
import { fingerprintOf, type Message } from "../../formats/soap/message.js";
import { outerSpan } from "../../formats/xml/edit.js";
import { holdsData, type Leaf, valueIn } from "../../formats/xml/leaves.js";
import { ELEMENT, type Element, type Node, TEXT } from "../../formats/xml/tree.js";
import { type Field, TRAIT } from "../../storage/database/observations.js";
import { FACT, type Path } from "./paths.js";
import { acknowledges, errorFactOf, traitsOf } from "./traits.js";

/** Equal for equal values wherever they stand, and of no use without the key. */
export function valueDigest(key: string, value: string): number {
  return Number.parseInt(hash("sha256", key + value, "hex").slice(0, 8), 16) || 1;
}

/** How one message is read. */
export interface Reading {
  /** Parts that are neither keyed nor compared. */
  omit: ReadonlySet<Node>;
  traitsOf(leaf: Leaf, value: string): number;
  isReply: boolean;
}

interface Found {
  values: string[];
  traits: number;
}

/** A list's later items are taken to be like these. */
const MOST_JUDGED = 8;
const LONG_VALUE = 64 * 1024;

/** Gathers the values of one call by their paths. It gives up nothing but digests and traits. */
export class Fields {
  private readonly found = new Map<Path, Found>();
  /** The request's values, in lower case. */
  private readonly asked = new Set<string>();

  constructor(
    private readonly key: string,
    private readonly now: number,
  ) {}

  add(path: Path, value: string, traits = 0): void {
    const found = this.found.get(path);
    if (!found) this.found.set(path, { values: [value], traits });
    else {
      found.values.push(value);
      found.traits |= TRAIT.repeated;
    }
  }

  async addMessage(message: Message, root: Path, reading: Reading): Promise<void> {
    const rest = root.fact(FACT.rest);
    let shape: string[] = [];
    const addLeaf = (leaf: Leaf, path: Path | undefined, parent: Path | undefined): void => {
      const given = valueIn(leaf);
      const value = given.trim();
      // An empty value is another question, even in a per-call field. A Content-ID is new in each message.
      const isBlank = value === "" || (message.attachments.length > 0 && value.startsWith("cid:"));
      if (isBlank) shape.push(`-${leaf.localName}`);
      else if (!path || !parent) this.add(rest, given);
      else {
        const earlier = this.found.get(path)?.values.length ?? 0;
        this.add(path, given, earlier === 0 ? traitsOf(value, path, this.now) | reading.traitsOf(leaf, value) : 0);
        if (!reading.isReply) this.asked.add(folded(value));
        else if (earlier < MOST_JUDGED) {
          this.noteError(value, path, parent);
          this.noteAcknowledgement(value, this.found.get(path) as Found);
        }
      }
    };
    const visit = (element: Element, parent: Path | undefined): void => {
      if (reading.omit.has(element)) return;
      const path = parent?.to(element.localName as string);
      shape.push(`<${element.namespaceURI} ${element.localName}`);
      for (let at = 0; at < element.attributes.length; at++) {
        const attribute = element.attributes[at] as Exclude<Leaf, Element>;
        if (reading.omit.has(attribute)) continue;
        if (holdsData(attribute)) addLeaf(attribute, path?.to(`@${attribute.localName}`), path);
        else shape.push(`@${attribute.localName}=${attribute.value.replace(/^[\w.-]+:/, "")}`);
      }
      if (!hasChildElements(element)) addLeaf(element, path, parent);
      else visitChildren(element, path);
      shape.push(">");
    };
    const visitChildren = (element: Element, path: Path | undefined): void => {
      for (let child = element.firstChild; child; child = child.nextSibling) {
        if (child.nodeType === ELEMENT) visit(child as Element, path);
        else if (child.nodeType === TEXT && child.nodeValue?.trim()) this.add(rest, child.nodeValue);
      }
    };

    await giveWay(message.text);
    const envelope = root.fact("Envelope");
    for (const block of message.blocks) visit(block, envelope.fact("Header"));
    // A request's Header is in its key, but two replies are one version whatever their Headers.
    if (reading.isReply) shape = [];
    visit(message.body, envelope);
    this.add(root.fact(FACT.shape), shape.join());

    const { start, end } = outerSpan(message.body);
    if (!message.wholeBody) this.add(rest, message.text.slice(start, end));
    for (const part of message.attachments) this.add(rest, await fingerprintOf(part, message));
  }

  /** Those added since the last time. */
  async take(): Promise<Map<Path, Field>> {
    const fields = new Map<Path, Field>();
    for (const [path, { values, traits }] of this.found) {
      // The shape has a list's length, so a list of one value counts as that value.
      const text = values.every((value) => value === values[0]) ? (values[0] as string) : values.join("\0");
      const digest = valueDigest(this.key, text.length > LONG_VALUE ? await sha256InTurns(text) : text);
      fields.set(path, { path: path.number, digest, traits });
    }
    this.found.clear();
    return fields;
  }

  private noteAcknowledgement(value: string, found: Found): void {
    const allDid = found.values.length === 1 || found.traits & TRAIT.acknowledges;
    if (allDid && (this.asked.has(folded(value)) || acknowledges(value))) found.traits |= TRAIT.acknowledges;
    else found.traits &= ~TRAIT.acknowledges;
  }

  private noteError(value: string, path: Path, parent: Path): void {
    const fact = errorFactOf(value, path, parent);
    if (fact && !this.found.has(path.fact(fact))) this.add(path.fact(fact), fact === FACT.errorWord ? value : "");
  }
}

function folded(value: string): string {
  return value.length > LONG_VALUE ? value : value.toLowerCase();
}

function hasChildElements(element: Element): boolean {
  for (let child = element.firstChild; child; child = child.nextSibling) if (child.nodeType === ELEMENT) return true;
  return false;
}
