import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createLog } from "../../src/base/log.js";
import { createPool, openDatabase } from "../../src/storage/database/database.js";
import { startEmbedded } from "../../src/storage/database/embedded/server.js";
import { CacheQueue } from "../../src/storage/queue/queue.js";

/** One real PostgreSQL for the run, with a migrated template that each test copies. */
export default async function setup({ provide }) {
  const log = createLog("silent");
  const dataDir = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  const server = await startEmbedded(dataDir, log);
  const admin = createPool(server.url, "test");
  await admin`alter system set fsync = off`;
  await admin`alter system set full_page_writes = off`;
  await admin`select pg_reload_conf()`;
  // Each gateway opens a dozen connections, and hashing the password for each is much of a test's time.
  const { username, password } = new URL(server.url);
  await admin.unsafe(`set scram_iterations = 1; alter role ${username} password '${password}'`);
  await admin`create database migrated`;
  await admin.end();

  const template = server.url.replace(/[^/]*$/, "migrated");
  await (await openDatabase(template, "test")).end();
  await (await CacheQueue.open({ database: template, cacheId: "" }, log)).close();
  provide("serverUrl", server.url);

  return async () => {
    await server.stop();
    rmSync(dataDir, { recursive: true });
  };
}
