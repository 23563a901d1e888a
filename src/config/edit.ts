import { isDeepStrictEqual } from "node:util";
import { type Document, isMap, isScalar, isSeq, type Node, type Pair, parseDocument, stringify } from "yaml";

// Adds to a config's text in place. Printing the parsed document again would move comments and change the layout.

/** The text has a form that this cannot add to. */
export class CannotEdit extends Error {}

type Settings = Record<string, unknown>;
type Ranged = Node & { range: [number, number, number] };

const REFERENCE = /\$\{[^}\n]*\}/g;
const [MASK, FIRST_MARK] = ["\uE0FF", 0xe100];

/** `text` has "\n" for line ends. A list gains the items that it lacks, and any other setting that is there stays. */
export function withSettings(text: string, path: readonly string[], settings: Settings): string {
  // As in load.ts, references are set aside. Each is masked at its own length, so that places stay the same.
  const references: string[] = [];
  const mask = (found: string): string =>
    String.fromCharCode(FIRST_MARK + references.push(found) - 1).padEnd(found.length, MASK);
  let masked = text.replace(REFERENCE, mask);
  for (const [key, value] of Object.entries(settings)) {
    const items = Array.isArray(value) ? value.map((item) => [item]) : [value];
    for (const item of items) masked = withValue(masked, [...path, key], item);
  }
  return masked.replace(/([\uE100-\uF8FF])\uE0FF+/g, (_all, mark) => references[mark.charCodeAt(0) - FIRST_MARK] ?? "");
}

/** The settings at a path as they are written, with references left as they are. */
export function settingsAt(text: string, path: readonly string[]): Settings {
  const references: string[] = [];
  const masked = text.replace(REFERENCE, (found) => `${MASK}${references.push(found) - 1}${MASK}`);
  const all = parse(masked).toJS();
  const found = path.reduce((within, key) => within?.[key], all) ?? {};
  const unmask = (value: string): string => value.replace(/\uE0FF(\d+)\uE0FF/g, (_all, at) => references[at] ?? "");
  return JSON.parse(JSON.stringify(found), (_key, value) => (typeof value === "string" ? unmask(value) : value));
}

function parse(text: string): Document {
  return parseDocument(text, { merge: true });
}

function withValue(text: string, path: readonly string[], value: unknown): string {
  const document = parse(text);
  let node: unknown = document.contents;
  let pair: Pair | undefined;
  for (const [depth, key] of path.entries()) {
    const nested = (): Settings =>
      path.slice(depth).reduceRight((inner, name) => ({ [name]: inner }), value) as Settings;
    if (pair && isBlank(node)) return inBlank(text, pair, nested());
    if (!isMap(node)) throw new CannotEdit(`${path.slice(0, depth).join(".")} is an alias`);
    pair = node.items.find((item) => isScalar(item.key) && String(item.key.value) === key);
    if (!pair) return appended(text, node as Ranged, nested());
    node = pair.value;
  }

  if (isBlank(node)) return inBlank(text, pair as Pair, value);
  if (!Array.isArray(value)) return text;
  const there = [(node as Node).toJS(document)].flat();
  if (there.some((item) => isDeepStrictEqual(item, value[0]))) return text;
  if (isSeq(node)) return appended(text, node as Ranged, value);
  // A list of one may be written without its brackets.
  const [start, end] = (node as Ranged).range;
  if (isMap(node) && !node.flow) throw new CannotEdit(`${path.join(".")} is a single item, not written as a list`);
  return text.slice(0, start) + JSON.stringify([...there, ...value]) + text.slice(end);
}

function isBlank(node: unknown): boolean {
  return node === null || (isScalar(node) && node.value === null);
}

function block(content: unknown, column: number): string {
  const lines = stringify(content, { lineWidth: 0 }).trimEnd().split("\n");
  return lines.map((line) => `\n${" ".repeat(column)}${line}`).join("");
}

function columnOf(text: string, at: number): number {
  return at - text.lastIndexOf("\n", at - 1) - 1;
}

function atLineEnd(text: string, from: number, added: string): string {
  const end = text.includes("\n", from) ? text.indexOf("\n", from) : text.length;
  return text.slice(0, end) + added + text.slice(end);
}

/** After a key that has no value yet. */
function inBlank(text: string, { key, value }: Pair, content: unknown): string {
  const [keyStart, keyEnd] = (key as Ranged).range;
  const [start, end] = (value as Ranged | null)?.range ?? [keyEnd, keyEnd];
  const colon = text.indexOf(":", keyEnd) + 1;
  const isAlone = text.slice(keyStart - columnOf(text, keyStart), keyStart).trim() === "" && start === end;
  if (isAlone && typeof content === "object")
    return atLineEnd(text, colon, block(content, columnOf(text, keyStart) + 2));
  return `${text.slice(0, colon)} ${JSON.stringify(content)}${text.slice(start === end ? colon : end)}`;
}

/** As the last of a mapping's keys, or of a list's items. */
function appended(text: string, collection: Ranged, content: unknown): string {
  const { items, flow } = collection as unknown as { items: unknown[]; flow?: boolean };
  const [start] = collection.range;
  const end = items.length > 0 ? endOf(items.at(-1), text) : start + 1;
  if (!flow) return atLineEnd(text, end, block(content, columnOf(text, start)));
  const inner = JSON.stringify(content, null, 1).replace(/\n */g, " ").slice(1, -1).trim();
  return `${text.slice(0, end)}${items.length > 0 ? ", " : ""}${inner}${text.slice(end)}`;
}

/** Where an item's own text ends, before any comment or line end. */
function endOf(item: unknown, text: string): number {
  const { key, value } = item as Pair;
  const isPair = !(item as Node).range;
  if (isPair && (!value || (value as Ranged).range[0] === (value as Ranged).range[1])) {
    return text.indexOf(":", (key as Ranged).range[1]) + 1;
  }
  const node = (isPair ? value : item) as Ranged;
  if ((isMap(node) || isSeq(node)) && !node.flow) return endOf(node.items.at(-1), text);
  return text.slice(0, node.range[1]).trimEnd().length;
}
