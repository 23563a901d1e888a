import { z } from "zod";
import { UserError } from "../base/errors.js";
import { choice, duration, interval, mapping, nearest, section, text, url } from "./values.js";

const column = z.preprocess(
  (input: unknown) => (typeof input === "object" ? input : { validFor: input }),
  section({ validFor: duration, check: text.optional() }),
);

const table = section({
  watch: choice("probe", "trigger", "none").optional(),
  validFor: duration.optional(),
  columns: mapping(column).prefault({}),
  check: text.optional(),
}).transform(({ watch, validFor, columns, check }) => {
  const periods = Object.values(columns).map((one) => one.validFor);
  const hasPeriods = validFor !== undefined || periods.length > 0 || check !== undefined;
  return {
    watch: watch ?? (hasPeriods ? ("probe" as const) : ("none" as const)),
    validFor: validFor ?? (periods.length > 0 ? Math.min(...periods) : 60_000),
    columns,
    check,
  };
});

export const source = section({
  database: url("postgres", "postgresql").optional(),
  timeout: interval.prefault("30s"),
  tables: mapping(table).prefault({}),
}).refine(({ database, tables }) => database || Object.values(tables).every(({ watch }) => watch === "none"), {
  path: ["database"],
  error: "is required to watch a table",
});

export type SourceConfig = z.output<typeof source>;
export type TableConfig = z.output<typeof table>;
export type SourcesConfig = Record<string, SourceConfig>;

/** A name under `reads` or `writes`, in parts: source, table and column, or those of a plain label. */
export type DataPath = readonly string[];

/** A table's name may hold a dot, after its schema, so the config decides where it ends. Throws UserError. */
export function dataPathOf(name: string, sources: SourcesConfig): DataPath {
  const sourceName = longestStart(name, Object.keys(sources));
  if (sourceName === undefined) return name.split(".");
  if (sourceName === name) return [name];

  const rest = name.slice(sourceName.length + 1);
  const tables = Object.keys(sources[sourceName]?.tables ?? {});
  const tableName = longestStart(rest, tables);
  if (tableName === undefined) {
    const hint = tables.length > 0 ? `; did you mean "${nearest(rest.replace(/\.[^.]*$/, ""), tables)}"?` : "";
    throw new UserError(`"${name}" names no table under sources.${sourceName}.tables${hint}`);
  }
  return tableName === rest ? [sourceName, tableName] : [sourceName, tableName, rest.slice(tableName.length + 1)];
}

function longestStart(name: string, known: string[]): string | undefined {
  return known.filter((start) => `${name}.`.startsWith(`${start}.`)).sort((a, b) => b.length - a.length)[0];
}
