import { describeError, redactUrl, UserError } from "../base/errors.js";
import { type Script, type SourceDatabase, triggeredTables } from "../cache/sources/databases/database.js";
import { openSource } from "../cache/sources/databases/open.js";
import { missingIn } from "../cache/sources/inspect.js";
import { loadConfig } from "../config/load.js";
import { isMysqlUrl, mysqlAddressOf } from "../config/mysql-url.js";
import type { SourceConfig } from "../config/sources.js";
import { type CommonOptions, note, print, requireSource } from "./common.js";

interface SourceOptions extends CommonOptions {
  database?: string;
  print?: boolean;
}

export async function install(name: string | undefined, options: SourceOptions): Promise<void> {
  const chosen = choose(name, options, (source) => triggeredTables(source).length > 0);
  if (chosen.length === 0) throw new UserError('no table under "sources" has watch: trigger');
  for (const [sourceName, source] of chosen) {
    const tables = triggeredTables(source);
    await withSource(source, options, async (database) => {
      // PostgreSQL's script is printed without a connection.
      if (!options.print || isMysqlUrl(source.database as string)) await requireTables(database, sourceName, source);
      await apply(sourceName, await database.installScript(tables), options);
      if (options.print) return;
      print(`${sourceName}: installed triggers on ${tables.map(({ table }) => table).join(", ")}.`);
      for (const { table } of tables) for (const spot of await database.blindSpots(table)) note(`warning: ${spot}`);
    });
  }
}

export async function uninstall(name: string | undefined, options: SourceOptions): Promise<void> {
  const chosen = choose(name, options, (source) => !!source.database);
  if (chosen.length === 0) throw new UserError('nothing under "sources" has a database');
  for (const [sourceName, source] of chosen) {
    await withSource(source, options, async (database) => apply(sourceName, await database.uninstallScript(), options));
    if (!options.print) print(`${sourceName}: removed the triggers.`);
  }
}

function choose(
  name: string | undefined,
  options: SourceOptions,
  fits: (source: SourceConfig) => boolean,
): [string, SourceConfig][] {
  const config = loadConfig(options.config, process.env, { needsServices: false });
  const { sources } = config;
  if (name !== undefined) requireSource(config, name);
  const chosen = Object.entries(sources).filter(([key, source]) => (name ?? key) === key && fits(source));
  if (options.database && chosen.length > 1) throw new UserError("--database needs the name of one source");
  return chosen;
}

/** Throws UserError. */
async function withSource(
  source: SourceConfig,
  options: SourceOptions,
  work: (database: SourceDatabase) => Promise<void>,
): Promise<void> {
  const url = options.database ?? (source.database as string);
  try {
    if (isMysqlUrl(url) !== isMysqlUrl(source.database as string)) throw new Error("is another kind than the source's");
    if (isMysqlUrl(url)) mysqlAddressOf(url);
  } catch (error) {
    throw new UserError(`--database ${describeError(error)}`);
  }
  const database = openSource({ url, timeout: 60_000, connections: 1 });
  try {
    await work(database);
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`${redactUrl(url)}: ${describeError(error)}`);
  } finally {
    await database.close();
  }
}

async function requireTables(database: SourceDatabase, name: string, source: SourceConfig): Promise<void> {
  const tables = Object.fromEntries(Object.entries(source.tables).filter(([, { watch }]) => watch === "trigger"));
  const problems = await missingIn(database, name, { tables });
  if (problems.length > 0) throw new UserError(problems.join("; "));
}

async function apply(name: string, script: Script, options: SourceOptions): Promise<void> {
  if (options.print) return print(`-- For the source ${name}.\n${script.text}`);
  note(`${name}: waiting for the tables' locks ...`);
  await script.run();
}
