import { createReadStream } from "node:fs";
import { pipeline as startPipeline } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import type { TransactionSql } from "postgres";
import { describeError, errorCode, UserError } from "../../base/errors.js";
import { isBadData, only, type Sql } from "../database/database.js";
import { InvalidationLog } from "../database/log.js";
import { migrateWithin, newestSchemaVersion, schemaVersionOf } from "../database/migrate.js";
import { literal } from "../database/sql-text.js";
import { ArchiveReader, type Contents, NotAnArchive } from "./archive.js";
import { linesIn, nameOf, type Progress, prepareForCopy, rowsOf, type Table, tablesIn, withColumns } from "./tables.js";

export interface RestoreOptions {
  file: string;
  force: boolean;
  progress: Progress;
}

/** A gateway fills these by starting, so they are nobody's data. */
const FILLED_AT_START = ["state", "bookkeeping", "log_head", "chores", "configured_rules", "wsdls"];
const LOCK_TRIES = 100;

/**
 * Replaces the tables with a backup's, all or nothing. Its entries may have been invalidated since, so none of them
 * stands afterwards. Throws UserError.
 */
export async function restore(pool: Sql, options: RestoreOptions): Promise<Contents> {
  const input = startPipeline(createReadStream(options.file), createGunzip({ chunkSize: 2 ** 20 }), () => undefined);
  try {
    const archive = new ArchiveReader(input);
    const contents = await archive.contents();
    await pool.begin((sql) => replaceTables(sql, archive, contents, options));
    return contents;
  } catch (error) {
    // PostgreSQL meets a damaged row long before gzip checks the whole.
    if (!(error instanceof NotAnArchive || error instanceof SyntaxError || isBadData(error))) throw error;
    const cause = describeError(error);
    throw new UserError(`cannot read ${options.file} as a soapcache backup: ${cause}. Nothing was changed`);
  } finally {
    input.destroy();
  }
}

async function replaceTables(
  sql: TransactionSql,
  archive: ArchiveReader,
  contents: Contents,
  { force, progress }: RestoreOptions,
): Promise<void> {
  await prepareForCopy(sql);
  await requireSchema(sql, contents.schemaVersion);
  const tables = await tablesIn(sql);
  await lockAll(sql, tables);
  if (!force) await requireEmpty(sql, tables);
  const before = only(
    await sql<{ id: string; epoch: number }[]>`select cache_id as id, epoch::float8 from soapcache_private.state`,
  );

  await sql.unsafe(`truncate ${tables.map(nameOf).join(", ")}`);
  const total = contents.tables.reduce((sum, { rows }) => sum + rows, 0);
  let done = 0;
  for (const table of contents.tables) {
    await load(sql, table, archive, (rows) => {
      done += rows;
      progress(done, total);
    });
  }
  await archive.end();

  await migrateWithin(sql);
  // The id names this cache's queue in Redis. A copy must not take the jobs of its original.
  await sql`update soapcache_private.bookkeeping set cache_id = ${before.id}`;
  await new InvalidationLog(sql).declareRewound("a backup was restored", contents.madeAt, before.epoch);
  await sql.unsafe(`analyze ${(await tablesIn(sql)).map(nameOf).join(", ")}`);
}

/** The rows go into the schema that they came from, and the migrations then take them on. */
async function requireSchema(sql: TransactionSql, version: number): Promise<void> {
  if (version > newestSchemaVersion()) {
    throw new UserError(
      `the backup has schema version ${version}, which this soapcache does not know; upgrade soapcache`,
    );
  }
  const present = await schemaVersionOf(sql);
  if (present > version) {
    const advice = "restore it into a new database or dataDir, before any gateway has started there";
    throw new UserError(`the backup has schema version ${version}, and this database is at ${present}; ${advice}`);
  }
  await migrateWithin(sql, version);
}

/**
 * Running gateways take the tables in other orders, so this gives way before PostgreSQL would call it a deadlock. The
 * log's lock comes first, as for an append. It is named by number, since older schemas have no lock_log().
 */
async function lockAll(sql: TransactionSql, tables: readonly Table[]): Promise<void> {
  await sql`select soapcache_private.lock_writes()`;
  const attempt = `
    set local lock_timeout = '200ms'; select pg_advisory_xact_lock(hashtext('soapcache'), 2);
    lock table ${tables.map(nameOf).join(", ")}; set local lock_timeout = 0`;
  for (let tries = 0; tries < LOCK_TRIES; tries++) {
    try {
      await sql.savepoint((inner) => inner.unsafe(attempt).simple());
      return;
    } catch (error) {
      if (errorCode(error) !== "55P03" && errorCode(error) !== "40P01") throw error;
    }
  }
  throw new UserError("another session keeps the cache's tables in use; end its query or transaction, and try again");
}

async function requireEmpty(sql: TransactionSql, tables: readonly Table[]): Promise<void> {
  for (const table of tables.filter(({ name }) => !FILLED_AT_START.includes(name))) {
    if ((await rowsOf(sql, table)) === 0) continue;
    throw new UserError(
      "this database holds a cache already, and its history would be lost; add --force to replace it",
    );
  }
}

/** What triggers would derive from the rows is in the backup as well. */
async function load(
  sql: TransactionSql,
  table: Table,
  archive: ArchiveReader,
  onRows: (rows: number) => void,
): Promise<void> {
  async function* counted(): AsyncGenerator<Buffer> {
    for await (const data of archive.rows()) {
      yield data;
      onRows(linesIn(data));
    }
  }
  await sql.unsafe(`alter table ${nameOf(table)} disable trigger user`);
  await pipeline(counted, await sql.unsafe(`copy ${withColumns(table)} from stdin`).writable());
  await sql.unsafe(`alter table ${nameOf(table)} enable trigger user`);

  const numbered = await sql<{ column: string; sequence: string }[]>`
    select quote_ident(attname) as column, pg_get_serial_sequence(attrelid::regclass::text, attname) as sequence
    from pg_attribute where attrelid = ${nameOf(table)}::text::regclass and attidentity <> ''`;
  for (const { column, sequence } of numbered) {
    // Only forward, since a rollback would not undo it.
    const next = `greatest(max(${column}), nextval(${literal(sequence)}))`;
    await sql.unsafe(`select setval(${literal(sequence)}, ${next}) from ${nameOf(table)}`);
  }
}
