import { expect } from "vitest";
import { installScript, readTriggers } from "../../../src/cache/sources/databases/postgres-triggers.js";
import { runScript } from "../../../src/storage/database/sql-text.js";
import { test } from "../../support/fixtures.js";
import { openShop } from "../../support/shop.js";

async function warmed(world, through) {
  const shop = await openShop(world, { watch: "trigger" });
  const link = through && (await world.link(shop.url));
  const gateway = await shop.gateway(link?.url);
  expect([await gateway.askAll(), await gateway.askAll()]).toEqual(["Q1 Q2 Q3", ""]);
  const applied = async (change) => {
    const { epoch } = gateway.core.cache.follower;
    await change();
    await expect.poll(() => gateway.core.cache.follower.epoch).toBeGreaterThan(epoch);
  };
  return { ...shop, shop, link, gateway, applied };
}

test("a commit outdates the readers of what it changed", async ({ world }) => {
  const { gateway, sql, applied } = await warmed(world);
  for (const [change, fetched] of [
    ["update products set price = 10.0, description = description where prodid = 'P12345'", "Q1 Q2"],
    ["insert into products values ('P2', 'x') on conflict (prodid) do update set description = 'new'", "Q1 Q3"],
    ["insert into products values ('P3')", "Q1 Q2 Q3"],
    ["set local session_replication_role = replica; delete from products where prodid = 'P3'", "Q1 Q2 Q3"],
    [
      "alter table products disable trigger all; update products set price = 0; alter table products enable trigger all",
      "Q1 Q2 Q3",
    ],
    ["truncate products", "Q1 Q2 Q3"],
  ]) {
    await applied(() => sql.begin((transaction) => transaction.unsafe(change).simple()));
    expect(await gateway.askAll(), change).toBe(fetched);
  }
});

test("a rollback, an empty change and an open transaction leave the versions alone", async ({ world }) => {
  const { sql } = await openShop(world, { watch: "trigger" });
  const marks = async () => [...(await readTriggers(sql, ["products"]))];
  const before = await marks();
  const session = await sql.reserve();
  await session
    .unsafe(
      "begin; delete from products; rollback; update products set price = price; delete from products where false",
    )
    .simple();
  await session
    .unsafe("begin; savepoint s; update products set price = 1; rollback to s; update products set price = 2")
    .simple();
  expect(await marks()).toEqual(before);
  await session`commit`;
  session.release();
  expect(await marks()).toEqual([{ ...before[0], columns: { price: expect.any(String) } }]);
});

test.for(["read committed", "repeatable read", "serializable"])(
  "writers under %s neither wait nor fail, need no grant, and the marks stay few",
  async (level, { world }) => {
    const { url, sql } = await openShop(world, { watch: "trigger" });
    const role = new URL(url).pathname.slice(1);
    await sql.unsafe(`create role ${role}; grant insert on products to ${role}`).simple();
    const pool = world.connect(url, { max: 20, connection: { lock_timeout: 2000 } });
    const sessions = await Promise.all(Array.from({ length: 20 }, () => pool.reserve()));
    const all = async (statement) => {
      for (const [n, session] of sessions.entries()) await session.unsafe(statement(n)).simple();
    };
    for (let round = 0; round < 10; round++) {
      await all(() => `begin isolation level ${level}; set local role ${role}; select 1`);
      // Odd rounds commit one by one, after the others' snapshots. Even rounds hold all 20 open at once.
      await all((n) => `insert into products values ('${round}-${n}'); ${round % 2 ? "commit" : ""}`);
      await all(() => "commit");
    }
    for (const session of sessions) session.release();
    const [counts] =
      await sql`select (select count(*)::int from products) as rows, count(*)::int as marks from soapcache_source.marks`;
    expect(counts.rows).toBe(202);
    expect(counts.marks).toBeLessThanOrEqual(36);
  },
);

test("a change that commits after a later one is not missed", async ({ world }) => {
  const { gateway, sql, applied } = await warmed(world);
  const slow = await sql.reserve();
  await slow.unsafe("begin; update products set price = 99 where prodid = 'P12345'").simple();
  await applied(() => sql`update products set price = 5 where prodid = 'P2'`);
  expect((await gateway.ask("Q2")).value).toBe("Gate,Valve,10");
  await applied(() => slow`commit`);
  slow.release();
  expect((await gateway.ask("Q2")).value).toBe("Gate,Valve,99");
});

test("changes made while the gateway was down are caught up before its first answer", async ({ world }) => {
  const { gateway, sql, shop } = await warmed(world);
  await gateway.stop();
  await sql`update products set price = 12`;
  expect(await (await shop.gateway()).askAll()).toBe("Q1 Q2");
});

test("cut off from the source, nothing counts as fresh until it has caught up", async ({ world }) => {
  const { gateway, sql, link } = await warmed(world, "a link");
  link.freeze();
  await sql`update products set price = 12`;
  await expect.poll(async () => (await gateway.ask("Q3")).cache).toContain("source-unchecked");
  await link.open();
  await expect.poll(async () => (await gateway.ask("Q3")).cache).toBe("soapcache; hit");
  expect((await gateway.ask("Q2")).value).toBe("Gate,Valve,12");
});

test("a write straight to a partition, and its truncation, change the table", async ({ world }) => {
  const { url, sql } = await world.createDatabase("template0");
  await sql
    .unsafe(`create table "My T" (n int) partition by list (n); create table part partition of "My T" default`)
    .simple();
  await runScript(url, installScript([{ table: "My T" }]));
  const seen = new Set();
  for (const change of ["select 1", "insert into part values (1)", "truncate part"]) {
    await sql.unsafe(change);
    seen.add((await readTriggers(sql, ["My T"]))[0].rows);
  }
  expect([...seen]).toEqual([expect.any(String), expect.any(String), expect.any(String)]);
});

test("install, --print and uninstall; without the triggers every call goes live", async ({ world }) => {
  const { gateway, sql, shop, url } = await warmed(world);
  world.writeConfig(shop.settings());
  expect((await world.cli("sources", "uninstall")).code).toBe(0);
  expect(await sql`select from pg_trigger where tgname like 'soapcache%'`).toHaveLength(0);
  await expect.poll(() => gateway.askAll()).toBe("Q1 Q2 Q3");
  expect((await world.cli("check")).stderr).toContain('run "soapcache sources install"');

  const { stdout } = await world.cli("sources", "install", "--print");
  await world.connect(url, { max: 1 }).unsafe(stdout).simple();
  await expect.poll(() => gateway.askAll()).toBe("");
  expect(await world.cli("sources", "install")).toMatchObject({
    code: 0,
    stdout: "shop: installed triggers on products.\n",
  });
});

test("a value that the trigger cannot take apart does not fail its writer", async ({ world }) => {
  const { sql, gateway, applied } = await warmed(world);
  await applied(() => sql`alter table products add extra json`);
  await gateway.askAll();
  await applied(() => sql`update products set extra = ${String.raw`{"a": "\u0000\ud800"}`}::text::json`);
  expect(await gateway.askAll()).toContain("Q1");
});
