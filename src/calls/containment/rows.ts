import { setImmediate as nextTurn } from "node:timers/promises";
import type { Attr } from "@xmldom/xmldom";
import { LRUCache } from "lru-cache";
import type { Envelope } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import { ENCODING_11, ENCODING_12 } from "../../formats/soap/names.js";
import { outerSpan } from "../../formats/xml/edit.js";
import { holderOf, valueSpan } from "../../formats/xml/leaves.js";
import type { Span } from "../../formats/xml/scan.js";
import { childElements, ELEMENT, type Element, type Node, subtree } from "../../formats/xml/tree.js";
import { isNil, NotDerivable, refuseReferences, simpleText } from "./nodes.js";
import type { Predicate } from "./predicates.js";
import type { ContainmentRule, Query } from "./query.js";
import { type Kind, parseScalar, type Scalar } from "./scalars.js";

/** A span that takes in the indentation before it. */
export interface Part extends Span {
  name: string;
}

export interface Row extends Span {
  /** Only if the rule lets requests name fields. */
  parts: Part[];
}

/** A complete reply, read once into all that deriving needs. It holds no tree. */
export interface Rows {
  text: string;
  encoding: string;
  /** Where the text stands in the reply's bytes. */
  span: Span;
  rows: Row[];
  /** By `columnName`, each row's values. Undefined where one is missing or does not parse. */
  columns: Map<string, (Scalar[] | undefined)[]>;
  /** The places outside the rows that state their number. */
  counts: Span[];
}

/** Sources that have been read into rows, or found unfit. */
export type ReadSources = LRUCache<string, { read: Promise<Rows | undefined>; bytes: number; unfit?: boolean }>;

export function createReadSources(maxBytes: number): ReadSources {
  return new LRUCache({ maxSize: Math.max(1, Math.floor(maxBytes)), sizeCalculation: ({ bytes }) => bytes });
}

const SLICE_MS = 10;

export function columnName({ field, type, ignoreCase }: Kind & Pick<Predicate, "field">): string {
  return `${type} ${ignoreCase} ${field}`;
}

/** Throws NotDerivable for a reply that may have been cut off or cannot be edited, or XPathError. */
export async function readRows(reply: Message, rule: ContainmentRule, query: Query): Promise<Rows> {
  if (!reply.wholeBody) throw new NotDerivable("it is too large");
  if (reply.signed) throw new NotDerivable("it is signed");
  if (reply.attachments.length > 0 || !reply.editable) throw new NotDerivable("it has attachments");
  refuseReferences(reply.body);
  const elements = rule.path(rule.rows).nodes(reply.document) as Element[];
  const list = elements[0]?.parentNode as Element | undefined;
  if (
    elements.some((row) => row.nodeType !== ELEMENT || row.parentNode !== list) ||
    (list && !isWithin(list, reply.body))
  ) {
    throw new NotDerivable("its rows are not the children of one element of the Body");
  }
  if (elements.length >= (query.limit ?? Number.POSITIVE_INFINITY)) throw new NotDerivable("it has reached the limit");
  if (rule.nextPage && rule.path(rule.nextPage).nodes(reply.document).some(marksMore))
    throw new NotDerivable("it has a next page");

  const stated = [rule.count, rule.total].flatMap((path) =>
    path ? statedCount(reply, rule, path, elements.length) : [],
  );
  // Were the path of the rows wrong, every reply would look empty, and would be handed on unfiltered.
  if (
    !list &&
    holdsDataBeside(reply.body, [
      ...stated,
      ...(rule.nextPage ? rule.path(rule.nextPage).nodes(reply.document).map(holderOf) : []),
    ])
  ) {
    throw new NotDerivable("it has content, but no rows");
  }
  const counts = [...new Set(stated)].map((node) => valueSpan(reply.text, node));
  if (list) counts.push(...arrayLength(reply.text, list, elements.length));
  const rows = elements.map((row) => ({
    ...withIndent(row, reply.text),
    parts: rule.fields ? childElements(row).map((part) => withIndent(part, reply.text)) : [],
  }));
  if (counts.some(({ start }) => rows.some((row) => start >= row.start && start < row.end)))
    throw new NotDerivable("its count stands within a row");
  const { text, encoding, span } = reply;
  return { text, encoding, span, rows, counts, columns: await columnsOf(elements, rule) };
}

async function columnsOf(rows: Element[], rule: ContainmentRule): Promise<Rows["columns"]> {
  const columns: Rows["columns"] = new Map();
  let pauseAt = performance.now() + SLICE_MS;
  for (const filter of rule.filters) {
    for (const field of filter.field) {
      const name = columnName({ ...filter, field });
      if (columns.has(name)) continue;
      const path = rule.path(field);
      const column: (Scalar[] | undefined)[] = [];
      for (const row of rows) {
        const values = path.nodes(row).map((node) => {
          const text = simpleText(node);
          return text === undefined ? undefined : parseScalar(text, filter);
        });
        column.push(values.length > 0 && !values.includes(undefined) ? (values as Scalar[]) : undefined);
        if (performance.now() < pauseAt) continue;
        await nextTurn();
        pauseAt = performance.now() + SLICE_MS;
      }
      columns.set(name, column);
    }
  }
  return columns;
}

function isWithin(node: Node | null, ancestor: Node): boolean {
  return !!node && (node === ancestor || isWithin(node.parentNode, ancestor));
}

function marksMore(node: Node): boolean {
  const hasAttributes = node.nodeType === ELEMENT && (node as Element).attributes.length > 0;
  const text = simpleText(node)?.trim();
  return !isNil(node) && text !== "false" && (text !== "" || hasAttributes);
}

function statedCount(reply: Envelope, rule: ContainmentRule, path: string, count: number): Node {
  const [node, second] = rule.path(path).nodes(reply.document).map(holderOf);
  if (!node || second) throw new NotDerivable(`it does not have exactly one ${path}`);
  if (simpleText(node)?.trim() !== String(count)) throw new NotDerivable(`its ${path} is not the number of its rows`);
  if (!isWithin((node as Attr).ownerElement ?? node, reply.body))
    throw new NotDerivable(`its ${path} is not in the Body`);
  return node;
}

function holdsDataBeside(body: Element, known: Node[]): boolean {
  const isPlumbing = ({ namespaceURI }: Node): boolean =>
    /^http:\/\/(www\.w3\.org|schemas\.xmlsoap\.org)\//.test(namespaceURI ?? "");
  return subtree(body).some(
    (element) =>
      (!known.includes(element) && simpleText(element)?.trim()) ||
      [...element.attributes].some((attribute) => !known.includes(attribute) && !isPlumbing(attribute)),
  );
}

/** SOAP 1.1, section 5.4.2, and SOAP 1.2 part 2, section 3.1.6. */
function arrayLength(text: string, list: Element, count: number): Span[] {
  const isPartial =
    list.hasAttributeNS(ENCODING_11, "offset") ||
    childElements(list).some((row) => row.hasAttributeNS(ENCODING_11, "position"));
  if (isPartial) throw new NotDerivable("its array is partial");
  const attribute =
    list.getAttributeNodeNS(ENCODING_11, "arrayType") ?? list.getAttributeNodeNS(ENCODING_12, "arraySize");
  if (!attribute || /(\[\]|^\*)$/.test(attribute.value)) return [];
  const { start, end } = valueSpan(text, attribute);
  const length = /(?<=^|\[)\d+(?=\]?$)/.exec(text.slice(start, end));
  if (length?.[0] !== String(count)) throw new NotDerivable("its array length is not the number of its rows");
  return [{ start: start + length.index, end: start + length.index + length[0].length }];
}

function withIndent(element: Element, text: string): Part {
  let { start, end } = outerSpan(element);
  while (" \t\r\n".includes(text[start - 1] as string)) start--;
  return { start, end, name: element.localName ?? "" };
}
