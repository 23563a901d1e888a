import { UserError } from "../../base/errors.js";
import { nearest } from "../../config/values.js";
import type { Shape } from "../../upstream/wsdl/shapes.js";

/** `soap` passes a string that looks like CDATA through unescaped. This stands for its "<" until the XML is built. */
export const LESS_THAN = "\uFFFF";

const NAME = /^(?!_xml$)[\p{L}_][\p{L}\p{N}_.-]*$/u;
const ATTRIBUTE_NAME = /^([\p{L}_][\p{L}\p{N}_.-]*:)?[\p{L}_][\p{L}\p{N}_.-]*$/u;

/** Parses JSON with each number kept as its text, since a double would round decimals and 64-bit integers. */
export function parseExactly(json: string): unknown {
  let quoted = "";
  let from = 0;
  const token = /["\\]|-?\d[\d.eE+-]*/g;
  let inString = false;
  for (let match = token.exec(json); match; match = token.exec(json)) {
    if (match[0] === "\\") token.lastIndex++;
    else if (match[0] === '"') inString = !inString;
    else if (!inString) {
      quoted += `${json.slice(from, match.index)}"${match[0]}"`;
      from = token.lastIndex;
    }
  }
  return JSON.parse(quoted + json.slice(from));
}

/** The arguments as `soap` takes them: in the schema's order, which jsonb does not keep, and with nothing but text. */
export function toSoapArguments(value: unknown, shape: Shape, path: string): unknown {
  if (value === null) return null;
  if (shape.kind === "array" && Array.isArray(value)) {
    return { item: value.map((item) => toSoapArguments(item, shape.item(), path)) };
  }
  if (typeof value !== "object") {
    if (shape.kind === "complex" && !shape.text) throw new UserError(`${path} must be an object`);
    return toText(value, shape, path);
  }
  if (Array.isArray(value)) throw new UserError(`${path} takes one value, not a list`);

  const { attributes, $value, ...children } = value as Record<string, unknown>;
  const fields = shape.kind === "complex" ? shape.fields : [];
  const isField = fields.some(({ name }) => name === "attributes");
  if (isField && attributes !== undefined)
    throw new UserError(`${path}.attributes cannot be sent this way; use soapcache.call`);
  const result: Record<string, unknown> = {};
  if (attributes !== undefined) result.attributes = toAttributes(attributes, path);
  if ($value !== undefined) result.$value = toText($value, shape, path);

  // xsi:type may name a subtype with more fields.
  const open =
    shape.kind === "any" ||
    shape.kind === "array" ||
    (shape.kind === "complex" && shape.open) ||
    hasType(result.attributes);
  const names = fields.map(({ name }) => name);
  for (const name of new Set([...names.filter((known) => Object.hasOwn(children, known)), ...Object.keys(children)])) {
    const field = fields.find((candidate) => candidate.name === name);
    if (!field && !(open && NAME.test(name) && name !== "__proto__")) {
      throw new UserError(
        `${path} has no "${name}"${names.length > 0 ? `; did you mean "${nearest(name, names)}"?` : ""}`,
      );
    }
    const child = children[name];
    const childShape = field?.shape() ?? { kind: "any" };
    const convert = (item: unknown): unknown => toSoapArguments(item, childShape, `${path}.${name}`);
    if (child === null && field?.optional) continue;
    result[name] = Array.isArray(child) && (field?.repeated ?? true) ? child.map(convert) : convert(child);
  }
  return result;
}

function hasType(attributes: unknown): boolean {
  return Object.hasOwn(attributes ?? {}, "xsi:type");
}

function toAttributes(attributes: unknown, path: string): Record<string, string> {
  const entries = Object.entries(attributes ?? {}).map(([name, value]) => {
    if (!ATTRIBUTE_NAME.test(name) || name === "xsi_type")
      throw new UserError(`${path} cannot have an attribute "${name}"`);
    return [name, toText(value, { kind: "any" }, `${path}.${name}`)];
  });
  return Object.fromEntries(entries);
}

function toText(value: unknown, shape: Shape, path: string): string {
  if (typeof value === "object") throw new UserError(`${path} must be a simple value`);
  const text = String(value);
  if (/[^\t\n\r\x20-\uFFFD]/.test(text))
    throw new UserError(`${path} holds a control character, which XML cannot carry`);
  if (shape.kind === "simple" && /^(float|double)$/.test(shape.type)) return text.replace("Infinity", "INF");
  return text.replace(/^<(?=!\[CDATA\[)/, LESS_THAN);
}
