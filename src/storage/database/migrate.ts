import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Sql } from "postgres";
import { packagePath } from "../../base/files.js";

/** Applies the numbered files in sql/ that the database lacks, all or none. Safe to run twice at once. */
export async function migrate(sql: Sql, directory: string = packagePath("sql")): Promise<void> {
  const files = readdirSync(directory)
    .filter((name) => /^\d+_.*\.sql$/.test(name))
    .sort();
  const newest = Number.parseInt(files.at(-1) ?? "0", 10);

  await sql.begin(async (transaction) => {
    await transaction`select pg_advisory_xact_lock(hashtext('soapcache'), 0)`;
    const [ledger] = await transaction`select to_regclass('soapcache_private.migrations') as name`;
    if (!ledger?.name) {
      await transaction`create schema if not exists soapcache_private`;
      await transaction`
        create table soapcache_private.migrations (version integer primary key, applied_at timestamptz not null default now())`;
    }
    const [row] = await transaction`select coalesce(max(version), 0) as version from soapcache_private.migrations`;
    const applied = row?.version as number;
    if (applied > newest) {
      throw new Error(`its schema is version ${applied}, and this soapcache knows up to ${newest}; upgrade soapcache`);
    }
    for (const file of files) {
      const version = Number.parseInt(file, 10);
      if (version <= applied) continue;
      await transaction.unsafe(readFileSync(join(directory, file), "utf8")).simple();
      await transaction`insert into soapcache_private.migrations (version) values (${version})`;
    }
  });
}
