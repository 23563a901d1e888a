import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Sql, TransactionSql } from "postgres";
import { packagePath } from "../../base/files.js";

function migrations(): { version: number; file: string }[] {
  const directory = packagePath("sql");
  return readdirSync(directory)
    .filter((name) => /^\d+_.*\.sql$/.test(name))
    .sort()
    .map((name) => ({ version: Number.parseInt(name, 10), file: join(directory, name) }));
}

export function newestSchemaVersion(): number {
  return migrations().at(-1)?.version ?? 0;
}

/** 0 for a database that has no cache. */
export async function schemaVersionOf(sql: TransactionSql): Promise<number> {
  const [ledger] = await sql`select to_regclass('soapcache_private.migrations') as name`;
  if (!ledger?.name) return 0;
  const [row] = await sql`select coalesce(max(version), 0) as version from soapcache_private.migrations`;
  return row?.version as number;
}

/** Applies the numbered files in sql/ that the database lacks, all or none. Safe to run twice at once. */
export async function migrate(sql: Sql, through?: number): Promise<void> {
  await sql.begin((transaction) => migrateWithin(transaction, through));
}

export async function migrateWithin(sql: TransactionSql, through = newestSchemaVersion()): Promise<void> {
  await sql`select pg_advisory_xact_lock(hashtext('soapcache'), 0)`;
  const applied = await schemaVersionOf(sql);
  if (applied > through) {
    throw new Error(`its schema is version ${applied}, and this soapcache knows up to ${through}; upgrade soapcache`);
  }
  if (applied === 0) {
    await sql`create schema if not exists soapcache_private`;
    await sql`
      create table if not exists soapcache_private.migrations (
        version integer primary key, applied_at timestamptz not null default now())`;
  }
  for (const { version, file } of migrations()) {
    if (version <= applied || version > through) continue;
    await sql.unsafe(readFileSync(file, "utf8")).simple();
    await sql`insert into soapcache_private.migrations (version) values (${version})`;
  }
}
