import { randomBytes } from "node:crypto";
import { createWriteStream, existsSync, renameSync, rmSync, statSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { describeError, UserError } from "../../base/errors.js";
import type { Sql } from "../database/database.js";
import { schemaVersionOf } from "../database/migrate.js";
import { ArchiveWriter, type Contents } from "./archive.js";
import { linesIn, type Progress, prepareForCopy, rowsOf, tablesIn, withColumns } from "./tables.js";

export interface BackupOptions {
  file: string;
  force: boolean;
  progress: Progress;
  signal?: AbortSignal;
}

const FRAME_BYTES = 2 ** 20;

/** Writes one snapshot of the tables, in whatever schema they have. Gateways go on meanwhile. Throws UserError. */
export async function backUp(sql: Sql, { file, force, progress, signal }: BackupOptions): Promise<Contents> {
  const refuseToOverwrite = (): void => {
    if (!existsSync(file)) return;
    if (!statSync(file).isFile()) throw new UserError(`${file} is a folder, a pipe or a device; name a file`);
    if (!force) throw new UserError(`${file} exists; choose another name, or add --force`);
  };
  refuseToOverwrite();
  // Made aside and moved into place, so that a failure leaves no half backup and spoils no earlier one.
  const draft = `${file}.${randomBytes(4).toString("hex")}.part`;
  const gzip = createGzip({ level: 1, chunkSize: FRAME_BYTES });
  const out = createWriteStream(draft, { mode: 0o600, flags: "wx", flush: true });
  const written = pipeline(gzip, out, signal ? { signal } : {}).catch((error: unknown) => {
    throw new UserError(`cannot write ${file}: ${describeError(error)}`);
  });
  try {
    const copied = copyTables(sql, new ArchiveWriter(gzip), progress).then((contents) => gzip.end() && contents);
    // The copy fails too if the file does, and the file's error is the one that names the cause.
    const [contents] = await Promise.all([
      copied.catch((error: unknown) => failWith(error, out.errored, written)),
      written,
    ]);
    refuseToOverwrite();
    renameSync(draft, file);
    return contents;
  } finally {
    gzip.destroy();
    await written.catch(() => undefined);
    rmSync(draft, { force: true });
  }
}

async function failWith(error: unknown, fileError: Error | null, written: Promise<void>): Promise<never> {
  if (fileError) await written;
  throw error;
}

async function copyTables(pool: Sql, archive: ArchiveWriter, progress: Progress): Promise<Contents> {
  if ((await pool.begin(schemaVersionOf)) === 0) {
    throw new UserError("this database holds no cache, so there is nothing to back up");
  }
  return await pool.begin("isolation level repeatable read read only", async (sql) => {
    await prepareForCopy(sql);
    // Before the first query takes the snapshot: to one from before a restore commits, every table looks empty.
    await sql`lock table soapcache_private.state in access share mode`.simple();
    const contents: Contents = { schemaVersion: await schemaVersionOf(sql), madeAt: Date.now(), tables: [] };
    for (const table of await tablesIn(sql)) contents.tables.push({ ...table, rows: await rowsOf(sql, table) });
    await archive.note(contents);

    const total = contents.tables.reduce((sum, { rows }) => sum + rows, 0);
    let done = 0;
    for (const table of contents.tables) {
      for await (const data of gathered(await sql.unsafe(`copy ${withColumns(table)} to stdout`).readable())) {
        await archive.rows(data);
        done += linesIn(data);
        progress(done, total);
      }
      await archive.note({ end: table.name });
    }
    return contents;
  });
}

async function* gathered(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let [held, bytes]: [Buffer[], number] = [[], 0];
  for await (const chunk of chunks) {
    held.push(chunk);
    bytes += chunk.length;
    if (bytes < FRAME_BYTES) continue;
    yield Buffer.concat(held);
    [held, bytes] = [[], 0];
  }
  if (bytes > 0) yield Buffer.concat(held);
}
