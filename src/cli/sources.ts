import { UserError } from "../base/errors.js";
import { installScript, triggeredTables, UNINSTALL_SCRIPT } from "../cache/sources/triggers.js";
import { loadConfig } from "../config/load.js";
import type { SourceConfig } from "../config/sources.js";
import { nearest } from "../config/values.js";
import { asTransaction, runScript } from "../storage/database/sql-text.js";
import { type CommonOptions, note, print } from "./common.js";

interface SourceOptions extends CommonOptions {
  database?: string;
  print?: boolean;
}

export async function install(name: string | undefined, options: SourceOptions): Promise<void> {
  const chosen = choose(name, options, (source) => triggeredTables(source).length > 0);
  if (chosen.length === 0) throw new UserError('no table under "sources" has watch: trigger');
  for (const [sourceName, source] of chosen) {
    const tables = triggeredTables(source);
    await apply(sourceName, source, installScript(tables), options);
    if (!options.print) print(`${sourceName}: installed triggers on ${tables.join(", ")}.`);
  }
}

export async function uninstall(name: string | undefined, options: SourceOptions): Promise<void> {
  const chosen = choose(name, options, (source) => !!source.database);
  if (chosen.length === 0) throw new UserError('nothing under "sources" has a database');
  for (const [sourceName, source] of chosen) {
    await apply(sourceName, source, UNINSTALL_SCRIPT, options);
    if (!options.print) print(`${sourceName}: removed the triggers.`);
  }
}

function choose(
  name: string | undefined,
  options: SourceOptions,
  fits: (source: SourceConfig) => boolean,
): [string, SourceConfig][] {
  const { sources } = loadConfig(options.config, process.env, { needsServices: false });
  const names = Object.keys(sources);
  if (name !== undefined && names.length > 0 && !names.includes(name)) {
    throw new UserError(`there is no source "${name}" in the config; did you mean "${nearest(name, names)}"?`);
  }
  const chosen = Object.entries(sources).filter(([key, source]) => (name ?? key) === key && fits(source));
  if (options.database && chosen.length > 1) throw new UserError("--database needs the name of one source");
  return chosen;
}

async function apply(name: string, source: SourceConfig, script: string, options: SourceOptions): Promise<void> {
  if (options.print) return print(`-- For the source ${name}.\n${asTransaction(script)}`);
  note(`${name}: waiting for the tables' locks ...`);
  // While it waits for a lock, the application's writers wait behind it.
  await runScript(options.database ?? (source.database as string), `set local lock_timeout = '10s';\n${script}`);
}
