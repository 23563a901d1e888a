import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { Agent, request } from "node:http";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { packagePath } from "../../dist/base/files.js";
import { createLog } from "../../dist/base/log.js";
import { createPool } from "../../dist/storage/database/database.js";
import { startEmbedded } from "../../dist/storage/database/embedded/server.js";
import { HEADERS } from "./messages.js";

export const CLI = packagePath("dist/cli/main.js");
export const TOKEN = "lab-token";

/** The processes, files and databases of one benchmark or fault run. All of it is on loopback, and `close` ends it. */
export class Lab {
  dir = mkdtempSync(join(tmpdir(), "soapcache-lab-"));
  cleanups = [];
  made = 0;

  constructor() {
    // nginx and Varnish drop to users of their own.
    chmodSync(this.dir, 0o755);
  }

  write(name, text) {
    writeFileSync(join(this.dir, name), text);
    return join(this.dir, name);
  }

  spawn(command, { core, ...options } = {}) {
    const [program, ...args] = [...(core === undefined ? [] : ["taskset", "-c", core]), ...command].map(String);
    const child = spawn(program, args, { cwd: this.dir, stdio: ["ignore", "ignore", "inherit"], ...options });
    child.ended = once(child, "exit");
    child.stop = () => child.kill("SIGCONT") && child.kill() && child.ended;
    this.cleanups.push(child.stop);
    return child;
  }

  async listening(command, port, options) {
    const child = this.spawn(command, options);
    await until(() => {
      if (child.exitCode !== null) throw new Error(`${command.join(" ")} ended`);
      const socket = connect(port, "127.0.0.1");
      return once(socket, "connect").then(
        () => socket.destroy(),
        () => false,
      );
    });
    return Object.assign(child, { url: `http://127.0.0.1:${port}` });
  }

  async provider({ kind = "", core } = {}) {
    const port = await freePort();
    const child = await this.listening([process.execPath, packagePath("bench/support/provider.js"), port, kind], port, {
      core,
    });
    return Object.assign(child, { calls: async () => Number(await (await fetch(child.url)).text()) });
  }

  /** A new database on the embedded PostgreSQL, with its default settings. */
  async database() {
    if (!this.server) {
      this.server = await startEmbedded(join(this.dir, "data"), createLog("silent"));
      this.cleanups.push(this.server.stop);
    }
    const name = `lab_${++this.made}`;
    await this.connect(this.server.url).unsafe(`create database ${name}`);
    const url = this.server.url.replace(/[^/]*$/, name);
    return { url, sql: this.connect(url) };
  }

  /** Keeps all of PostgreSQL on one core. The processes that it starts later inherit that. */
  async pinDatabase(core) {
    this.pinning ??= this.connect(this.server.url);
    const sql = this.pinning;
    const pids = (await sql`select pid from pg_stat_activity`).map(({ pid }) => pid);
    const postmaster = Number(/^\d+/.exec((await sql`select pg_read_file('postmaster.pid') as text`)[0].text));
    for (const pid of [postmaster, ...pids]) spawnSync("taskset", ["-cp", String(core), String(pid)]);
  }

  connect(url, options) {
    const sql = createPool(url, "lab", { query_timeout: 1200, prepare: true, ...options });
    this.cleanups.push(() => sql.end({ timeout: 0 }));
    return sql;
  }

  /** `soapcache serve`, as users run it. */
  async gateway(settings, { core, stdio, cli = CLI, flags = process.env.BENCH_NODE_FLAGS?.split(" ") ?? [] } = {}) {
    const [listen, admin] = [settings.listen ?? (await freePort()), await freePort()];
    const database = settings.database ?? (await this.database()).url;
    const config = {
      listen,
      admin: { listen: admin, token: TOKEN },
      secret: "0123456789abcdef",
      database,
      ...settings,
    };
    const file = this.write(`${listen}.yaml`, JSON.stringify(config));
    const child = await this.listening([process.execPath, ...flags, cli, "serve", "--config", file], admin, {
      core,
      ...(stdio && { stdio }),
    });
    const health = async () =>
      (await fetch(`http://127.0.0.1:${admin}/api/health`, { headers: { Authorization: `Bearer ${TOKEN}` } })).json();
    await health();
    const settle = () => delay(200).then(() => until(async () => (await health()).queue.depth === 0, 600));
    return Object.assign(child, {
      url: `http://127.0.0.1:${listen}`,
      adminUrl: `http://127.0.0.1:${admin}`,
      file,
      health,
      settle,
    });
  }

  async close() {
    for (const cleanup of this.cleanups.splice(0).reverse()) await cleanup();
    rmSync(this.dir, { recursive: true, force: true });
  }
}

/** A gateway that is idle still polls and collects garbage, on the core of whichever server is being measured. */
export async function pausedExceptFor(gateway, work) {
  // Its overdue timers close idle connections, which must not be used meanwhile.
  if (gateway?.kill("SIGCONT")) await delay(100);
  return await work().finally(() => gateway?.kill("SIGSTOP"));
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export async function until(condition, seconds = 60, everyMs = 25) {
  for (const deadline = Date.now() + 1000 * seconds; !(await condition()); await delay(everyMs)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${condition}`);
  }
}

const agent = new Agent({ keepAlive: true });

export function post(url, body, { headers, discard, timeout = 60_000 } = {}) {
  const started = performance.now();
  return new Promise((resolve, reject) => {
    const sent = request(url, { method: "POST", agent, timeout, headers: { ...HEADERS, ...headers } }, (response) => {
      const chunks = [];
      response.on("error", reject).on("data", (chunk) => {
        if (!discard && chunks.push(chunk) > 400) sent.destroy(new Error("the reply does not end"));
      });
      response.on("end", () => {
        const ms = performance.now() - started;
        resolve({
          ms,
          status: response.statusCode,
          cache: response.headers["cache-status"] ?? "",
          text: Buffer.concat(chunks).toString(),
        });
      });
    });
    sent
      .on("timeout", () => sent.destroy(new Error("timed out")))
      .on("error", reject)
      .end(body);
  });
}

/** NaN for a process that has ended. */
export function residentMb({ pid, exitCode, signalCode }) {
  if (exitCode !== null || signalCode !== null) return Number.NaN;
  return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) / 1024;
}
