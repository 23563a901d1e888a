import { once } from "node:events";
import net from "node:net";
import { describe, expect } from "vitest";
import { test } from "../support/fixtures.js";
import { listen } from "../support/http.js";
import { track } from "../support/messages.js";
import { machineIn } from "./support/machine.js";
import { startPgBouncer, startPrimary, startStandby, urlOf } from "./support/postgres.js";
import { degraded, expectInHistory, expectWorking, twoGateways } from "./support/proof.js";

async function pair(world) {
  const machine = machineIn(world);
  const primary = await startPrimary(machine);
  return { machine, primary, standby: await startStandby(machine, primary) };
}

async function promote(primary, standby) {
  const written = await primary.run("select pg_current_wal_lsn()");
  await expect.poll(() => standby.run(`select pg_last_wal_replay_lsn() >= '${written}'`)).toBe("t");
  await standby.run("select pg_promote()");
}

/** Stands for a name in DNS: moving it leaves open connections where they are. */
async function movableName(world, first) {
  const name = { target: first, sockets: new Set(), connections: 0 };
  const server = net.createServer((near) => {
    name.connections++;
    const far = net.connect(name.target.port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      name.sockets.add(from.setNoDelay(true));
      from.on("error", () => to.destroy()).pipe(to);
    }
  });
  name.url = urlOf(await listen(server));
  name.reset = () => {
    for (const socket of name.sockets) socket.destroy();
  };
  world.cleanups.push(() => once(server.close(name.reset()), "close"));
  return name;
}

describe("a primary and its standby", () => {
  test("with both listed, the primary is found, and after it the promoted standby", async ({ world }) => {
    const { primary, standby } = await pair(world);
    const gateways = await twoGateways(world, { database: urlOf(standby.port, primary.port) });
    await expectWorking(world, gateways, world.connect(primary.url), "before");
    const source = world.connect(urlOf(standby.port, primary.port));
    expect(await source`select pg_is_in_recovery() as standby`).toEqual([{ standby: false }]);

    await primary.crash();
    expect(await gateways[0].value(track("during"))).toMatch(/^during#/);
    await expect.poll(() => degraded(gateways[0])).toContain("database");
    await expect.poll(() => source`select pg_is_in_recovery() as standby`).toEqual([{ standby: true }]);
    await standby.run("select pg_promote()");
    const sql = world.connect(standby.url);
    await expectWorking(world, gateways, sql, "after");
    await expectInHistory(sql, "during");
  });

  test("a name that points at the standby for a while is left, at the start and later", async ({ world }) => {
    const { primary, standby } = await pair(world);
    const name = await movableName(world, standby);
    const starting = twoGateways(world, { database: name.url });
    await expect.poll(() => name.connections).toBeGreaterThan(1);
    name.target = primary;
    const gateways = await starting;
    const sql = world.connect(primary.url);
    await expectWorking(world, gateways, sql, "before");

    name.target = standby;
    name.reset();
    await gateways[0].call(track("during"));
    await expect.poll(async () => (await gateways[0].api("/api/health")).json.database.failure).toContain("a standby");
    name.target = primary;
    await expectWorking(world, gateways, sql, "after");
    await expectInHistory(sql, "during");
  });

  test("a former primary that stays up, read-only, is left", async ({ world }) => {
    const { primary, standby } = await pair(world);
    const gateways = await twoGateways(world, { database: urlOf(primary.port, standby.port) });
    await expectWorking(world, gateways, world.connect(primary.url), "before");
    await primary.run("alter system set default_transaction_read_only = on", "select pg_reload_conf()");
    await standby.run("select pg_promote()");
    for (const gateway of gateways)
      await expect.poll(() => gateway.core.database.sql`show port`).toEqual([{ port: `${standby.port}` }]);
    await expectWorking(world, gateways, world.connect(standby.url), "after");
  });
});

test("a primary that falls silent is left for the promoted standby", async ({ world }) => {
  const { primary, standby } = await pair(world);
  const link = await world.link(primary.url);
  const gateways = await twoGateways(world, { database: urlOf(link.port, standby.port) });
  await expectWorking(world, gateways, world.connect(primary.url), "before");
  link.freeze();
  await promote(primary, standby);
  await gateways[0].call(track("during"));
  const sql = world.connect(standby.url);
  await expectInHistory(sql, "during");
  await expectWorking(world, gateways, sql, "after");
});

test("check --live warns of commits that wait for a standby which is not there", async ({ world }) => {
  const primary = await startPrimary(machineIn(world), { settings: { synchronous_standby_names: "gone" } });
  world.writeConfig({ database: primary.url });
  expect((await world.cli("check", "--live")).stderr).toContain("clear synchronous_standby_names");
});

test("check finds a bridge certificate that its CA did not issue", async ({ world }) => {
  const machine = machineIn(world);
  const [authority, stranger] = [await machine.certificate("authority"), await machine.certificate("stranger")];
  const files = await machine.certificate("bridge", { issuer: "authority" });
  const checkWith = ({ cert: ca }) => {
    world.writeConfig({ bridge: { tls: { ...files, ca } } });
    return world.cli("check");
  };
  expect(await checkWith(authority)).toMatchObject({ code: 0 });
  expect(await checkWith(stranger)).toMatchObject({ code: 1, stderr: expect.stringContaining("did not issue") });
});

describe("PgBouncer", () => {
  test("with its defaults, carries two busy gateways before and after a failover", async ({ world }) => {
    const { machine, primary, standby } = await pair(world);
    const bouncer = await startPgBouncer(machine, primary);
    const database = `${bouncer.url}?options=-c%20work_mem%3D7MB`;
    const gateways = await twoGateways(world, { database });
    const settings = await gateways[0].core.database
      .sql`select current_setting('work_mem') as given, current_setting('jit') as own`;
    expect(settings).toEqual([{ given: "7MB", own: "off" }]);
    const sql = world.connect(primary.url);
    await Promise.all(Array.from({ length: 100 }, (_none, index) => gateways[index % 2].call(track(index))));
    await expect.poll(() => sql`select from soapcache.current_cache`).toHaveLength(100);
    await expectWorking(world, gateways, sql, "before");

    // After a failed connection to its server, PgBouncer would make none for 15 s.
    await promote(primary, standby);
    bouncer.pointAt(standby);
    await primary.crash();
    await expectWorking(world, gateways, world.connect(standby.url), "after");
  });

  test("in other modes, is refused for the cache and serves a source", async ({ world }) => {
    const machine = machineIn(world);
    const primary = await startPrimary(machine);
    const lenient = "ignore_startup_parameters = options,jit";
    for (const settings of ["transaction", "statement", `transaction\nserver_round_robin = 1\n${lenient}`]) {
      const { url } = await startPgBouncer(machine, primary, `pool_mode = ${settings}`);
      const source = world.connect(url, { fetch_types: false });
      const numbers = Array.from({ length: 40 }, (_none, index) => index);
      const echo = async (number) => (await source`select ${number}::int as echo, pg_sleep(0.002)`)[0].echo;
      expect(await Promise.all(numbers.map(echo))).toEqual(numbers);

      await expect(world.gateway({ database: url })).rejects.toThrow(
        /transaction or statement mode.*pool_mode = session/,
      );
      await expect(world.connect(`${url}?work_mem=7MB`)`select`).rejects.toThrow("work_mem cannot be set");
      expect(await source`show jit`).toEqual([{ jit: "on" }]);
    }
    expect(await primary.run("select count(*) from pg_namespace where nspname like 'soapcache%'")).toBe("0");
  });

  test("passes on a request to cancel, and a pool that is used up is named", async ({ world }) => {
    const machine = machineIn(world);
    const { url } = await startPgBouncer(machine, await startPrimary(machine), "default_pool_size = 1");
    const sql = world.connect(url, { max: 1, query_timeout: 1, cancel_timeout: 10 });
    const before = await sql`select pg_backend_pid()`;
    await expect(sql`select pg_sleep(60)`).rejects.toMatchObject({ code: "QUERY_TIMEOUT" });
    expect(await sql`select pg_backend_pid()`).toEqual(before);
    await expect(world.connect(`${url}?connect_timeout=1`)`select`).rejects.toThrow("default_pool_size");
  });
});
