import type { FilterConfig } from "../../config/containment.js";

export type Kind = Pick<FilterConfig, "type" | "ignoreCase">;

/** A value in a form that can be compared exactly. */
export interface Scalar {
  /** A string itself. Otherwise a decimal with no needless zeros: seconds for a date, 0 or 1 for a boolean. */
  text: string;
  /** The nearest double. Rounding keeps order, so only a tie needs the digits. */
  near: number;
  /** Values on different scales, such as a day and an instant, cannot be compared. */
  scale: string;
}

const DECIMAL = /^(?=[+-]?\.?\d)(?:\+|(-))?(\d{0,100})(?:\.(\d{0,100}))?(?:[eE]([+-]?\d{1,2}))?$/;
const DATE = /^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d:\d\d)(\.\d{1,12})?)?(Z|[+-]\d\d:\d\d)?$/;
/** Makes every date's seconds positive, so that a fraction can simply follow them. */
const YEAR_ZERO = 63_000_000_000;

/** Undefined if the text is not of that type. */
export function parseScalar(text: string, { type, ignoreCase }: Kind): Scalar | undefined {
  // Lower-casing a sigma depends on its neighbours, which would hide a substring.
  if (type === "string")
    return { text: ignoreCase ? text.toLowerCase().replaceAll("ς", "σ") : text, near: 0, scale: "string" };
  const bare = text.trim();
  if (type === "date") return parseDate(bare);
  if (type === "number") return parseDecimal(bare, "number");
  return /^(true|false|1|0)$/.test(bare)
    ? parseDecimal(bare === "true" || bare === "1" ? "1" : "0", "boolean")
    : undefined;
}

function parseDecimal(text: string, scale: string): Scalar | undefined {
  const match = DECIMAL.exec(text);
  if (!match) return undefined;
  const [, sign = "", whole = "", fraction = "", exponent = "0"] = match;
  const padding = "0".repeat(Math.abs(Number(exponent)));
  const digits = padding + whole + fraction + padding;
  const point = padding.length + whole.length + Number(exponent);
  const after = digits.slice(point).replace(/0+$/, "");
  const size = (digits.slice(0, point).replace(/^0+/, "") || "0") + (after && `.${after}`);
  const exact = size === "0" ? size : sign + size;
  return { text: exact, near: Number(exact), scale };
}

function parseDate(text: string): Scalar | undefined {
  const [, day, time, fraction = "", zone] = DATE.exec(text) ?? [];
  const ms = Date.parse(`${day}T${time ?? "00:00:00"}${(time && zone) || "Z"}`);
  // Date.parse takes 30 February for a day in March.
  if (Number.isNaN(ms) || !new Date(`${day}T00:00:00Z`).toJSON()?.startsWith(day as string)) return undefined;
  return parseDecimal(
    `${ms / 1000 + YEAR_ZERO}${fraction}`,
    time ? (zone ? "instant" : "local time") : `day${zone ?? ""}`,
  );
}

/** Negative, zero or positive; NaN if the two cannot be compared. Strings go by code point. */
export function compare(a: Scalar, b: Scalar): number {
  if (a.scale !== b.scale) return Number.NaN;
  if (a.near !== b.near) return a.near - b.near;
  if (a.text === b.text) return 0;
  if (a.scale === "string") return Buffer.compare(Buffer.from(a.text), Buffer.from(b.text));
  const scaled = ({ text }: Scalar): bigint => {
    const [whole, fraction = ""] = text.split(".");
    return BigInt(whole + fraction.padEnd(200, "0"));
  };
  return scaled(a) < scaled(b) ? -1 : 1;
}

export function wordsOf(text: string): string[] {
  return text.match(/[\p{L}\p{N}\p{M}]+/gu) ?? [];
}
