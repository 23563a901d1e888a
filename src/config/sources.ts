import { z } from "zod";
import { UserError } from "../base/errors.js";
import { isMysqlUrl, mysqlAddressOf } from "./mysql-url.js";
import { choice, duration, interval, list, mapping, section, suggestion, text, url } from "./values.js";

const column = z.preprocess(
  (input: unknown) => (typeof input === "object" ? input : { validFor: input }),
  section({ validFor: duration, check: text.optional() }),
);

const table = section({
  watch: choice("probe", "trigger", "push", "none").optional(),
  key: text.optional(),
  validFor: duration.optional(),
  columns: mapping(column).prefault({}),
  check: text.optional(),
  columnNames: list(text).prefault([]),
}).transform(({ watch, validFor, ...rest }, context) => {
  const periods = Object.values(rest.columns).map((one) => one.validFor);
  const hasPeriods = validFor !== undefined || periods.length > 0 || rest.check !== undefined;
  const refuse = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
  if (watch === "push" && hasPeriods)
    refuse("watch", "cannot be push with validFor, columns or check, which are a probe's");
  if (watch !== "push" && rest.columnNames.length > 0) refuse("columnNames", "goes only with watch: push");
  return {
    watch: watch ?? (hasPeriods ? ("probe" as const) : ("none" as const)),
    validFor: validFor ?? (periods.length > 0 ? Math.min(...periods) : 60_000),
    ...rest,
  };
});

export const source = section({
  database: url("postgres", "postgresql", "mysql", "mariadb").optional(),
  timeout: interval.prefault("30s"),
  token: text.optional(),
  heartbeat: interval.optional(),
  tables: mapping(table).prefault({}),
}).check(({ value, issues }) => {
  const refuse = (key: string, message: string): unknown =>
    issues.push({ code: "custom", input: value, path: [key], message });
  const { database, heartbeat, tables } = value;
  const watches = Object.values(tables).map(({ watch }) => watch);
  if (!database && (watches.includes("probe") || watches.includes("trigger"))) {
    refuse("database", "is required to watch a table by a probe or a trigger");
  }
  if (heartbeat !== undefined && !watches.includes("push")) refuse("heartbeat", "needs a table with watch: push");
  try {
    if (database && isMysqlUrl(database)) mysqlAddressOf(database);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    refuse("database", error.message);
  }
});

/** An item of `reads` or `writes`. A name alone stays a text, since stored entries are stamped with it. */
export const dataName = z
  .preprocess(
    (input: unknown) => (typeof input === "object" ? input : { name: input }),
    section({ name: text, row: text.optional() }),
  )
  .transform(({ name, row }): DataName => (row === undefined ? name : { name, row }));

export type DataName = string | { name: string; row: string };

export function partsOf(given: DataName): { name: string; row?: string } {
  return typeof given === "string" ? { name: given } : given;
}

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
    const hint = suggestion(rest.replace(/\.[^.]*$/, ""), tables);
    throw new UserError(`"${name}" names no table under sources.${sourceName}.tables${hint}`);
  }
  return tableName === rest ? [sourceName, tableName] : [sourceName, tableName, rest.slice(tableName.length + 1)];
}

/** Throws UserError for a name that is not in its source, or a `row` that its source could not report. */
export function checkDataName(given: DataName, sources: SourcesConfig): void {
  const { name, row } = partsOf(given);
  const [sourceName = "", tableName] = dataPathOf(name, sources);
  if (row === undefined || !Object.hasOwn(sources, sourceName)) return;
  if (tableName === undefined) throw new UserError(`"${name}" is a whole source, and a row is of one table`);
  const { watch, key } = (sources[sourceName] as SourceConfig).tables[tableName] as TableConfig;
  if (key === undefined && (watch === "probe" || watch === "trigger")) {
    throw new UserError(`a row of "${name}" needs sources.${sourceName}.tables.${tableName}.key`);
  }
}

interface Using {
  sources: SourcesConfig;
  services: Record<string, { operations: Record<string, { reads: DataName[]; writes: DataName[] }> }>;
}

/** All that any operation reads or writes. */
export function pathsUsed({ sources, services }: Using): DataPath[] {
  return Object.values(services)
    .flatMap(({ operations }) => Object.values(operations))
    .flatMap(({ reads, writes }) => [...reads, ...writes])
    .map((given) => dataPathOf(partsOf(given).name, sources));
}

/** The columns of a table that its settings or these paths name. */
export function columnsNamed(
  of: DataPath,
  { key, columns, columnNames }: TableConfig,
  used: readonly DataPath[],
): string[] {
  const inPaths = used.flatMap((path) => (path[0] === of[0] && path[1] === of[1] ? path.slice(2) : []));
  return [...new Set([...(key ? [key] : []), ...Object.keys(columns), ...columnNames, ...inPaths])];
}

function longestStart(name: string, known: string[]): string | undefined {
  return known.filter((start) => `${name}.`.startsWith(`${start}.`)).sort((a, b) => b.length - a.length)[0];
}
