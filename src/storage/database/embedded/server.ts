import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { describeError, errorCode, UserError } from "../../../base/errors.js";
import type { Log } from "../../../base/log.js";
import { repeat } from "../../../base/timing.js";
import { storedSecret } from "../../../config/secrets.js";
import { ignoreEnvironmentFor } from "../connect/drivers.js";
import { createPool } from "../database.js";
import { Cluster, isRunning, readIfPresent, SUPERUSER, startOf } from "./cluster.js";

export interface EmbeddedServer {
  url: string;
  /** No other process was looking after it. */
  isOwner: boolean;
  stop(): Promise<void>;
}

const DATABASE = "soapcache";
const PASSWORD_FILE = "postgres-password";
/** Crash recovery of a large cache can take this long. */
const START_LIMIT_MS = 120_000;
const STOP_LIMIT_MS = 30_000;

/** The data directories whose servers this process looks after. A file with our own process id may be an old one. */
const owned = new Set<string>();

/** The URL of the embedded database in this data directory, if it is running. */
export function runningUrl(dataDir: string): string | undefined {
  const server = new Cluster(dataDir).server();
  return server && urlOf(server.port, storedSecret(dataDir, PASSWORD_FILE));
}

/**
 * Starts the embedded PostgreSQL and restarts it if it dies. One process at a time looks after the server and stops
 * it in the end. Others only use it, and take it over if that process goes, as after a kill -9.
 */
export async function startEmbedded(dataDir: string, log: Log): Promise<EmbeddedServer> {
  const cluster = new Cluster(dataDir);
  const password = storedSecret(dataDir, PASSWORD_FILE);
  const ownerFile = join(dataDir, "owner.pid");
  let isOwner = false;
  const takeOverIfFree = (): boolean => {
    const [pid, started] = (readIfPresent(ownerFile) ?? "").split("\n");
    const owner = Number(pid);
    if (isOwner || (owner === process.pid ? owned.has(dataDir) : isRunning(owner) && startOf(owner) === started))
      return isOwner;
    writeFileSync(ownerFile, `${process.pid}\n${startOf(process.pid)}\n`);
    owned.add(dataDir);
    isOwner = true;
    return true;
  };
  const release = async (): Promise<void> => {
    if (!isOwner) return;
    await shutDown(cluster);
    owned.delete(dataDir);
    rmSync(ownerFile, { force: true });
  };

  try {
    // The owner may be in the middle of starting or stopping it.
    for (const deadline = Date.now() + STOP_LIMIT_MS; !takeOverIfFree() && !cluster.server(); await delay(50)) {
      if (Date.now() > deadline)
        throw new Error(`the process in ${ownerFile} does not start it; if that is no soapcache, remove the file`);
    }
    const url = await ensureRunning(cluster, password);
    const watch = repeat(
      () => 1000,
      async () => {
        try {
          if (!takeOverIfFree() || cluster.server()) return;
          log.warn("the embedded PostgreSQL has stopped; starting it again");
          await ensureRunning(cluster, password, Number(new URL(url).port));
        } catch (error) {
          log.warn({ cause: describeError(error) }, "the embedded PostgreSQL did not start");
        }
      },
    );
    return { url, isOwner, stop: () => watch.stop().then(release) };
  } catch (error) {
    await release();
    throw new UserError(
      `cannot start the embedded PostgreSQL in ${dataDir}: ${describeError(error)}. ` +
        "To do without it, set database in the config to the URL of a PostgreSQL 15 or later",
    );
  }
}

function urlOf(port: number, password: string, database = DATABASE): string {
  const url = `postgres://${SUPERUSER}:${password}@127.0.0.1:${port}/${database}`;
  ignoreEnvironmentFor(url);
  return url;
}

async function ensureRunning(cluster: Cluster, password: string, fixedPort?: number): Promise<string> {
  const found = cluster.server();
  const port = found?.port ?? fixedPort ?? (await freePort(cluster.lastPort()));
  let failure: unknown;
  if (!found) {
    const child = await cluster.launch(port, password);
    child.once("error", (error) => {
      failure = error;
    });
    child.once("exit", () => {
      failure = new Error(cluster.lastLogLine());
    });
  }

  const sql = createPool(urlOf(port, password, "postgres"), "start", { max: 1, backoff: () => 0.01 });
  try {
    for (const deadline = Date.now() + START_LIMIT_MS; ; await delay(25)) {
      try {
        const existing = await sql`select from pg_database where datname = ${DATABASE}`;
        if (existing.length === 0) await sql`create database ${sql(DATABASE)}`;
        return urlOf(port, password);
      } catch (error) {
        // The server that we found was on its way out.
        if (found && !cluster.server()) return await ensureRunning(cluster, password, fixedPort);
        if (failure || errorCode(error) === "28P01" || Date.now() > deadline) throw failure ?? error;
      }
    }
  } finally {
    await sql.end({ timeout: 0 });
  }
}

async function freePort(preferred = 0): Promise<number> {
  const probe = createServer().listen(preferred, "127.0.0.1");
  try {
    await once(probe, "listening");
  } catch (error) {
    if (preferred === 0) throw error;
    return freePort();
  }
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

/** SIGINT is PostgreSQL's fast shutdown: it ends the sessions and writes a checkpoint. */
async function shutDown(cluster: Cluster): Promise<void> {
  const pid = cluster.server()?.pid;
  if (!pid) return;
  process.kill(pid, "SIGINT");
  for (const deadline = Date.now() + STOP_LIMIT_MS; isRunning(pid) && Date.now() < deadline; ) await delay(20);
}
