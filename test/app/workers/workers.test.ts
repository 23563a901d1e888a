import { readFileSync } from "node:fs";
import { Agent } from "node:http";
import { expect } from "vitest";
import { isRunning } from "../../../src/storage/database/embedded/cluster.js";
import { test } from "../../support/fixtures.js";
import { operation, piggyback, result, textIn, track } from "../../support/messages.js";

const childrenOf = ({ child: { pid } }) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g).map(Number);

/** Connections go to the workers in turn, so four kept ones reach both. */
async function twoWorkers(world, settings) {
  world.writeConfig({ workers: 2, logLevel: "debug", ...settings });
  const gateway = await world.serve();
  const agents = Array.from({ length: 4 }, () => new Agent({ keepAlive: true, maxSockets: 1 }));
  world.cleanups.push(() => agents.map((agent) => agent.destroy()));
  for (const agent of agents) await gateway.call(track(1), { agent });
  const everywhere = () => Promise.all(agents.map((agent) => gateway.value(track(1), { agent })));
  return { gateway, agents, everywhere };
}

test("no worker answers with older data once one has acknowledged, and the metrics count them all", async ({
  world,
  provider,
}) => {
  let version = 0;
  provider.answer(({ text }) => result(version, { header: text.includes("Ship") ? piggyback("1") : "" }));
  const operations = {
    GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber", reads: "parcels" },
    Set: { writes: "parcels" },
  };
  const { gateway, everywhere } = await twoWorkers(world, { service: { operations } });
  const ways = [
    () => gateway.invalidate("1"),
    () => gateway.call(operation("Ship")),
    () => gateway.call(operation("Set")),
    () => gateway.api("/api/invalidations", { body: { service: "tracking" } }),
  ];
  for (version = 1; version <= 40; version++) {
    await ways[version % 4]();
    expect(await everywhere()).toEqual(Array(4).fill(String(version)));
  }
  expect(new Set(gateway.stdout.match(/"worker":\d+/g)).size).toBe(2);
  const counts = [...(await gateway.api("/metrics")).text.matchAll(/^soapcache_calls_total\{.*\} (\d+)$/gm)];
  expect(counts.reduce((sum, [, count]) => sum + Number(count), 0)).toBe(4 + 40 * 4 + 20);
});

test("a piggybacked invalidation reaches the other worker while the database cannot take it", async ({
  world,
  provider,
}) => {
  const { gateway, everywhere } = await twoWorkers(world);
  await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
  await world.holdWrites();
  provider.answer(({ text }) => result("new", { header: text.includes("Ship") ? piggyback("1") : "" }));
  await gateway.call(operation("Ship"));
  expect(await everywhere()).toEqual(Array(4).fill("new"));
});

test("a worker that dies is replaced, and SIGTERM finishes calls and leaves no process", async ({
  world,
  provider,
}) => {
  const { gateway } = await twoWorkers(world);
  const counted = async () => (await gateway.api("/metrics")).text.match(/^soapcache_calls_total.*/gm).sort();
  const before = await counted();
  const [victim] = childrenOf(gateway);
  process.kill(victim, "SIGKILL");
  await gateway.printed(/a worker has ended/);
  expect(await counted()).toEqual(before);
  expect((await gateway.call(track(2))).status).toBe(200);
  await expect.poll(async () => (await gateway.api("/readyz")).json.degraded).toEqual([]);

  const workers = childrenOf(gateway);
  const held = provider.holdNextReply();
  const call = gateway.call(track(3));
  await held.arrived;
  const exited = gateway.kill();
  held.release();
  expect(textIn((await call).text, "Value")).toMatch(/^3#/);
  expect((await exited).code).toBe(0);
  await expect.poll(() => workers.map(isRunning)).toEqual([false, false]);
  expect(await world.rows("current_cache where message_key = '3'")).toHaveLength(1);
});

test("a taken port is one clear line", async ({ world, provider }) => {
  world.writeConfig({ workers: 2, listen: provider.port });
  expect(await world.cli("serve")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^soapcache: cannot listen.*already in use.*\n$/),
  });
});

test.for([1, 2])(
  "SIGHUP with %i workers: no call is dropped, a bad config is refused, a new upstream is used",
  async (workers, { world, provider }) => {
    world.writeConfig({ workers });
    const gateway = await world.serve();
    await gateway.call(track(1));
    const reload = async (pattern) => {
      gateway.stdout = "";
      gateway.child.kill("SIGHUP");
      await gateway.printed(pattern);
    };

    for (const [bad, cause] of [
      [{ operation: { tll: 1 } }, /tll.*the old one stays/],
      [{ service: { tls: { ca: "none.pem" } } }, /none.pem.*the old one stays/],
    ]) {
      world.writeConfig({ workers, ...bad });
      await reload(cause);
    }
    await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
    expect(await gateway.value(track(1))).toBe("1#1");

    const other = await world.anotherProvider();
    other.answer(result("other"));
    const held = provider.holdNextReply();
    const underWay = gateway.value(track(2));
    await held.arrived;
    world.writeConfig({ workers, listen: 1, service: { upstream: other.url } });
    await reload(/"listen".*only with a restart.*was reloaded/s);
    held.release();
    expect(await underWay).toBe("2#2");
    for (const number of [1, 1, 2, 2]) expect(await gateway.value(track(number))).toBe("other");
  },
);
