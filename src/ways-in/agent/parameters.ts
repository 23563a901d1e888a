import { sha256 } from "../../base/digest.js";

const LONGEST_LITERAL = 2000;
const DEEPEST = 200;

/** The message key for a function's parameters: JSON with sorted properties, where JSON can tell values apart. */
export function keyOfParameters(parameters: unknown): string {
  const text = write(parameters, "parameters", 0);
  return text.length > LONGEST_LITERAL ? `sha256:${sha256(text)}` : text;
}

function write(value: unknown, path: string, depth: number): string {
  if (depth > DEEPEST) throw new TypeError("soapcache: the parameters hold a cycle, or are nested too deeply");
  const inner = (item: unknown, step: string | number): string => write(item, `${path}.${step}`, depth + 1);
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "bigint") return `${value}n`;
  if (Object.is(value, -0)) return "-0";
  if (value === null || ["number", "boolean", "undefined"].includes(typeof value)) return String(value);
  if (Array.isArray(value)) return `[${Array.from(value, inner).join(",")}]`;
  if (value instanceof Date) return `Date(${value.toJSON()})`;
  if (value instanceof Uint8Array) return `Bytes(${Buffer.from(value).toString("base64")})`;
  if (value instanceof Map || value instanceof Set) return `${value.constructor.name}(${inner([...value], "entries")})`;

  // A class may keep its state where it cannot be seen, and two different instances would share a result.
  if (typeof value !== "object" || ![Object.prototype, null].includes(Object.getPrototypeOf(value))) {
    throw new TypeError(`soapcache: ${path} cannot be part of a key; pass plain data`);
  }
  const properties = Object.entries(value as object).filter(([, item]) => item !== undefined);
  return `{${properties
    .map(([name, item]) => `${JSON.stringify(name)}:${inner(item, name)}`)
    .sort()
    .join(",")}}`;
}
