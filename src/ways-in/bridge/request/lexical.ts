import type { SimpleType } from "../../../upstream/wsdl/model/types.js";
import { listOf } from "./place.js";

// XML Schema part 2: which texts a simple type takes. Patterns are left to the provider, since one can take
// exponential time.

const DATE = String.raw`-?\d{4,}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])`;
const TIME = String.raw`(?:(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d+)?|24:00:00(?:\.0+)?)`;
const ZONE = String.raw`(?:Z|[+-](?:0\d|1[0-4]):[0-5]\d)?`;
const DECIMAL = String.raw`[+-]?(?:\d+(?:\.\d*)?|\.\d+)`;
const FLOAT = form(String.raw`${DECIMAL}(?:[eE][+-]?\d+)?|[+-]?INF|NaN`, "a number");

const FORMS = new Map(
  Object.entries({
    boolean: form("true|false|1|0", "true or false"),
    decimal: form(DECIMAL, "a decimal number"),
    float: FLOAT,
    double: FLOAT,
    date: form(DATE + ZONE, "a date such as 2026-01-31"),
    time: form(TIME + ZONE, "a time such as 08:00:00"),
    dateTime: form(`${DATE}T${TIME}${ZONE}`, "a date and time such as 2026-01-31T08:00:00Z"),
    gYear: form(String.raw`-?\d{4,}${ZONE}`, "a year such as 2026"),
    gYearMonth: form(String.raw`-?\d{4,}-(?:0[1-9]|1[0-2])${ZONE}`, "a month such as 2026-01"),
    duration: form(
      String.raw`-?P(?=.)(?:\d+Y)?(?:\d+M)?(?:\d+D)?(?:T(?=.)(?:\d+H)?(?:\d+M)?(?:\d+(?:\.\d+)?S)?)?`,
      "a duration such as P1DT12H",
    ),
    hexBinary: form("[0-9a-fA-F]*", "pairs of hexadecimal digits"),
    base64Binary: form(String.raw`[A-Za-z0-9+/\s]*(?:=\s*){0,2}`, "base64"),
  }),
);

const signed = (bits: bigint): [bigint, bigint] => [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n];
const unsigned = (bits: bigint): [bigint, bigint] => [0n, 2n ** bits - 1n];
const RANGES = new Map<string, (bigint | undefined)[]>(
  Object.entries({
    integer: [],
    long: signed(64n),
    int: signed(32n),
    short: signed(16n),
    byte: signed(8n),
    unsignedLong: unsigned(64n),
    unsignedInt: unsigned(32n),
    unsignedShort: unsigned(16n),
    unsignedByte: unsigned(8n),
    positiveInteger: [1n],
    nonNegativeInteger: [0n],
    negativeInteger: [undefined, -1n],
    nonPositiveInteger: [undefined, 0n],
  }),
);

/** A long integer is a bigint, since a double would round it. The two compare exactly. */
type Measure = number | bigint;
/** By facet: whether a measure keeps within it, and the words for it. */
type Limits = Record<string, [holds: (measure: Measure, limit: Measure) => boolean, words: string]>;

const BOUNDS: Limits = {
  minInclusive: [(value, limit) => value >= limit, "at least"],
  maxInclusive: [(value, limit) => value <= limit, "at most"],
  minExclusive: [(value, limit) => value > limit, "more than"],
  maxExclusive: [(value, limit) => value < limit, "less than"],
};
const LENGTHS: Limits = {
  length: [(length, limit) => length === limit, "of length"],
  minLength: [(length, limit) => length >= limit, "of a length of at least"],
  maxLength: [(length, limit) => length <= limit, "of a length of at most"],
};

const enumerations = new WeakMap<SimpleType, Set<string>>();

function form(pattern: string, expected: string): { pattern: RegExp; expected: string } {
  return { pattern: new RegExp(`^(?:${pattern})$`), expected };
}

export function isInteger({ builtIn }: SimpleType): boolean {
  return RANGES.has(builtIn);
}

function isNumeric(type: SimpleType): boolean {
  return isInteger(type) || ["decimal", "float", "double"].includes(type.builtIn);
}

/** What was expected, if the text is no value of the type. */
export function expectedOf(given: string, type: SimpleType): string | undefined {
  const text = normalized(given, type);
  return (
    expectedValue(text, type) ??
    expectedForm(text, type) ??
    (isNumeric(type) ? expectedNumber(text, type) : brokenLimit(LENGTHS, type, () => lengthOf(text, type)))
  );
}

export function isSameValue(a: string, b: string, type: SimpleType): boolean {
  return canonical(normalized(a, type), type) === canonical(normalized(b, type), type);
}

/** Section 4.3.6: what is left of white space when the value is judged. */
function normalized(text: string, { builtIn, listOf: item, facets: { whiteSpace } }: SimpleType): string {
  const collapses = item || whiteSpace === "collapse" || !["string", "normalizedString"].includes(builtIn);
  if (collapses) return text.replace(/[ \t\n\r]{2,}|[\t\n\r]/g, " ").replace(/^ | $/g, "");
  return builtIn === "string" && whiteSpace !== "replace" ? text : text.replace(/[\t\n\r]/g, " ");
}

/** One spelling for each value. */
function canonical(text: string, type: SimpleType): string {
  if (type.builtIn === "boolean") return String(/true|1/.test(text));
  return isNumeric(type) ? String(measureOf(text)) : text;
}

function measureOf(text: string): Measure {
  return /^[+-]?\d{16,100}$/.test(text) ? BigInt(text) : Number(text.replace("INF", "Infinity"));
}

function expectedValue(text: string, type: SimpleType): string | undefined {
  const { enumeration } = type;
  // A QName's prefix is free, so its text cannot be compared.
  if (!enumeration || type.builtIn === "QName") return undefined;
  const values = enumerations.get(type) ?? new Set(enumeration.map((one) => canonical(normalized(one, type), type)));
  enumerations.set(type, values);
  return values.has(canonical(text, type)) ? undefined : `one of ${listOf(enumeration)}`;
}

function expectedForm(text: string, type: SimpleType): string | undefined {
  const { listOf: item, unionOf, builtIn } = type;
  if (item) {
    const expected = wordsOf(text).flatMap((word) => expectedOf(word, item) ?? [])[0];
    return expected && `a list in which each is ${expected}`;
  }
  if (unionOf) return expectedOfUnion(text, unionOf);
  if (isInteger(type)) return expectedInteger(text, RANGES.get(builtIn) ?? []);
  const known = FORMS.get(builtIn);
  return !known || (known.pattern.test(text) && isWhole(text, builtIn)) ? undefined : known.expected;
}

/** Each member is tried once, however many nested unions name it. */
function expectedOfUnion(text: string, unionOf: SimpleType[]): string | undefined {
  const members = new Set(unionOf);
  const expected = new Set<string>();
  for (const member of members) {
    const own = member.unionOf ? expectedValue(text, member) : expectedOf(text, member);
    if (own) expected.add(own);
    else if (!member.unionOf) return undefined;
    else for (const inner of member.unionOf) members.add(inner);
  }
  return [...expected].join(", or ") || undefined;
}

/** What a pattern cannot say. */
function isWhole(text: string, builtIn: string): boolean {
  if (builtIn === "hexBinary") return text.length % 2 === 0;
  if (builtIn === "base64Binary") return text.replace(/\s/g, "").length % 4 === 0;
  if (builtIn !== "date" && builtIn !== "dateTime") return true;
  const [year = 0, month = 0, day = 0] = text.match(/\d+/g)?.map(Number) ?? [];
  // The calendar repeats every 400 years.
  return new Date(Date.UTC(2000 + (year % 400), month - 1, day)).getUTCDate() === day;
}

function expectedInteger(text: string, [least, most]: (bigint | undefined)[]): string | undefined {
  if (/^[+-]?\d+$/.test(text)) {
    // Past every bound a double will do, and BigInt takes quadratic time.
    const value = text.length > 100 ? Number(text) : BigInt(text);
    if (value >= (least ?? value) && value <= (most ?? value)) return undefined;
  }
  if (least === undefined) return most === undefined ? "an integer" : `an integer of at most ${most}`;
  return most === undefined ? `an integer of at least ${least}` : `an integer from ${least} to ${most}`;
}

function expectedNumber(text: string, type: SimpleType): string | undefined {
  if (Object.keys(type.facets).length === 0) return undefined;
  const { totalDigits, fractionDigits } = type.facets;
  const [whole = "", written = ""] = text.replace(/^[+-]?0*/, "").split(".");
  const fraction = [...written].findLastIndex((digit) => digit !== "0") + 1;
  if (fraction > Number(fractionDigits)) return `a number with at most ${fractionDigits} digits after the point`;
  if (whole.length + fraction > Number(totalDigits)) return `a number of at most ${totalDigits} digits`;
  return brokenLimit(BOUNDS, type, () => measureOf(text));
}

function brokenLimit(limits: Limits, { facets }: SimpleType, measure: () => Measure): string | undefined {
  for (const [facet, given] of Object.entries(facets)) {
    const limit = Object.hasOwn(limits, facet) && !Number.isNaN(Number(given)) ? limits[facet] : undefined;
    if (limit && !limit[0](measure(), measureOf(given))) return `${limit[1]} ${given}`;
  }
  return undefined;
}

function lengthOf(text: string, { builtIn, listOf: item }: SimpleType): number {
  if (item || /^(NMTOKEN|IDREF|ENTITIE)S$/.test(builtIn)) return wordsOf(text).length;
  if (builtIn === "hexBinary") return text.length / 2;
  return builtIn === "base64Binary" ? Buffer.from(text, "base64").length : [...text].length;
}

function wordsOf(text: string): string[] {
  return text.match(/\S+/g) ?? [];
}
