import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import postgres from "postgres";
import { expect, inject } from "vitest";
import { freePort } from "../../support/http.js";
import { Running, startRedis } from "../../support/processes.js";
import { ScriptedProvider } from "../../support/provider.js";
import { Gateway } from "./gateway.js";

const ANY_PORT = "127.0.0.1:0";

/** What stays in place during an upgrade: a folder with the config and the dataDir, databases, and a provider. */
export class Site {
  provider = new ScriptedProvider();
  /** The services for which the provider answers 503. */
  failing = new Set();
  cleanups = [];

  async open() {
    this.dir = mkdtempSync(join(tmpdir(), "soapcache-upgrade-"));
    await this.provider.start();
  }

  async close() {
    await this.provider.stop();
    for (const cleanup of this.cleanups.reverse()) await cleanup();
    rmSync(this.dir, { recursive: true, force: true });
  }

  /** Writes the config. Each service is its `settings`, and the `reply` that the provider makes to a call. */
  configure(services, top = {}) {
    const configured = Object.entries(services).map(([name, { settings }]) => [
      name,
      { upstream: `${this.provider.url}/${name}`, ...settings },
    ]);
    const addresses = { listen: ANY_PORT, admin: { listen: ANY_PORT }, bridge: { listen: ANY_PORT } };
    const config = { ...addresses, dataDir: "data", services: Object.fromEntries(configured), ...top };
    writeFileSync(join(this.dir, "soapcache.yaml"), JSON.stringify(config, null, 2));
    this.provider.answer((call) => {
      const name = serviceOf(call);
      return this.failing.has(name) ? { status: 503, body: "down" } : services[name].reply(call);
    });
  }

  /** The calls that reached the provider for one service. */
  callsTo(service) {
    return this.provider.requests.filter((call) => serviceOf(call) === service);
  }

  /** Runs a command that must succeed, and gives what it printed. */
  cli(version, ...args) {
    return outputOf(this.node(version.cli, ...args));
  }

  async json(version, ...args) {
    return JSON.parse(await this.cli(version, ...args, "--json"));
  }

  serve(version) {
    return this.gatewayIn(this.node(version.cli, "serve"), version);
  }

  /** A gateway from `startGateway`, whose clock is ahead by so many milliseconds. */
  serveAhead(version, ms) {
    return this.gatewayIn(this.node(program("gateway-ahead.js"), version.exported("soapcache"), ms), version);
  }

  /** The admin token is asked for once, so the current code is always steered with the release's. */
  async gatewayIn(running, version) {
    await running.ready();
    this.adminToken ??= await this.cli(version, "token");
    return new Gateway(running, this.adminToken);
  }

  /** Runs an agent on the dataDir's database. */
  async runAgent(version, ...args) {
    return JSON.parse(await outputOf(this.node(program("agent.js"), version.exported("soapcache/agent"), ...args)));
  }

  async cacheDatabase(version) {
    return this.connect(await this.cli(version, "db-url"));
  }

  /** An empty database on the test run's server. */
  async createDatabase() {
    const name = `upgrade_${randomBytes(6).toString("hex")}`;
    const admin = this.connect(inject("serverUrl"));
    await admin`create database ${admin(name)} template template0`;
    this.cleanups.push(() => admin`drop database ${admin(name)} with (force)`);
    return inject("serverUrl").replace(/[^/]*$/, name);
  }

  /** One session. */
  connect(url) {
    const sql = postgres(url, { max: 1, onnotice: () => {} });
    this.cleanups.push(() => sql.end({ timeout: 0 }));
    return sql;
  }

  async redis() {
    const redis = await startRedis(await freePort(), this.dir);
    this.cleanups.push(() => redis.kill("SIGKILL"));
    return redis.url;
  }

  node(...args) {
    const running = new Running(process.execPath, args.map(String), { cwd: this.dir });
    this.cleanups.push(() => running.kill());
    return running;
  }
}

function serviceOf({ url }) {
  return url.split(/[/?]/)[2];
}

function program(name) {
  return fileURLToPath(new URL(`../programs/${name}`, import.meta.url));
}

async function outputOf(running) {
  const { code, stdout, stderr } = await running.exited;
  expect(code, stdout + stderr).toBe(0);
  return stdout.trim();
}
