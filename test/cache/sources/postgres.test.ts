import { expect } from "vitest";
import { sessionOn } from "../../../bench/support/sources.js";
import { test } from "../../support/fixtures.js";
import { EVERYTHING, openOrders } from "../../support/orders.js";
import { sourceContract, TRIGGER } from "./contract.js";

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
