import { describeError, redactUrl, UserError } from "../../base/errors.js";
import type { Config } from "../../config/schema.js";
import { type DataPath, dataPathOf } from "../../config/sources.js";
import { connectSource, missingIn } from "./catalog.js";
import { notInstalled, readMarks, triggeredTables } from "./triggers.js";

export interface Findings {
  errors: string[];
  warnings: string[];
}

/** Compares the config with the sources. One that cannot be reached is a warning: calls can go on without it. */
export async function inspectSources({ sources, services }: Config, more: readonly DataPath[] = []): Promise<Findings> {
  const used = Object.values(services)
    .flatMap(({ operations }) => Object.values(operations))
    .flatMap(({ reads, writes }) => [...reads, ...writes])
    .map((name) => dataPathOf(name, sources));
  const findings: Findings = { errors: [], warnings: [] };
  for (const [name, source] of Object.entries(sources)) {
    if (!source.database) continue;
    const sql = connectSource({ ...source, timeout: 2000 }, 1);
    try {
      findings.errors.push(...(await missingIn(sql, name, source, [...used, ...more])));
      const tables = triggeredTables(source);
      const bare = tables.length > 0 ? (await readMarks(sql, tables)).filter(({ rows }) => rows === null) : [];
      if (bare.length > 0) findings.warnings.push(`sources.${name}: ${notInstalled(bare.map(({ table }) => table))}`);
    } catch (error) {
      findings.warnings.push(`sources.${name}: cannot use ${redactUrl(source.database)}: ${describeError(error)}`);
    } finally {
      await sql.end({ timeout: 0 });
    }
  }
  return findings;
}

/** Throws UserError for a table or column that its source lacks. */
export async function requireSources(config: Config, more?: readonly DataPath[]): Promise<void> {
  const { errors } = await inspectSources(config, more);
  if (errors.length > 0) throw new UserError(errors.join("; "));
}
