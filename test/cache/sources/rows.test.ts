import fc from "fast-check";
import { expect } from "vitest";
import { startAgent } from "../../../src/app/agent.js";
import { changeLabels, readerLabels } from "../../../src/cache/sources/labels.js";
import { checkConfig } from "../../../src/config/load.js";
import { test } from "../../support/fixtures.js";
import { envelope } from "../../support/messages.js";
import { fetchedOf, OPERATIONS, QUESTIONS, requestFor } from "../../support/orders.js";

function concerns(read, changed) {
  const labels = changeLabels([changed]);
  return readerLabels([read]).some((label) => labels.includes(label));
}
const row = (key) => ({ path: ["shop", "orders"], rows: [key] });

async function write(gateway, request) {
  await gateway.call(request);
  await expect.poll(() => gateway.core.cache.invalidations.anyPending).toBe(false);
}

test("a change concerns a reader exactly when their names and their rows meet", () => {
  const path = fc.array(fc.constantFrom("a", "b", "*", "#"), { minLength: 1, maxLength: 3 });
  const use = fc.record({ path, rows: fc.option(fc.subarray(["1", "2", "x"], { minLength: 1 }), { nil: undefined }) });
  const holds = (read, changed) => {
    const namesMeet = read.path.every((part, at) => (changed.path[at] ?? part) === part);
    const rowsMeet = !read.rows || !changed.rows || read.rows.some((key) => changed.rows.includes(key));
    return concerns(read, changed) === (namesMeet && rowsMeet);
  };
  fc.assert(fc.property(use, use, holds), { seed: 1, numRuns: 2000 });
});

test.for([
  ["7", "007"],
  ["7", "+7.00"],
  ["7", "7th"],
  ["1", "true"],
  ["8", "7.6"],
  ["10", "1e1"],
  ["16", "0x10"],
  ["1000", "1_000"],
  ["0.50", ".5"],
  ["9007199254740993", "9007199254740993.0"],
  ["A-07", "a7 "],
  ["a0eebc99-0c0b-4ef8-bb6d-6bb9bd380a11", "{A0EEBC990C0B4EF8BB6D6BB9BD380A11}"],
  ["Strasse", "Straße"],
  ["2030-01-05", "2030-1-5T00:00:00Z"],
])("%s and %s may be one row", ([one, other]) => {
  expect([concerns(row(one), row(other)), concerns(row(other), row(one))]).toEqual([true, true]);
});

test.for([
  ["1", "10"],
  ["7a", "7b"],
  ["A1", "A10"],
  ["9007199254740993", "9007199254740992"],
])("%s and %s are two rows", ([one, other]) => {
  expect([concerns(row(one), row(other)), concerns(row(other), row(one))]).toEqual([false, false]);
});

test("a write outdates its rows' readers and those of the whole, and in doubt all", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations: OPERATIONS } });
  const questions = [...QUESTIONS, "Status", "Status 2,3", "Status 1*"];
  const always = "All, Status";
  const all = `Status 1, Status 2, Status 9, ${always}, Status 2,3, Status 1*`;
  await fetchedOf(gateway, provider, questions);
  const set = (content, after = "") => envelope(`<SetStatus>${content}</SetStatus>${after}`);
  for (const [request, outdated] of [
    [requestFor("SetStatus 01"), `Status 1, ${always}, Status 1*`],
    [requestFor("SetStatus 3"), `${always}, Status 2,3, Status 1*`],
    [set("<OrderId>1</OrderId><OrderId>9</OrderId>"), `Status 1, Status 9, ${always}, Status 1*`],
    [set('<OrderId href="#a"/>', '<multiRef id="a">9</multiRef>'), `Status 9, ${always}, Status 1*`],
    [set(""), all],
    [set("<OrderId>1</OrderId><OrderId/>"), all],
    [set("<OrderId><From>1</From></OrderId>"), all],
    ["not XML", all],
  ]) {
    await write(gateway, request);
    expect(await fetchedOf(gateway, provider, questions), request).toBe(outdated);
  }
});

test("a reply in flight is kept through a write to another row, and not to its own", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations: OPERATIONS } });
  for (const [id, outdated] of [
    [1, "Status 1"],
    [2, ""],
  ]) {
    const held = provider.holdNextReply();
    const reading = gateway.call(requestFor(`Status ${id}`));
    await held.arrived;
    await write(gateway, requestFor("SetStatus 1"));
    held.release();
    await reading;
    expect(await fetchedOf(gateway, provider, [`Status ${id}`])).toBe(outdated);
  }
});

test.for([
  ["a per-call value", { perCallFields: "//OrderId" }, "Status 1"],
  ["a credential", { credentialFields: "//OrderId", credentials: "partition" }, "Status 1"],
  ["a value that the message key leaves out", { messageKey: "local-name(/*)" }, ""],
])("a row that is %s gives no outdated answer", async ([, settings, byAnother], { world, provider }) => {
  const gateway = await world.gateway({
    service: { operations: { ...OPERATIONS, Status: { ...OPERATIONS.Status, ...settings } } },
  });
  await fetchedOf(gateway, provider, ["Status 2", "Status 1"]);
  expect(await fetchedOf(gateway, provider, ["Status 1"])).toBe("");
  await write(gateway, requestFor("SetStatus 1"));
  expect(await fetchedOf(gateway, provider, ["Status 1"])).toBe("Status 1");
  await write(gateway, requestFor("SetStatus 5"));
  expect(await fetchedOf(gateway, provider, ["Status 1"])).toBe(byAnother);
});

test("the agent reads and changes rows, and shares them with gateways", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations: OPERATIONS } });
  const agent = await startAgent({ database: world.url, dataDir: world.dir, logLevel: "silent" });
  world.cleanups.push(agent.close);
  const computed = async () => {
    const ran = [];
    for (const row of [1, "02", [2n, 3], 2 ** 53, undefined]) {
      await agent.remember("order", String(row), () => ran.push(String(row)), {
        ttl: "1h",
        reads: [{ name: "shop.orders", row }],
      });
    }
    return ran.join(" ");
  };
  await computed();
  await fetchedOf(gateway, provider, QUESTIONS);
  await agent.changed({ name: "shop.orders.status", row: 2 });
  expect(await computed()).toBe(`02 2,3 ${2 ** 53} undefined`);
  expect(await fetchedOf(gateway, provider, QUESTIONS)).toBe("Status 2, All");
  await agent.changed("shop");
  expect(await computed()).toBe(`1 02 2,3 ${2 ** 53} undefined`);
  await expect(agent.changed({ name: "shop.orders", rows: [1] })).rejects.toThrow('did you mean "row"?');
  await expect(agent.changed({ name: "shop.orders", row: {} })).rejects.toThrow("must be a key");
});

const database = "postgres://db/shop";
test.for([
  [
    { database, tables: { orders: { watch: "trigger" } } },
    "shop.orders",
    "//Id",
    "needs sources.shop.tables.orders.key",
  ],
  [{ tables: { orders: {} } }, "shop", "//Id", "a row is of one table"],
  [{ tables: { orders: {} } }, "shop.orders", "//Id[", "reads.0.row cannot be used"],
  [{ tables: { orders: {} } }, "shop.orders", "Id", "write //Id"],
  [{ tables: { orders: {} }, heartbeat: "1m" }, "shop", undefined, "needs a table with watch: push"],
  [{ tables: { orders: { watch: "push", validFor: "1m" } } }, "shop", undefined, "which are a probe's"],
  [{ database: "mysql://db" }, "shop", undefined, "must name a database"],
  [{ database: "mysql://db/shop?sslmode=require" }, "shop", undefined, 'did you mean "ssl-mode"?'],
])("a setting that would not do what it says is refused: %j %s %s", ([shop, name, row, problem]) => {
  const services = { s: { upstream: "http://provider", operations: { Get: { ttl: "1m", reads: [{ name, row }] } } } };
  expect(() => checkConfig({ sources: { shop }, services }, "/", () => "test")).toThrow(problem);
});

test("a write to the key column outdates the readers of the row that it becomes", async ({ world, provider }) => {
  const operations = { ...OPERATIONS, Renumber: { writes: { name: "shop.orders.id", row: "//OrderId" } } };
  const sources = { shop: { tables: { orders: { key: "id" } } } };
  const gateway = await world.gateway({ sources, service: { operations } });
  await fetchedOf(gateway, provider, QUESTIONS);
  await write(gateway, requestFor("Renumber 1"));
  expect(await fetchedOf(gateway, provider, QUESTIONS)).toBe(QUESTIONS.join(", "));
});
