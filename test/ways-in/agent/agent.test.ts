import { expect, vi } from "vitest";
import { startAgent } from "../../../src/app/agent.js";
import { keyOfParameters } from "../../../src/ways-in/agent/parameters.js";
import { test } from "../../support/fixtures.js";
import { operation } from "../../support/messages.js";
import { DAY, openShop } from "../../support/shop.js";
import { ROOT } from "../../support/tools.js";

const HOUR = { ttl: "1h" };

async function agentIn(world, settings) {
  const log = { write: (line) => world.logs.push(line) };
  const agent = await startAgent({ database: world.url, ...settings }, { clock: world.clock, log });
  world.cleanups.push(agent.close);
  return agent;
}

function counter() {
  let calls = 0;
  return vi.fn(async () => ++calls);
}

test("the key is the name and the parameters, in any property order, until the ttl ends", async ({ world }) => {
  const agent = await agentIn(world);
  const compute = counter();
  const ask = (name, parameters) => agent.remember(name, parameters, compute, HOUR);
  expect(await Promise.all([ask("a", { x: 1, y: { p: 1, q: 2 } }), ask("a", { y: { q: 2, p: 1 }, x: 1 })])).toEqual([
    1, 1,
  ]);
  expect([await ask("b", { x: 1 }), await ask("b", { x: "1" }), await ask("b", { x: 1 })]).toEqual([2, 3, 2]);
  world.clock.advance(DAY);
  expect(await ask("b", { x: 1 })).toBe(4);
});

test("parameters that JSON would confuse have different keys, and opaque ones are refused", () => {
  const values = [
    null,
    undefined,
    Number.NaN,
    "null",
    1,
    1n,
    "1",
    [1],
    { 0: 1 },
    new Date(0),
    new Date(0).toJSON(),
    {},
    new Set([1]),
    new Map([[1, 1]]),
    Buffer.from([1]),
  ];
  expect(new Set(values.map((value) => keyOfParameters([value]))).size).toBe(values.length);
  expect(() => keyOfParameters({ at: new URL("http://a") })).toThrow("parameters.at cannot be part of a key");
});

test("a result comes back equal in another process, as a copy, or is not cached", async ({ world }) => {
  const value = () => ({
    at: new Date(5),
    big: 2n ** 70n,
    map: new Map([["\0\ud800", undefined]]),
    bytes: Buffer.from("é"),
  });
  const first = await agentIn(world);
  (await first.remember("v", 1, value, { ...HOUR, history: 1 })).big = 0n;
  (await first.remember("v", 1, value, HOUR)).bytes.fill(0);
  expect(await first.remember("v", 1, counter(), HOUR)).toEqual(value());
  await first.close();
  const second = await agentIn(world);
  expect(await second.remember("v", 1, counter(), HOUR)).toEqual(value());
  expect(await world.rows("current_cache", "service, response")).toEqual([{ service: "_agent", response: null }]);

  class Point {}
  for (let n = 0; n < 2; n++) expect(await second.remember("p", 1, () => new Point(), HOUR)).toBeInstanceOf(Point);
  expect(world.logs.filter((line) => line.includes("not plain data"))).toHaveLength(1);
});

test("an error reaches the caller and is not kept, unless a stale copy may stand in", async ({ world }) => {
  const agent = await agentIn(world);
  const fail = () => Promise.reject(new Error("no"));
  await expect(agent.remember("a", 1, fail, HOUR)).rejects.toThrow("no");
  await agent.remember("a", 1, () => "good", { ...HOUR, staleIfError: "2d" });
  world.clock.advance(DAY);
  expect(await agent.remember("a", 1, fail, { ...HOUR, staleIfError: "2d" })).toBe("good");
  await expect(agent.remember("a", 1, fail, HOUR)).rejects.toThrow("no");
  await expect(agent.remember("a", 1, fail, { tll: "1h" })).rejects.toThrow(
    'tll is not a known key; did you mean "ttl"',
  );
});

test("results fall with an invalidation, a gateway's write and a source's change", async ({ world }) => {
  const shop = await openShop(world, { validFor: "1d" });
  const { sources } = shop.settings();
  const agent = await agentIn(world, { sources });
  const compute = counter();
  const ask = () => agent.remember("a", { n: 1 }, compute, { ttl: "forever", reads: ["shop.products.price"] });
  await ask();
  await agent.invalidate("a", { n: 2 });
  await agent.changed("shop.products.name");
  expect(await ask()).toBe(1);
  await agent.invalidate("a", { n: 1 });
  expect(await ask()).toBe(2);
  await shop.sql`update products set price = 0`;
  world.clock.advance(2 * DAY);
  expect(await ask()).toBe(3);
  const gateway = await world.gateway({ sources, service: { operations: { Q1: { writes: "shop.products" } } } });
  await gateway.call(operation("Q1"));
  await expect.poll(ask).toBeGreaterThan(3);
});

test("check, read and write as separate steps; a write that a change has overtaken is refused", async ({ world }) => {
  const agent = await agentIn(world);
  const entry = () => agent.entry("page", { id: 1 }, { ...HOUR, reads: ["news"] });
  const early = entry();
  expect(await early.check()).toBe(false);
  await agent.changed("news");
  expect(await early.write("old")).toBe(false);
  expect(await early.read()).toBeUndefined();
  expect(await early.write("new")).toBe(true);
  expect([await entry().check(), await entry().read()]).toEqual([true, "new"]);
});

test("one process computes, with no manager running, and another takes over when it dies", async ({ world }) => {
  const script = `
    const { startAgent } = await import(${JSON.stringify(`${ROOT}/dist/app/agent.js`)});
    const agent = await startAgent({ database: process.argv[1], manager: { enabled: false } });
    for (const name of ["dies", "lives"]) {
      agent.remember(name, {}, () => new Promise((resolve) => {
        process.on("SIGUSR2", () => name === "lives" && resolve("theirs"));
        console.log("computing", name);
      }), { ttl: "1h" });
    }`;
  const other = world.run(process.execPath, ["--input-type=module", "-e", script, world.url]);
  await Promise.all([other.printed(/computing dies/), other.printed(/computing lives/)]);
  const agent = await agentIn(world, { manager: { enabled: false } });
  const compute = vi.fn(() => "ours");
  const [dies, lives] = ["dies", "lives"].map((name) => agent.remember(name, {}, compute, HOUR));
  expect(await agent.entry("lives", {}, HOUR).write("mine")).toBe(false);

  other.child.kill("SIGUSR2");
  expect(await lives).toBe("theirs");
  expect(compute).not.toHaveBeenCalled();
  await other.kill("SIGKILL");
  expect(await dies).toBe("ours");
});

test("with the database down the function runs, and caching begins once it is up", async ({ world }) => {
  const link = await world.link();
  await link.cut();
  const agent = await agentIn(world, { database: link.url });
  const compute = counter();
  const ask = (n = 1) => agent.remember("a", n, compute, HOUR);
  expect([await ask(), await ask()]).toEqual([1, 2]);
  await expect(agent.changed("x")).rejects.toThrow("nothing was invalidated");
  await link.open();
  await expect.poll(async () => new Set([await ask(), await ask()]).size).toBe(1);
  link.freeze();
  expect(await ask(2)).toBe(compute.mock.calls.length);
  await link.open();
});

test("the example runs, and its process ends", async ({ world }) => {
  const { code, stdout } = await world.run(process.execPath, [`${ROOT}/examples/agent.js`]).exited;
  expect([code, stdout.match(/first|same|after|analysing/g).join(" ")]).toEqual([
    0,
    "first analysing same after analysing",
  ]);
});

test("a misspelt column is named at its first use", async ({ world }) => {
  const agent = await agentIn(world, { sources: (await openShop(world, { watch: "trigger" })).settings().sources });
  await expect(agent.remember("a", 1, counter(), { ...HOUR, reads: ["shop.products.prcie"] })).rejects.toThrow(
    'did you mean "price"',
  );
});

test("on a gateway's database the agent's own limits evict nothing; alone they do", async ({ world }) => {
  const fill = async (database) => {
    const agent = await agentIn(world, { database, cache: { maxEntries: 1 }, manager: { sweepInterval: "1ms" } });
    for (const n of [1, 2, 3]) await agent.remember("a", n, counter(), HOUR);
    return agent;
  };
  await world.gateway({ manager: { enabled: false } });
  await fill(world.url);
  const own = await world.createDatabase();
  await fill(own.url);
  await expect.poll(() => own.sql`select from soapcache.current_cache`).toHaveLength(1);
  expect(await world.rows("current_cache")).toHaveLength(3);
});
