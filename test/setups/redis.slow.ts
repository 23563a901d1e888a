import { readFileSync } from "node:fs";
import net from "node:net";
import tls from "node:tls";
import { describe, expect } from "vitest";
import { cacheIdOf } from "../../src/storage/database/database.js";
import { test } from "../support/fixtures.js";
import { freePort, listen } from "../support/http.js";
import { track } from "../support/messages.js";
import { machineIn } from "./support/machine.js";
import { degraded, expectInHistory, expectWorking, twoGateways } from "./support/proof.js";
import { clusterLines, startRedis, tlsOn } from "./support/redis.js";

const inStep = (replica) => expect.poll(() => replica.cli("info", "replication")).toContain("master_link_status:up");
const isFormed = (node) => expect.poll(() => node.cli("cluster", "info")).toContain("cluster_state:ok");

/** Works before `failOver` and after it, and a reply fetched in between is not lost. */
async function expectToSurvive(world, redis, failOver) {
  const gateways = await twoGateways(world, { redis });
  await expectWorking(world, gateways, world.sql, "before");
  await failOver(gateways);
  expect(await gateways[0].value(track("during"))).toMatch(/^during#/);
  await expectInHistory(world.sql, "during");
  await expectWorking(world, gateways, world.sql, "after");
}

describe("a cluster", () => {
  test.for([
    ["dies", "crash", false],
    ["falls silent, over TLS", "freeze", true],
  ])("of three, when the queue's node %s", async ([, fault, isSecure], { world }) => {
    const machine = machineIn(world);
    const { lines = [], cliFlags, ca } = isSecure ? await tlsOn(machine) : {};
    const nodes = [];
    for (let count = 0; count < 4; count++) {
      nodes.push(await startRedis(machine, [...lines, ...(await clusterLines())], { cliFlags }));
    }
    const [spare, ...three] = nodes;
    await spare.cli("--cluster", "create", ...three.map(({ address }) => address), "--cluster-yes");
    await Promise.all(three.map(isFormed));
    const moved = await Promise.all(three.map(async (node) => node.cli("get", `{${await cacheIdOf(world.sql)}}`)));
    const owner = three[moved.findIndex((answer) => !answer.includes("MOVED"))];
    const role = ["--cluster-slave", "--cluster-master-id", await owner.cli("cluster", "myid")];
    await spare.cli("--cluster", "add-node", spare.address, owner.address, ...role);
    await inStep(spare);
    for (const node of three) await expect.poll(() => node.cli("cluster", "nodes")).toContain("slave");

    const url = isSecure ? `rediss://localhost:${owner.port}?ca=${ca}` : owner.url;
    await expectToSurvive(world, url, () => owner[fault]());
    expect(await spare.cli("role")).toMatch(/^master/);
  });

  test("takes over the jobs that a single server held before it became a node", async ({ world }) => {
    const machine = machineIn(world);
    const single = await startRedis(machine);
    const before = await world.gateway({ redis: single.url, manager: { enabled: false } });
    await before.call(track("left"));
    await before.stop();
    await single.cli("save");
    await single.crash();

    const node = await startRedis(machine, await clusterLines(), { port: single.port });
    const owned = [...(await node.cli("cluster", "nodes")).matchAll(/ (\d+)(?:-(\d+))?(?= |$)/g)].slice(3);
    const has = (slot) => owned.some(([, from, to = from]) => slot >= Number(from) && slot <= Number(to));
    await node.cli(
      "cluster",
      "addslots",
      ...Array.from({ length: 16_384 }, (_none, slot) => slot).filter((slot) => !has(slot)),
    );
    await isFormed(node);
    expect(await world.rows("historical_cache")).toEqual([]);
    await world.gateway({ redis: node.url });
    await expectInHistory(world.sql, "left");
    await expect(world.gateway({ redis: `${node.url}/3` })).rejects.toThrow("only database 0");
  });
});

test.for([
  ["dies", "crash", false],
  ["falls silent, over TLS and with a password for each", "freeze", true],
])("through Sentinel, when the primary %s", async ([, fault, isSecure], { world }) => {
  const machine = machineIn(world);
  const { lines = [], cliFlags = [], ca } = isSecure ? await tlsOn(machine) : {};
  const data = [...lines, "requirepass d@ta", "masterauth d@ta"];
  const asData = { cliFlags: [...cliFlags, "-a", "d@ta"] };
  const primary = await startRedis(machine, data, asData);
  const replica = await startRedis(machine, [...data, `replicaof 127.0.0.1 ${primary.port}`], asData);
  await inStep(replica);
  const watch = [
    `monitor queue 127.0.0.1 ${primary.port} 1`,
    "auth-pass queue d@ta",
    "down-after-milliseconds queue 2000",
  ];
  const own = [...lines, ...(isSecure ? ["requirepass watch"] : []), ...watch.map((line) => `sentinel ${line}`)];
  const sentinel = await startRedis(machine, own, { isSentinel: true });

  const url = isSecure
    ? `rediss+sentinel://:d%40ta@localhost:${await freePort()},localhost:${sentinel.port}/queue/2?ca=${ca}&sentinelPassword=watch`
    : `redis://:d%40ta@${sentinel.address}`;
  await expect(world.gateway({ redis: url.replace(/\/queue\/2|$/, "/other") })).rejects.toThrow("watches queue");
  await expectToSurvive(world, url, () => primary[fault]());
  expect(await replica.cli("info", "keyspace")).toContain(isSecure ? "db2" : "db0");
});

test("a primary that is demoted leads to its successor", async ({ world }) => {
  const machine = machineIn(world);
  const primary = await startRedis(machine);
  const replica = await startRedis(machine, [`replicaof 127.0.0.1 ${primary.port}`]);
  await inStep(replica);
  await expectToSurvive(world, primary.url, async () => {
    await primary.cli("failover");
    await expect.poll(() => replica.cli("role")).toMatch(/^master/);
  });
});

test("while Redis takes no writes, health says so, also with no calls, and a start is refused", async ({ world }) => {
  const redis = await startRedis(machineIn(world));
  const gateway = await world.gateway({ redis: redis.url });
  for (const [fault, mend, cause] of [
    [`replicaof 127.0.0.1 ${await freePort()}`, "replicaof no one", "name the primary"],
    ["config set maxmemory 1", "config set maxmemory 0", "raise maxmemory"],
  ]) {
    await redis.cli(...fault.split(" "));
    expect(await degraded(gateway)).toContain("queue");
    expect((await gateway.api("/metrics")).text).toContain('soapcache_up{part="queue",name="redis"} 0');
    await expect(world.gateway({ redis: redis.url })).rejects.toThrow(cause);
    await redis.cli(...mend.split(" "));
    await expect.poll(() => degraded(gateway)).toEqual([]);
  }
});

test("a database that Redis lacks, and a master with no Sentinel, are warned of", async ({ world }) => {
  const redis = `${(await startRedis(machineIn(world))).url}/queue/99`;
  const gateway = await world.gateway({ redis });
  await expectWorking(world, [gateway, gateway], world.sql, "key");
  expect(world.logs.join()).toMatch(/database 0 is used.*leads to no Sentinel/s);
  expect(world.logs.join()).not.toContain("the queue is failing");
  world.writeConfig({ redis });
  expect((await world.cli("check", "--live")).stderr).toMatch(/database 0 is used.*leads to no Sentinel/s);
});

test("behind a TLS front that goes by the name sent, whose certificate is verified", async ({ world }) => {
  const machine = machineIn(world);
  const [redis, { ca, cert, key }] = [await startRedis(machine), await tlsOn(machine)];
  const front = tls.createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (near) => {
    if (near.servername !== "localhost") return near.destroy();
    const far = net.connect(redis.port, "127.0.0.1").on("error", () => near.destroy());
    near.on("error", () => far.destroy());
    near.pipe(far).pipe(near);
  });
  const port = await listen(front);
  world.cleanups.push(() => front.close());

  await expect(world.gateway({ redis: `rediss://localhost:${port}` })).rejects.toThrow("?ca=<file>");
  await expect(world.gateway({ redis: `rediss://127.0.0.1:${port}?ca=${ca}` })).rejects.toThrow("servername");
  const gateways = [
    await world.gateway({ redis: `rediss://localhost:${port}?ca=${ca}` }),
    await world.gateway({ redis: `rediss://127.0.0.1:${port}?ca=${ca}&servername=localhost` }),
  ];
  await expectWorking(world, gateways, world.sql, "key");
});
