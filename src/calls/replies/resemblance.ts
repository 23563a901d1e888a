import type { Message } from "../../formats/soap/message.js";
import { valueSpan } from "../../formats/xml/leaves.js";
import type { Span } from "../../formats/xml/scan.js";
import type { PerCallField } from "../keys/per-call.js";
import { looksRandom } from "../keys/secret-names.js";
import type { Plan } from "../planning/plan.js";

// Whether text in a reply may be a per-call value, though it does not stand there as a plain repeat.

export interface Stray {
  field: PerCallField;
  /** The part of its value that was found. */
  part: string;
}

const DATE = /^\d{4}-\d\d-\d\d/;
const SHORTEST_ID = 6;
/** Each costs a copy of the reply's text. */
const MOST_STRAYS = 8;
/** Values times the reply's length. Past it, all count as found. */
const MOST_SEARCHED = 100_000_000;

/** As against a word, a name, a date or a counter, which data can equal by chance. */
export function looksLikeId(value: string): boolean {
  if (looksRandom(value)) return true;
  return value.length >= SHORTEST_ID && /\d/.test(value) && !/^\d{1,7}$|@/.test(value) && !DATE.test(value);
}

/** Tells whether another text is this value in another letter case or spelling, padded, cut short, or among more text. */
export function alterationTest(value: string): (other: string) => boolean {
  const [one, time] = [bare(value), DATE.test(value) ? Date.parse(value) : undefined];
  return (other) => {
    if (time !== undefined && DATE.test(other)) return time === Date.parse(other);
    const two = bare(other);
    const isCutShort = two.length >= 5 && (one.startsWith(two) || one.endsWith(two));
    return one === two || isCutShort || (one.length >= 4 && two.includes(one));
  };
}

function bare(text: string): string {
  return text
    .slice(0, 1000)
    .toLowerCase()
    .replace(/[^\p{L}\d]+/gu, "")
    .replace(/^0+/, "");
}

/** The fields whose id stands in a reply outside its echoes: in a message, say, or in an attachment. */
export function strayIds(reply: Message, echoes: readonly Span[], plan: Plan): (Stray & { isInText: boolean })[] {
  if (plan.fields.every(({ noise }) => noise)) return [];
  const { bytes, span, attachments } = reply;
  const around = attachments.length > 0 ? [bytes.subarray(0, span.start), bytes.subarray(span.end)] : [];
  const rest = textWithout(reply.text, echoes);
  const idIn = (value: string, { noise }: PerCallField): string | undefined => {
    const part = longestPlainPart(value.replace(/^(urn:)?uuid:/, ""));
    return !noise && part.length >= SHORTEST_ID && looksLikeId(value) ? part : undefined;
  };
  const strays = standingIn([rest, ...around], plan, idIn);
  const parts = [...new Set(strays.map(({ part }) => part))];
  const isInText = (part: string): boolean =>
    around.some((some) => some.includes(part)) ||
    rest.replaceAll(`>${part}<`, "").replaceAll(`"${part}"`, "").includes(part);
  const inText = new Set(parts.length > MOST_STRAYS ? parts : parts.filter(isInText));
  return strays.map((stray) => ({ ...stray, isInText: inText.has(stray.part) }));
}

/** The tree may hold only the Body's start. The rest can then be searched, but not mended. */
export function inUnreadBody({ wholeBody, text, body }: Message, plan: Plan): Stray[] {
  if (wholeBody || plan.fields.every(({ rules }) => rules.length === 0)) return [];
  return standingIn([text.slice(valueSpan(text, body).start)], plan, (value, { rules }) =>
    rules.length > 0 ? longestPlainPart(value) : undefined,
  );
}

/** Whether a text holds any per-call value at all, outside its echoes. */
export function mentionsPerCall(text: string, echoes: readonly Span[], { values }: Plan): boolean {
  const rest = textWithout(text, echoes);
  const distinct = [...new Set(values)];
  return distinct.length * rest.length > MOST_SEARCHED || distinct.some((value) => rest.includes(value.trim()));
}

function standingIn(
  texts: (string | Buffer)[],
  { fields, values }: Plan,
  partOf: (value: string, field: PerCallField) => string | undefined,
): Stray[] {
  const sought = fields.flatMap((field, at) => {
    const part = partOf(values[at]?.trim() ?? "", field);
    return part === undefined ? [] : { field, part };
  });
  const parts = [...new Set(sought.map(({ part }) => part))];
  if (parts.length * texts.reduce((sum, { length }) => sum + length, 0) > MOST_SEARCHED) return sought;
  const found = new Set(parts.filter((part) => texts.some((text) => text.includes(part))));
  return sought.filter(({ part }) => found.has(part));
}

/** What no escaping changes. */
function longestPlainPart(value: string): string {
  return value.split(/[^\w.-]+/).reduce((longest, part) => (part.length > longest.length ? part : longest));
}

/** The spans are in order. */
function textWithout(text: string, spans: readonly Span[]): string {
  const ends = [0, ...spans.map(({ end }) => end)];
  return ends.map((from, at) => text.slice(from, spans[at]?.start)).join(" ");
}
