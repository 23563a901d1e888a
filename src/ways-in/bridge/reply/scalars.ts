import type { Type } from "../../../upstream/wsdl/model/types.js";

const SQL_TYPES = new Map(
  Object.entries({
    integer: "int short byte unsignedShort unsignedByte",
    bigint: "long unsignedInt",
    numeric: "decimal unsignedLong integer positiveInteger negativeInteger nonPositiveInteger nonNegativeInteger",
    "double precision": "float double",
    boolean: "boolean",
    timestamptz: "dateTime",
    date: "date",
    bytea: "base64Binary",
  }).flatMap(([sqlType, builtIns]) => builtIns.split(" ").map((builtIn) => [builtIn, sqlType] as const)),
);
const NUMBERS = new Set(["integer", "bigint", "numeric", "double precision"]);

/** The SQL type that holds every value of a type. */
export function sqlTypeOf(type: Type): string {
  return type.kind === "simple" ? (SQL_TYPES.get(type.builtIn) ?? "text") : "jsonb";
}

/** Text as JSON. A value that does not fit its type stays a string, so that nothing is lost. */
export function scalar(text: string, type: Type): string {
  const sqlType = type.kind === "simple" ? sqlTypeOf(type) : "text";
  if (sqlType === "text") return JSON.stringify(text);
  const bare = text.trim();
  if (bare === "" && sqlType !== "bytea") return "null";
  if (sqlType === "boolean" && /^(true|false|1|0)$/.test(bare)) return String(bare === "true" || bare === "1");
  const number = NUMBERS.has(sqlType) && /^(?=[+-]?\.?\d)(?:\+|(-))?(\d*)(?:\.(\d*))?([eE][+-]?\d{1,4})?$/.exec(bare);
  if (!number) return JSON.stringify(bare);
  const [, sign = "", whole = "", fraction, exponent = ""] = number;
  return `${sign}${whole.replace(/^0+/, "") || "0"}${fraction ? `.${fraction}` : ""}${exponent}`;
}

/** The members of a JSON object, each already JSON text. */
export type Members = Map<string, string>;

export function object(members: Members): string {
  return `{${[...members].map(([name, json]) => `${JSON.stringify(name)}:${json}`).join(",")}}`;
}

export function list(items: readonly string[]): string {
  return `[${items.join(",")}]`;
}
