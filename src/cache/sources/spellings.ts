import { sha256 } from "../../base/digest.js";

// A request may spell a key otherwise than the database does, and neither the key's type nor its collation need be
// known. So keys are compared in a form that leaves out all that a provider or a collation commonly ignores. Two keys
// that share a form cost each other misses, and nothing worse.

export interface RowName {
  token: string;
  isNumber: boolean;
  /** The tokens of the other numbers that a lax provider or MySQL could take it for: 7 for "7th", 16 for "0x10". */
  numbers: string[];
  /** MySQL and PHP take a text that does not start with a number for 0. */
  isWord: boolean;
}

const LONGEST = 255;
/** Beyond ASCII, collations disagree on what is equal: "ü" may be "u", "ue" or "y". */
const ASCII = /^[ -~]*$/;
const DATE = /^\d{4}-\d\d?-\d\d?($|[TZ +-])/;

export const ZERO = tokenOf("0");

/** Undefined if there is no telling which row it names. */
export function rowNameOf(spelling: string): RowName | undefined {
  const text = spelling
    .trim()
    .replace(/^true$/i, "1")
    .replace(/^false$/i, "0");
  if (text.length > LONGEST || !ASCII.test(text) || DATE.test(text)) return undefined;
  const form = formOf(text);
  if (form === "") return undefined;
  const isWord = !/^[+-]?\.?\d/.test(text);
  const numbers = new Set(isWord ? [] : numbersIn(text).map(formOf));
  numbers.delete(form);
  return { token: tokenOf(form), isNumber: /^\d+$/.test(form), numbers: [...numbers].map(tokenOf), isWord };
}

/** With no letter case, punctuation or space, and none of the zeros that pad a number. */
function formOf(text: string): string {
  const isDecimal = /^[+-]?\d*\.\d*$/.test(text);
  return (isDecimal ? text.replace(/0+$/, "") : text)
    .toLowerCase()
    .replace(/[^a-z\d]/g, "")
    .replace(/(?<!\d)0+(?=\d)/g, "");
}

function numbersIn(text: string): string[] {
  if (/^[+-]?\d+$/.test(text)) return [];
  const start = Number.parseFloat(text);
  const values = [start, Math.trunc(start), Math.round(start), Number(text.replaceAll("_", ""))];
  const exact = values.filter((value) => Math.abs(value) <= Number.MAX_SAFE_INTEGER).map(String);
  return [...exact, /\d+/.exec(text)?.[0] ?? "0"];
}

/** Labels are stored and indexed, so they hold no key. */
function tokenOf(form: string): string {
  return sha256(form).slice(0, 16);
}

/** A key as JSON or a program gives it. A number past 2^53 has lost digits, so it gives a key that names no row. */
export function spellingOf(key: string | number | bigint): string {
  return typeof key === "number" && !(Math.abs(key) <= Number.MAX_SAFE_INTEGER) ? "" : String(key);
}
