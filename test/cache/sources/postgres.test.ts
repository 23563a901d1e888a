import { expect } from "vitest";
import { sessionOn } from "../../../bench/support/sources.js";
import { test } from "../../support/fixtures.js";
import { track } from "../../support/messages.js";
import { EVERYTHING, ORDERS, openOrders } from "../../support/orders.js";
import { PROBE, sourceContract, TRIGGER } from "./contract.js";

const create = async (world) => (await world.createDatabase("template0")).url;

async function userOf(run, url, grant) {
  const role = new URL(url).pathname.slice(1);
  await run(`create role ${role} login password 'pw'; grant ${grant} on orders to ${role}`);
  return Object.assign(new URL(url), { username: role, password: "pw" }).href;
}

sourceContract({
  create,
  reader: (run, url) => userOf(run, url, "select"),
  ring: "soapcache_source.ring",
  laxTable: `create collation lax (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    create table orders (id text collate lax primary key, status text, note text)`,
  showWrites: "select 1",
  counted: (change) => `${change}; select pg_stat_force_next_flush()`,
  begin: (level) => `begin isolation level ${level}; set local lock_timeout = '2s'`,
  runScript: async (world, url, script) => await (await sessionOn(world, url))(script),
});

test("a role that may not read the key finds none in the log, and goes by columns", async ({ world }) => {
  const shop = await openOrders(world, await create(world), TRIGGER);
  const url = await userOf(shop.run, shop.url, "select (status), update");
  const gateway = await shop.warmed(url);
  const run = await sessionOn(world, url);
  expect(await gateway.outdatedBy(() => run("update orders set note = 'x' where status = 'new'"))).toBe("Note 1");
  expect(await run("select distinct old_key, new_key from soapcache_source.changes")).toEqual([[null, null]]);
  await expect(run("select from soapcache_source.ring")).rejects.toThrow("permission denied");
  expect(await shop.warnings(url)).toContain("that this user may read");
});

test("partitions log their rows, and a value that cannot be taken apart counts for all", async ({ world }) => {
  const schema = `create table orders (id int, status text, note text, extra json) partition by list (id);
    create table first partition of orders for values in (1); create table rest partition of orders default;
    insert into orders values (1, 'a', 'a'), (2, 'b', 'b')`;
  const gateway = await (await openOrders(world, await create(world), TRIGGER, schema)).warmed();
  expect(await gateway.outdatedBy("update first set note = 'x'")).toBe("Note 1");
  expect(await gateway.outdatedBy("update orders set id = 9 where id = 1")).toBe("Status 1, Note 1, Status 9, All");
  expect(await gateway.outdatedBy(String.raw`update orders set extra = '"\u0000"' where id = 2`)).toBe(EVERYTHING);
  expect(await gateway.outdatedBy("truncate rest")).toBe(EVERYTHING);
});

test.for(["id", undefined])(
  "a virtual column changes with those it is made of, with the key %s",
  async (key, { world }) => {
    const schema = `create table orders (id int primary key, note text, status text generated always as (note || 'x') virtual);
    insert into orders values (1, 'a'), (2, 'b')`;
    const shop = await openOrders(world, await create(world), TRIGGER, schema);
    await shop.install([{ table: "orders", key }]);
    const gateway = await shop.warmed();
    expect(await gateway.outdatedBy("update orders set note = 'z' where id = 1")).toBe(
      key ? "Status 1, Note 1, All" : EVERYTHING,
    );
    expect(await gateway.outdatedBy("alter table orders alter status set expression as (note)")).toContain("Status 2");
  },
);

test("an enum's value that is renamed outdates every row", async ({ world }) => {
  const schema = `create type state as enum ('new'); ${ORDERS.replace("status varchar(40)", "status state")}`;
  const gateway = await (await openOrders(world, await create(world), TRIGGER, schema)).warmed();
  expect(await gateway.outdatedBy("alter type state rename value 'new' to 'open'")).toBe(EVERYTHING);
});

test("a table's owner can add a partition, though another role installed the triggers", async ({ world }) => {
  const url = await create(world);
  const role = `"${new URL(url).pathname.slice(1)}'s"`;
  const schema = `create table orders (id int, status text, note text) partition by list (id);
    create role ${role}; grant create on schema public to ${role}; alter table orders owner to ${role}`;
  const shop = await openOrders(world, url, TRIGGER, schema);
  const gateway = await shop.warmed();
  await gateway.outdatedBy(`set role ${role}; create table first partition of orders for values in (1)`);
  expect(await gateway.outdatedBy("insert into first values (1, 'a', 'b')")).toBe("Status 1, Note 1, All");
});

test.for([TRIGGER, PROBE])("odd names in another schema, by $watch", async ({ watch }, { world }) => {
  const url = await create(world);
  const run = await sessionOn(world, url);
  const quoted = String.raw`"My schema"."a'b"" \ $$ é.c"`;
  await run(String.raw`create schema "My schema"; create table ${quoted} ("i""d" int primary key, "x, \'" int, t int);
    insert into ${quoted} values (1, 0, 0), (2, 0, 0)`);
  const table = String.raw`My schema.a'b" \ $$ é.c`;
  const settings = {
    sources: { db: { database: url, tables: { [table]: { watch, key: 'i"d' } } } },
    operation: { reads: { name: String.raw`db.${table}.x, \'`, row: "//TrackingNumber" } },
  };
  world.writeConfig(settings);
  if (watch === "trigger") expect(await world.cli("sources", "install")).toMatchObject({ code: 0 });
  const gateway = await world.gateway(settings);
  const [first, second] = [await gateway.value(track(1)), await gateway.value(track(2))];
  await run(String.raw`update ${quoted} set t = 1, "x, \'" = "i""d" % 2`);
  world.clock.advance(61_000);
  await expect.poll(() => gateway.value(track(1))).not.toBe(first);
  expect(await gateway.value(track(2))).toBe(second);
});
