import { describeError, redactUrl, UserError } from "../../base/errors.js";
import type { Config } from "../../config/schema.js";
import { columnsNamed, type DataPath, pathsUsed, type SourceConfig } from "../../config/sources.js";
import { suggestion } from "../../config/values.js";
import { notInstalled, ROWS, type SourceDatabase, type TableFacts, triggeredTables } from "./databases/database.js";
import { openSource } from "./databases/open.js";
import { checkColumns, checkRows, mostRowsProbed, probesRows } from "./digests.js";

export interface Findings {
  errors: string[];
  warnings: string[];
}

/** Compares the config with the sources. One that cannot be reached is a warning: calls can go on without it. */
export async function inspectSources(config: Config, more: readonly DataPath[] = []): Promise<Findings> {
  const used = [...pathsUsed(config), ...more];
  const findings: Findings = { errors: [], warnings: [] };
  for (const [name, source] of Object.entries(config.sources)) {
    if (!source.database) continue;
    const warn = (warning: string): unknown => findings.warnings.push(`sources.${name}: ${warning}`);
    const database = openSource({ url: source.database, timeout: 2000, connections: 1 });
    try {
      const missing = await missingIn(database, name, source, used);
      findings.errors.push(...missing);
      if (missing.length === 0) (await shortfallsOf(database, source)).forEach(warn);
    } catch (error) {
      warn(`cannot use ${redactUrl(source.database)}: ${describeError(error)}`);
    } finally {
      await database.close();
    }
  }
  return findings;
}

/** Throws UserError for a table or column that its source lacks. Gives the warnings. */
export async function requireSources(config: Config, more?: readonly DataPath[]): Promise<string[]> {
  const { errors, warnings } = await inspectSources(config, more);
  if (errors.length > 0) throw new UserError(errors.join("; "));
  return warnings;
}

/** Probes each table under `watch: probe` once, as a call would. Gives a sentence for each probe that fails. */
export async function failingProbes(url: string, { tables, timeout }: SourceConfig): Promise<string[]> {
  const database = openSource({ url, timeout, connections: 1 });
  const failures: string[] = [];
  for (const [table, settings] of Object.entries(tables).filter(([, { watch }]) => watch === "probe")) {
    const columns = [ROWS, ...Object.keys(settings.columns)];
    const key = probesRows(settings) ? settings.key : undefined;
    await database
      .inSnapshot((snapshot) =>
        key ? checkRows(snapshot, table, key, columns) : checkColumns(snapshot, table, settings, columns),
      )
      .catch((error: unknown) => {
        const cure =
          "see that this user may read all its rows within the source's timeout, and that any check is right";
        failures.push(`the probe of ${table} fails: ${describeError(error)}; ${cure}`);
      });
  }
  await database.close();
  return failures;
}

/** A sentence for each table and column that the config names and the source lacks. */
export async function missingIn(
  database: SourceDatabase,
  name: string,
  { tables }: Pick<SourceConfig, "tables">,
  used: readonly DataPath[] = [],
): Promise<string[]> {
  const problems: string[] = [];
  for (const [table, settings] of Object.entries(tables)) {
    const facts = await database.factsOf(table);
    if (!facts) {
      problems.push(`the source "${name}" has no table "${table}"${suggestion(table, await database.tables())}`);
      continue;
    }
    for (const column of columnsNamed([name, table], settings, used)) {
      if (facts.columns.includes(column)) continue;
      const hint = suggestion(column, facts.columns);
      problems.push(`the source "${name}" has no column "${column}" in the table "${table}"${hint}`);
    }
  }
  return problems;
}

/** Where the watch sees less than the config asks for. */
async function shortfallsOf(database: SourceDatabase, source: SourceConfig): Promise<string[]> {
  const triggered = triggeredTables(source).map(({ table }) => table);
  const states = triggered.length > 0 ? await database.readTriggers(triggered) : [];
  const bare = states.filter(({ kind }) => kind === "missing").map(({ table }) => table);
  const warnings = bare.length > 0 ? [notInstalled(bare)] : [];
  for (const [table, settings] of Object.entries(source.tables)) {
    const { watch, key } = settings;
    const state = states.find((one) => one.table === table);
    if (state && state.kind !== "missing") warnings.push(...(await database.blindSpots(table)));
    if (key === undefined || watch === "push" || watch === "none" || state?.kind === "missing") continue;

    const facts = (await database.factsOf(table)) as TableFacts;
    const most = mostRowsProbed(facts);
    const because = (cause: string): unknown => warnings.push(`a change to ${table} counts for all its rows: ${cause}`);
    if (!facts.keyable.includes(key))
      because(`${key} is not an integer, decimal, text or UUID that this user may read`);
    else if (state) {
      if (state.kind !== "log" || state.key !== key)
        because(`its triggers do not log ${key}; run "soapcache sources install"`);
    } else if (!probesRows(settings)) because("its own check cannot name a row");
    else if (await database.inSnapshot((snapshot) => snapshot.hasMoreRows(table, most))) {
      because(`a probe tells at most ${most} of them apart; use watch: trigger`);
    }
  }
  return warnings;
}
