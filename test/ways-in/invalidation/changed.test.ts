import { expect } from "vitest";
import { MINUTE, test } from "../../support/fixtures.js";
import { send } from "../../support/http.js";
import { EVERYTHING, fetchedOf, OPERATIONS, openOrders, QUESTIONS, requestFor } from "../../support/orders.js";

const PUSH = { watch: "push", key: "id" };
const settingsWith = (more) => ({
  sources: { shop: { token: "shop-token", tables: { orders: PUSH }, ...more } },
  service: { operations: OPERATIONS },
});

async function pushedTo(world, more, settings = settingsWith(more)) {
  const gateway = await world.gateway(settings);
  gateway.report = async (report, { token = "shop-token", source = "shop", method = "POST" } = {}) => {
    const body = typeof report === "string" || Buffer.isBuffer(report) ? report : JSON.stringify(report);
    const url = `${gateway.url}/_soapcache/changed/${source}`;
    const { status, text } = await send(url, { method, body, headers: { Authorization: `Bearer ${token}` } });
    return `${status} ${JSON.parse(text).error ?? ""}`.trim();
  };
  gateway.fetched = () => fetchedOf(gateway, world.provider, QUESTIONS);
  return gateway;
}

test("a report outdates what it names before it is acknowledged", async ({ world }) => {
  const gateway = await pushedTo(world);
  await gateway.fetched();
  const statuses = "Status 1, Status 2, Status 9, All";
  for (const [report, outdated] of [
    [{ table: "orders", columns: ["status"], rows: [1, "002"] }, "Status 1, Status 2, All"],
    [{ table: "orders", rows: ["1"] }, "Status 1, Note 1, All"],
    [{ table: "orders", columns: ["id"], rows: [1] }, "Status 1, Note 1, All"],
    [{ table: "orders", columns: ["note"] }, "Note 1"],
    [{ table: "orders", rows: "2, 9" }, "Status 2, Status 9, All"],
    [{ table: "orders", columns: null, rows: [] }, EVERYTHING],
    ['{ "table": "orders", "columns": ["status"], "rows": [9007199254740993] }', statuses],
    [{ table: "orders", columns: "status", rows: Array.from({ length: 5000 }, (_, n) => n + 100) }, statuses],
    [Buffer.from('\uFEFF{ "table": "orders",\r\n "rows": [9] }', "utf16le"), "Status 9, All"],
    ['\uFEFF{ "table": "orders" }', EVERYTHING],
  ]) {
    expect(await gateway.report(report)).toBe("200");
    expect(await gateway.fetched(), JSON.stringify(report).slice(0, 99)).toBe(outdated);
  }
});

test("a bad report says why, and changes nothing", async ({ world }) => {
  const gateway = await pushedTo(world);
  await gateway.fetched();
  const good = { table: "orders" };
  for (const [report, options, answer] of [
    [good, { token: "wrong" }, /^401/],
    [good, { token: "" }, /^401/],
    [good, { source: "constructor" }, /^404/],
    [good, { method: "PUT" }, /^405/],
    [{ table: "order" }, {}, /^400.*did you mean "orders"\?/],
    [{ table: "orders", columns: ["note", "staus"] }, {}, /^400.*did you mean "status"\?/],
    [{ table: "orders", row: 1 }, {}, /^400.*did you mean "rows"\?/],
    [{ table: "orders", rows: [1, null] }, {}, /^400 rows.1 must be a key/],
    [{}, {}, /^400 table is required/],
    ["[]", {}, /^400 the body must be/],
    ["table=orders", {}, /^400 the body must be JSON/],
  ]) {
    expect(await gateway.report(report, options)).toMatch(answer);
  }
  expect(await gateway.fetched()).toBe("");
});

test("with a database, its columns are known, and while it is away any counts for the whole row", async ({ world }) => {
  const shop = await openOrders(world, (await world.createDatabase("template0")).url, PUSH);
  const link = await world.link(shop.url);
  const gateway = await pushedTo(world, { database: link.url });
  await gateway.fetched();
  const report = (column) => gateway.report({ table: "orders", columns: [column], rows: [1] });
  expect(await report("total")).toMatch(/^400/);
  await shop.run("alter table orders add total int");
  expect([await report("total"), await gateway.fetched()]).toEqual(["200", ""]);
  await link.cut();
  expect([await report("newer"), await gateway.fetched()]).toEqual(["200", "Status 1, Note 1, All"]);
});

test("a report is durable once acknowledged, and is not acknowledged otherwise", async ({ world }) => {
  const link = await world.link();
  const gateway = await pushedTo(world, {}, { ...settingsWith(), database: link.url });
  await gateway.fetched();
  await gateway.settle();
  expect(await gateway.report({ table: "orders", rows: [2] })).toBe("200");
  await link.cut();
  expect(await (await pushedTo(world)).fetched()).toBe("Status 2, All");
  expect(await gateway.report({ table: "orders", rows: [1] })).toMatch(/^503.*send it again/);
  await link.open();
});

test("silence counts as unchecked on every gateway, and its end outdates what it covered", async ({ world }) => {
  const [one, other] = [await pushedTo(world, { heartbeat: "1m" }), await pushedTo(world, { heartbeat: "1m" })];
  const status = async () => (await other.call(requestFor("Status 1"))).cache;
  expect(await status()).toContain("source-unchecked");
  expect(await one.report({})).toBe("200");
  expect([await other.fetched(), await other.fetched()]).toEqual([EVERYTHING, ""]);
  for (const beat of ["", { table: "orders", columns: ["note"], rows: [5] }, {}]) {
    world.clock.advance(0.7 * MINUTE);
    expect([await one.report(beat), await other.fetched()]).toEqual(["200", ""]);
  }
  world.clock.advance(MINUTE);
  expect(await status()).toContain("source-unchecked");
  await one.report({});
  expect([await other.fetched(), await other.fetched()]).toEqual([EVERYTHING, ""]);
});

test("token --source prints the token of that source alone", async ({ world }) => {
  const settings = settingsWith({ token: undefined });
  settings.sources.other = settings.sources.shop;
  const gateway = await pushedTo(world, {}, settings);
  world.writeConfig(settings);
  const [printed, misspelt] = await Promise.all(["shop", "shp"].map((name) => world.cli("token", "--source", name)));
  const token = printed.stdout.trim();
  expect(await gateway.report({ table: "orders" }, { token })).toBe("200");
  expect(await gateway.report({ table: "orders" }, { token, source: "other" })).toMatch(/^401/);
  expect(misspelt).toMatchObject({ code: 1, stderr: expect.stringContaining('did you mean "shop"?') });
});
