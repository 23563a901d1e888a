import { UserError } from "../../base/errors.js";
import type { Type } from "../../upstream/wsdl/model/types.js";

/** An envelope is built in one turn of the event loop, which this keeps to a fraction of a second. */
const MOST_VALUES = 100_000;

/**
 * Parses JSON with each number kept as its text, since a double would round decimals and 64-bit integers. Throws
 * UserError if it has too many values.
 */
export function parseExactly(json: string): unknown {
  let quoted = "";
  let from = 0;
  const token = /["\\,[{]|-?\d[\d.eE+-]*/g;
  let inString = false;
  let values = 0;
  for (let match = token.exec(json); match; match = token.exec(json)) {
    if (match[0] === "\\") token.lastIndex++;
    else if (match[0] === '"') inString = !inString;
    else if (inString) continue;
    else if (",[{".includes(match[0])) values++;
    else {
      quoted += `${json.slice(from, match.index)}"${match[0]}"`;
      from = token.lastIndex;
    }
    if (values > MOST_VALUES) throw new UserError(`the arguments have over ${MOST_VALUES} values; use soapcache.call`);
  }
  return JSON.parse(quoted + json.slice(from));
}

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export const BESIDE_NAMESAKE = "$attributes";

/** The key under which an element's attributes stand, unless one of its children has that name. */
export function attributesKeyOf(type: Type): string {
  return type.kind === "complex" && type.fields.has("attributes") ? BESIDE_NAMESAKE : "attributes";
}
