import { z } from "zod";
import { Expression, type Namespaces, XPathError } from "../formats/xml/xpath.js";
import { choice, flag, integer, list, section, text } from "./values.js";

const TEXT_OPS = ["contains", "prefix", "keywords"];

const filter = section({
  param: text,
  field: list(text).refine((fields) => fields.length > 0, { error: "needs at least one field" }),
  op: choice("eq", "ne", "lt", "le", "gt", "ge", "contains", "prefix", "keywords"),
  type: choice("string", "number", "date", "boolean").default("string"),
  ignoreCase: flag.prefault(false),
  match: choice("any", "all").optional(),
  separator: z.string({ error: "must be text" }).min(1, { error: "must not be empty" }).optional(),
  blank: choice("absent").optional(),
}).check(({ value: { op, type, ignoreCase }, issues }) => {
  const refuse = (key: string, message: string): unknown =>
    issues.push({ code: "custom", input: op, path: [key], message });
  if (type !== "string" && TEXT_OPS.includes(op)) refuse("op", `${op} needs type: string, not ${type}`);
  if (type === "boolean" && op !== "eq" && op !== "ne") refuse("op", "must be eq or ne for a boolean");
  if (type !== "string" && ignoreCase) refuse("ignoreCase", `needs type: string, not ${type}`);
});

/** A number, or the path of a request parameter that gives one. */
const limit = z.union([integer(1), text.refine((value) => !/^[-\d.]+$/.test(value))], {
  error: "must be a whole number of at least 1, or the path of a parameter",
});

export const containment = section({
  rows: text,
  filters: list(filter).prefault([]),
  limit: list(limit).prefault([]),
  count: text.optional(),
  total: text.optional(),
  nextPage: text.optional(),
  page: section({ param: text, first: text }).optional(),
  empty: choice("derive", "live").default("derive"),
  fields: section({ param: text, separator: z.string().min(1).optional(), always: list(text).prefault([]) }).optional(),
}).refine(({ filters, fields }) => filters.length > 0 || fields, {
  path: ["filters"],
  error: "needs at least one filter",
});

export type ContainmentInput = z.input<typeof containment>;
export type ContainmentConfig = z.output<typeof containment>;
export type FilterConfig = z.output<typeof filter>;

/** What is wrong with the rule's expressions, and where. */
export function expressionProblems(
  rule: ContainmentConfig,
  namespaces: Namespaces,
): { path: PropertyKey[]; message: string }[] {
  const sources: [PropertyKey[], unknown][] = [
    ...(["rows", "count", "total", "nextPage"] as const).map((key): [PropertyKey[], unknown] => [[key], rule[key]]),
    [["page", "param"], rule.page?.param],
    [["fields", "param"], rule.fields?.param],
    ...rule.limit.map((source): [PropertyKey[], unknown] => [["limit"], source]),
    ...rule.filters.flatMap(({ param, field }, index): [PropertyKey[], unknown][] => [
      [["filters", index, "param"], param],
      ...field.map((source): [PropertyKey[], unknown] => [["filters", index, "field"], source]),
    ]),
  ];
  return sources.flatMap(([path, source]) => {
    if (typeof source !== "string") return [];
    try {
      if (!new Expression(source, namespaces).selectsNodes)
        throw new XPathError("it must select nodes, not compute a value");
      if (path[2] === "field" && /^\/|\.\./.test(source))
        throw new XPathError("it must be a path within a row, such as price");
      return [];
    } catch (error) {
      if (!(error instanceof XPathError)) throw error;
      return [{ path, message: `cannot be used: ${error.message}` }];
    }
  });
}
