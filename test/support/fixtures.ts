import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test as base, expect, inject } from "vitest";
import { Link } from "../../bench/support/link.js";
import { startApp } from "../../src/app/app.js";
import { createLog } from "../../src/base/log.js";
import { LogOutput } from "../../src/base/log-output.js";
import { checkConfig } from "../../src/config/load.js";
import { createPool } from "../../src/storage/database/database.js";
import { freePort, post, send } from "./http.js";
import { BY_NUMBER, envelope, invalidate, textIn } from "./messages.js";
import { CLI, Running, startRedis } from "./processes.js";
import { ScriptedProvider } from "./provider.js";

export const TOKEN = "invalidation-token";
export const ADMIN_TOKEN = "admin-token";
export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;

/** Everything that one test starts, on real sockets and a database of its own. */
class World {
  cleanups = [];
  logs = [];
  ahead = 0;
  clock = {
    now: () => Date.now() + this.ahead,
    advance: (ms) => {
      this.ahead += ms;
    },
  };

  constructor(provider, dir) {
    Object.assign(this, { provider, dir });
  }

  async createDatabase(template = "migrated", serverUrl = inject("serverUrl")) {
    const name = `test_${randomBytes(6).toString("hex")}`;
    const admin = this.connect(serverUrl);
    await admin`create database ${admin(name)} template ${admin(template)}`;
    await admin.close();
    this.cleanups.push(() => admin`drop database ${admin(name)} with (force)`);
    const url = serverUrl.replace(/[^/]*$/, name);
    return { url, sql: this.connect(url) };
  }

  connect(url, options) {
    const sql = createPool(url, "test", { fetch_types: true, ...options });
    this.cleanups.push(() => sql.end({ timeout: 0 }));
    return sql;
  }

  /** `operation` amends GetTrackingInfo, `service` the one service, and the rest the top level. */
  config({ operation, service, ...top } = {}) {
    const operations = { GetTrackingInfo: { ttl: "5m", messageKey: BY_NUMBER, ...operation } };
    return {
      listen: "127.0.0.1:0",
      admin: { listen: "127.0.0.1:0", token: ADMIN_TOKEN },
      database: this.url,
      dataDir: join(this.dir, "data"),
      services: { tracking: { upstream: this.provider.url, invalidationToken: TOKEN, operations, ...service } },
      ...top,
    };
  }

  async gateway(settings) {
    const config = checkConfig(this.config(settings), this.dir, () => "test");
    const output = LogOutput.lineByLine({ write: (line) => this.logs.push(line) });
    const app = await startApp({ config, clock: this.clock, log: createLog("debug", output), output });
    this.cleanups.push(app.stop);
    return Object.assign(client(app), {
      /** Waits until all that the gateway has queued is in the tables. */
      settle: async () => {
        app.core.cache.usage.report();
        await app.core.cache.outbox.flush();
        await expect.poll(() => app.core.queue.depth()).toBe(0);
      },
    });
  }

  write(name, content) {
    writeFileSync(join(this.dir, name), content);
    return join(this.dir, name);
  }

  writeConfig(settings, name = "soapcache.yaml") {
    return this.write(name, JSON.stringify(this.config(settings), null, 2));
  }

  run(command, args, options) {
    const running = new Running(command, args, { cwd: this.dir, ...options });
    this.cleanups.push(() => running.kill());
    return running;
  }

  spawn(...args) {
    return this.run(process.execPath, [CLI, ...args]);
  }

  cli(...args) {
    return this.spawn(...args).exited;
  }

  /** `soapcache serve` as a process of its own. */
  async serve(...args) {
    return client(await this.spawn("serve", ...args).ready());
  }

  async link(target = this.url) {
    const link = await new Link(target).open();
    this.cleanups.push(() => link.cut());
    return link;
  }

  async redis() {
    const redis = await startRedis(await freePort(), this.dir);
    this.cleanups.push(() => redis.kill("SIGKILL"));
    return redis;
  }

  async anotherProvider(tls) {
    const provider = await new ScriptedProvider(tls).start();
    this.cleanups.push(() => provider.stop());
    return provider;
  }

  /** Holds the cache's locks, which stops the manager, and unless told otherwise invalidations too, at the database. */
  async holdWrites({ invalidations = true } = {}) {
    const session = await this.sql.reserve();
    await session`select pg_advisory_lock(hashtext('soapcache'), 1)`;
    if (invalidations) await session`select pg_advisory_lock(hashtext('soapcache'), 2)`;
    let released = null;
    const release = () => {
      released ??= session`select pg_advisory_unlock_all()`.then(() => session.release());
      return released;
    };
    this.cleanups.push(release);
    return release;
  }

  async rows(view, columns = "*") {
    return [...(await this.sql.unsafe(`select ${columns} from soapcache.${view}`))];
  }
}

export function client(gateway) {
  const call = (body, { path = "", ...options } = {}) => post(`${gateway.url}/tracking${path}`, body, options);
  const bearer = (token) => ({ Authorization: `Bearer ${token}` });
  return Object.assign(gateway, {
    call,
    value: async (body, options) => textIn((await call(body, options)).text, "Value"),
    get: (path, options) => send(gateway.url + path, options),
    invalidate: async (messageKey, serviceKey) => {
      const url = `${gateway.url}/_soapcache/invalidate/tracking`;
      const reply = await post(url, envelope(invalidate(messageKey, serviceKey)), { headers: bearer(TOKEN) });
      expect(reply.status, reply.text).toBe(200);
    },
    api: async (path, { body, method } = {}) => {
      const headers = { ...bearer(ADMIN_TOKEN), "Content-Type": "application/json" };
      const reply = await send(gateway.adminUrl + path, { method, headers, body: body && JSON.stringify(body) });
      return { ...reply, json: reply.headers["content-type"]?.includes("json") ? JSON.parse(reply.text) : undefined };
    },
  });
}

export const test = base.extend({
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's dependencies from this pattern
  provider: async ({}, use) => {
    const provider = await new ScriptedProvider().start();
    await use(provider);
    await provider.stop();
  },
  world: async ({ provider }, use) => {
    const world = new World(provider, mkdtempSync(join(tmpdir(), "soapcache-test-")));
    Object.assign(world, await world.createDatabase());
    await use(world);
    await provider.stop();
    for (const cleanup of world.cleanups.reverse()) await cleanup();
    rmSync(world.dir, { recursive: true, force: true });
  },
  gateway: async ({ world }, use) => use(await world.gateway()),
});
