// Durations and sizes as people write them. What could mean two things is not read, and has its choices listed instead.

const DAY = 86_400_000;
const TIME_UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY };
const SIZE_UNITS = { B: 1, KB: 2 ** 10, MB: 2 ** 20, GB: 2 ** 30, TB: 2 ** 40 };
/** Keeps every time within what Date and PostgreSQL can hold. */
const LONGEST_DURATION = 36_500 * DAY;

type Spellings = [names: RegExp, factor: number][];

const TIME_SPELLINGS: Spellings = [
  [/^(ms|msecs?|millis|milliseconds?)$/i, TIME_UNITS.ms],
  [/^(s|secs?|seconds?)$/i, TIME_UNITS.s],
  [/^(m|mins?|minutes?)$/i, TIME_UNITS.m],
  [/^(h|hrs?|hours?)$/i, TIME_UNITS.h],
  [/^(d|days?)$/i, DAY],
  [/^(w|wks?|weeks?)$/i, 7 * DAY],
  [/^(y|yrs?|years?)$/i, 365 * DAY],
];
const SIZE_SPELLINGS: Spellings = [
  [/^(b|bytes?)$/i, SIZE_UNITS.B],
  [/^(ki?b?|(k|kilo|kibi)bytes?)$/i, SIZE_UNITS.KB],
  [/^(mi?b?|(m|mega|mebi)bytes?)$/i, SIZE_UNITS.MB],
  [/^(gi?b?|(g|giga|gibi)bytes?)$/i, SIZE_UNITS.GB],
  [/^(ti?b?|(t|tera|tebi)bytes?)$/i, SIZE_UNITS.TB],
];

/** A comma before exactly three digits may part thousands or begin a fraction. */
const UNCLEAR_COMMA = /\d,\d{3}(?!\d)/;
const TERM = /(\d+(?:[.,]\d+)?|\.\d+)\s*([a-z]+)(?:,?\s*(?:and\s+)?(?=[\d.])|$)/giy;
/** ISO 8601, as xsd:duration has it, and with weeks. An M before the T is a month, which has no fixed length. */
const ISO_DURATION = /^P((?:[\d.,]+[YWD])*)(?:0+M)?((?:[\d.,]+D)?)(?:T((?:[\d.,]+[HMS])+))?$/i;
/** Nobody counts minutes straight after years. */
const YEARS_AND_M = /^([\d.]+)\s*y[a-z]*[,\s]*(?:and\s+)?(\d+)\s*m$/i;
/** As .NET writes a TimeSpan. */
const CLOCK_TIME = /^(?:(\d+)\.)?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/;

/** Adds up numbers with units, which must go from larger to smaller. */
function sumOf(text: string, spellings: Spellings): number | undefined {
  const terms = [...text.matchAll(TERM)];
  const isWhole = terms.length > 0 && terms.map(([term]) => term).join("") === text;
  if (!isWhole || UNCLEAR_COMMA.test(text)) return undefined;
  let sum = 0;
  let previous = Number.POSITIVE_INFINITY;
  for (const [, amount = "", unit = ""] of terms) {
    const factor = spellings.find(([names]) => names.test(unit))?.[1];
    if (factor === undefined || factor >= previous) return undefined;
    sum += Number(amount.replace(",", ".")) * factor;
    previous = factor;
  }
  return Math.round(sum);
}

/** The same duration as numbers with units. */
function asTerms(text: string): string {
  const clock = CLOCK_TIME.exec(text);
  if (clock) return `${clock[1] ?? 0}d${clock[2]}h${clock[3]}m${clock[4]}s`;
  return ISO_DURATION.exec(text)?.slice(1).join("").toLowerCase() ?? text;
}

/** In milliseconds. */
export function parseDuration(text: string): number | undefined {
  if (text === "0") return 0;
  if (/^(forever|infinite|infinity|unlimited)$/i.test(text)) return Number.POSITIVE_INFINITY;
  const terms = asTerms(text);
  const mayBeMonths = (/\d\s*M(?![a-zA-Z])/.test(terms) && !/\d\s*[hs]/i.test(terms)) || YEARS_AND_M.test(text);
  const ms = mayBeMonths ? undefined : sumOf(terms, TIME_SPELLINGS);
  return ms !== undefined && ms > LONGEST_DURATION ? Number.POSITIVE_INFINITY : ms;
}

/** What an unread duration may have meant. */
export function durationChoices(text: string): string[] {
  if (/^(never|none|off|no|false|-1)$/i.test(text)) return ["0", "forever"];
  if (/^[\d.]+$/.test(text)) return [`${text}ms`, `${text}s`, `${text}m`];
  if (/^\d+:\d\d$/.test(text)) return [`${text.replace(":", "h")}m`, `${text.replace(":", "m")}s`];
  if (/^\d+ ?[hm] ?\d+$/i.test(text)) return [`${text}m`, `${text}s`];
  const [, years, more] = YEARS_AND_M.exec(text) ?? [];
  if (years) return [`${years}y${more}min`, `${years}y${Number(more) * 30}d`];
  const [, amount, unit] = /^P?([\d.]+)\s*(m|mos?|mons?|months?)$/i.exec(text) ?? [];
  if (!unit) return commaChoices(text);
  const days = (length: number): string => `${Number(amount) * length}d`;
  return unit.length === 1 ? [`${amount}m`, days(30)] : [days(30), days(31)];
}

/** In bytes. A number with no unit counts only from `leastBare` up: a smaller one was hardly meant as bytes. */
export function parseSize(text: string, leastBare: number): number | undefined {
  if (!/^\d+$/.test(text)) return sumOf(text, SIZE_SPELLINGS);
  const bytes = Number(text);
  return bytes === 0 || bytes >= leastBare ? bytes : undefined;
}

/** What an unread size may have meant. */
export function sizeChoices(text: string): string[] {
  return /^[\d.]+$/.test(text) ? ["B", "KB", "MB", "GB"].map((unit) => text + unit) : commaChoices(text);
}

function commaChoices(text: string): string[] {
  return UNCLEAR_COMMA.test(text) ? [text.replaceAll(",", ""), text.replace(",", ".")] : [];
}

export function formatDuration(ms: number): string {
  return Number.isFinite(ms) ? formatQuantity(ms, TIME_UNITS) : "forever";
}

export function formatSize(bytes: number): string {
  return formatQuantity(bytes, SIZE_UNITS);
}

function formatQuantity(amount: number, units: Record<string, number>): string {
  const unit = Object.entries(units).findLast(([, size]) => amount >= size && amount % size === 0);
  return unit ? `${amount / unit[1]}${unit[0]}` : String(amount);
}
