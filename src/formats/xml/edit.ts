import { canEncode } from "./decode.js";
import type { Span } from "./scan.js";
import { type Element, sourceOf } from "./tree.js";

/** Replaces a span of a document's text and leaves every other character as it is. */
export interface Edit extends Span {
  text: string;
}

/** Edits must not overlap. */
export function applyEdits(text: string, edits: readonly Edit[]): string {
  let result = "";
  let at = 0;
  for (const edit of edits.toSorted((a, b) => a.start - b.start || a.end - b.end)) {
    result += text.slice(at, edit.start) + edit.text;
    at = edit.end;
  }
  return result + text.slice(at);
}

/** Safe in content and in attributes, and pure ASCII, so it fits a document in any encoding. */
export function escapeXml(text: string): string {
  return text.replace(/[^\x20-\x7e]|[&<>"']/gu, (character) => {
    const code = character.codePointAt(0) as number;
    return NAMED[character] ?? `&#${isXmlCharacter(code) ? code : 0xfffd};`;
  });
}

/** As a serialiser writes a value in this encoding: only what must be is escaped. `quote` is that of an attribute. */
export function escapeValue(value: string, encoding: string, quote?: string): string {
  if (/^[\w:./@+= -]*$/.test(value)) return value;
  return value.replace(/[^\x20-\x7e]|[&<>"']/gu, (character) => {
    if (`"'`.includes(character)) return character === quote ? escapeXml(character) : character;
    if ("\t\n".includes(character)) return quote ? escapeXml(character) : character;
    return character > "\x9f" && canEncode(character, encoding) ? character : escapeXml(character);
  });
}

const NAMED: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };

function isXmlCharacter(code: number): boolean {
  if (code < 0x20) return code === 0x9 || code === 0xa || code === 0xd;
  return code < 0xd800 || (code > 0xdfff && code !== 0xfffe && code !== 0xffff);
}

export function outerSpan(element: Element): Span {
  const { open, close } = sourceOf(element);
  return { start: open.start, end: close.end };
}

export function removeElement(element: Element): Edit {
  return { ...outerSpan(element), text: "" };
}

export function replaceContent(element: Element, xml: string): Edit {
  const { open, close } = sourceOf(element);
  return close.start < open.end ? fillEmptyTag(element, xml) : { start: open.end, end: close.start, text: xml };
}

export function appendContent(element: Element, xml: string): Edit {
  const { open, close } = sourceOf(element);
  return close.start < open.end ? fillEmptyTag(element, xml) : { start: close.start, end: close.start, text: xml };
}

function fillEmptyTag(element: Element, xml: string): Edit {
  const { end } = sourceOf(element).open;
  return { start: end - "/>".length, end, text: `>${xml}</${element.tagName}>` };
}

/** The span between the quotes of an attribute, within a well-formed start tag. */
export function attributeSpan(text: string, tag: Span, name: string): Span | undefined {
  for (const match of text.slice(tag.start, tag.end).matchAll(/\s([^\s=]+)\s*=\s*("[^"]*"|'[^']*')/g)) {
    if (match[1] !== name) continue;
    const end = tag.start + match.index + match[0].length;
    return { start: end - (match[2] as string).length + 1, end: end - 1 };
  }
  return undefined;
}
