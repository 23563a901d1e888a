import { describe, expect } from "vitest";
import { seeded } from "../../../bench/support/random.js";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import { test } from "../../support/fixtures.js";
import { operation, result } from "../../support/messages.js";
import { DAY, openShop } from "../../support/shop.js";

const PAPER = {
  watch: "probe",
  validFor: "200d",
  columns: { price: "1d", name: "90d", type: "90d", description: "90d" },
};

async function warmed(world, table = PAPER) {
  const shop = await openShop(world, table);
  const gateway = await shop.gateway();
  expect(await gateway.askAll()).toBe("Q1 Q2 Q3");
  const onDay = (day) => world.clock.advance((day - 1) * DAY - world.ahead);
  return { ...shop, shop, gateway, onDay };
}

// From Raghunathan and Murugesan. Q1 and Q2 agree with their Tables 11 and 12. They have no check for Q3 on day 100,
// though its 90-day columns have lapsed by then, so their totals of 2 and 3 accesses are 3 and 4 here.
describe("the Products example", () => {
  test("Table 11: nothing has changed", async ({ world }) => {
    const { gateway, onDay } = await warmed(world);
    expect(gateway.checks()).toBe(1);
    onDay(3);
    expect(await gateway.ask("Q3")).toMatchObject({ checks: 0, fetches: 0 });
    expect(await gateway.ask("Q1")).toMatchObject({ checks: 1, fetches: 0 });
    expect(await gateway.ask("Q2")).toMatchObject({ checks: 0, fetches: 0 });
    onDay(5);
    expect(await gateway.ask("Q2")).toMatchObject({ checks: 1, fetches: 0 });
    onDay(100);
    expect(await gateway.ask("Q3")).toMatchObject({ checks: 1, fetches: 0 });
  });

  test("Table 12: the price has changed", async ({ world }) => {
    const { gateway, onDay, sql } = await warmed(world);
    await sql`update products set price = 11 where prodid = 'P12345'`;
    onDay(3);
    expect(await gateway.ask("Q1")).toMatchObject({ checks: 1, fetches: 1 });
    onDay(5);
    expect(await gateway.ask("Q2")).toMatchObject({ checks: 0, fetches: 1, value: "Gate,Valve,11" });
    expect(await gateway.ask("Q2")).toMatchObject({ checks: 0, fetches: 0 });
    onDay(100);
    expect(await gateway.ask("Q3")).toMatchObject({ checks: 1, fetches: 0 });
  });

  test("a reader is fetched again though another query's check came in between", async ({ world }) => {
    const { gateway, onDay, sql } = await warmed(world);
    await sql`update products set price = 11`;
    onDay(3);
    await gateway.ask("Q1");
    expect(await gateway.ask("Q2")).toMatchObject({ checks: 0, fetches: 1, value: "Gate,Valve,11" });
  });
});

test.for([
  ["values swapped between rows", "update products set price = 30 - price", "Q1 Q2"],
  ["a value set to null", "update products set price = null where prodid = 'P2'", "Q1 Q2"],
  ["an insert", "insert into products values ('P3')", "Q1 Q2 Q3"],
  ["a delete", "delete from products where prodid = 'P2'", "Q1 Q2 Q3"],
  ["a truncate", "truncate products", "Q1 Q2 Q3"],
  ["a column that only Q1 and Q3 read", "update products set description = 'x'", "Q1 Q3"],
  ["a new column", "alter table products add weight int default 1", "Q1"],
])("a check sees %s", async ([, change, fetched], { world }) => {
  const { gateway, onDay, sql } = await warmed(world);
  await sql.unsafe(change);
  expect(await gateway.askAll()).toBe("");
  onDay(300);
  expect(await gateway.askAll()).toBe(fetched);
});

test("a value that changed and changed back does not vouch for a reply from in between", async ({ world }) => {
  const shop = await openShop(world, PAPER);
  const gateway = await shop.gateway();
  await gateway.ask("Q1");
  await shop.sql`update products set price = price + 1`;
  await gateway.ask("Q2");
  await shop.sql`update products set price = price - 1`;
  world.clock.advance(2 * DAY);
  expect((await gateway.ask("Q2")).value).toBe("Gate,Valve,10");
});

test("one check serves all callers of two gateways, and holds across a restart", async ({ world, provider }) => {
  const { gateway, onDay, shop } = await warmed(world);
  await gateway.settle();
  const other = await shop.gateway();
  expect(await other.ask("Q1")).toMatchObject({ checks: 0, fetches: 0 });
  onDay(3);
  await Promise.all(Array.from({ length: 40 }, (_, n) => [gateway, other][n % 2].call(operation(`Q${1 + (n % 3)}`))));
  expect([gateway.checks() + other.checks(), provider.calls]).toEqual([2, 3]);
});

test("a failed check leads to the live call, then to the stale copy within its limit", async ({ world, provider }) => {
  const shop = await openShop(world, PAPER);
  const link = await world.link(shop.url);
  const gateway = await shop.gateway(link.url);
  await gateway.askAll();
  await link.cut();
  world.clock.advance(2 * DAY);
  expect(await gateway.ask("Q3")).toMatchObject({ fetches: 0 });
  expect(await gateway.ask("Q2")).toMatchObject({ fetches: 1, cache: expect.stringContaining("source-unchecked") });
  await provider.stop();
  world.clock.advance(DAY + 60_000);
  expect((await gateway.ask("Q2")).cache).toContain("stale-provider-unreachable");
  expect((await gateway.ask("Q1")).value).toBeUndefined();
  await link.open();
  await expect.poll(async () => (await gateway.ask("Q1")).cache).toBe("soapcache; hit");
});

test("an entry that a check has found outdated is no stale copy", async ({ world, provider }) => {
  const { gateway, onDay, sql } = await warmed(world);
  await sql`update products set price = 1`;
  await provider.stop();
  onDay(2.001);
  expect((await gateway.ask("Q2")).value).toBeUndefined();
});

test("the user's own query replaces the scan, and a role with SELECT alone is enough", async ({ world }) => {
  const shop = await openShop(world, { validFor: "1d", check: "select at from log; " });
  const role = new URL(shop.url).pathname.slice(1);
  await shop.sql
    .unsafe(`create table log as select timestamptz '2030-01-01' as at;
    create role ${role} login password 'pw'; grant select on log to ${role}`)
    .simple();
  const gateway = await shop.gateway(Object.assign(new URL(shop.url), { username: role, password: "pw" }).href);
  await gateway.askAll();
  world.clock.advance(2 * DAY);
  expect(await gateway.askAll()).toBe("");
  await shop.sql`update log set at = at + interval '1 microsecond'`;
  world.clock.advance(2 * DAY);
  expect(await gateway.askAll()).toBe("Q1 Q2 Q3");
});

test("odd names are quoted, a table with no key is watched, and what is missing is named", async ({ world }) => {
  const { url, sql } = await world.createDatabase("template0");
  await sql
    .unsafe(
      `create schema "s;"; create table "s;"."a""b" ("t" int, "x'.y" json); insert into "s;"."a""b" values (1, '1'), (2, '2')`,
    )
    .simple();
  const settings = (table, column) => ({
    sources: { db: { database: url, tables: { [table]: { validFor: "1m" } } } },
    operation: { reads: `db.${table}.${column}` },
  });
  const gateway = await world.gateway(settings('s;.a"b', "x'.y"));
  const ask = () => gateway.value(operation("GetTrackingInfo", "<TrackingNumber>1</TrackingNumber>"));
  await ask();
  await sql.unsafe(`update "s;"."a""b" set t = 3 - t`);
  world.clock.advance(61_000);
  expect([await ask(), await ask()]).toEqual(["1#2", "1#2"]);

  await expect(world.gateway(settings('s;.a"b', "x.y"))).rejects.toThrow(
    `no column "x.y" in the table "s;.a"b"; did you mean "x'.y"?`,
  );
  world.writeConfig(settings("prodcts", "t"));
  for (const command of ["check", "serve"]) {
    expect(await world.cli(command)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has no table "prodcts"'),
    });
  }
});

test("no answer in a random run is older than its validity period", async ({ world }) => {
  const random = seeded(7);
  const shop = await openShop(world, {
    validFor: "5d",
    columns: { price: "2d", name: "5d", type: "5d", description: "5d" },
  });
  const gateways = [await shop.gateway(), await shop.gateway()];
  const states = [];
  const note = async () => {
    const [Q1, Q2, Q3] = await Promise.all(["Q1", "Q2", "Q3"].map(shop.truth));
    if (states.length > 0) states.at(-1).until = world.clock.now();
    states.push({ Q1, Q2, Q3, until: Number.POSITIVE_INFINITY });
  };
  await note();
  let hits = 0;
  for (let step = 0; step < 400; step++) {
    world.clock.advance(random() * DAY * 0.4);
    if (random() < 0.12) {
      const column = random.pick(["price", "price", "name", "description"]);
      await shop.sql.unsafe(
        random() < 0.2
          ? `insert into products values ('N${step}', 'n', 'Valve')`
          : `update products set ${column} = ${step}`,
      );
      await note();
      continue;
    }
    const name = random.pick(["Q1", "Q2", "Q3"]);
    const { value, fetches } = await random.pick(gateways).ask(name);
    hits += 1 - fetches;
    const since = (days) =>
      states.filter(({ until }) => until >= world.clock.now() - days * DAY).map((state) => state[name]);
    expect(since(5)).toContain(value);
    if (name === "Q2") expect(since(2).map((row) => row.split(",")[2])).toContain(value.split(",")[2]);
  }
  expect(hits).toBeGreaterThan(150);
});

test("a column that is dropped fails its own readers alone", async ({ world }) => {
  const { gateway, onDay, sql } = await warmed(world);
  await sql`alter table products drop price`;
  world.provider.answer(result("any"));
  onDay(100);
  expect((await gateway.ask("Q2")).cache).toContain("source-unchecked");
  expect((await gateway.ask("Q3")).cache).not.toContain("source-unchecked");
  expect(world.logs.join("")).toMatch(/has no column ..price/);
});

test("a search asks a failing source once, however many broader entries there are", async ({ world, provider }) => {
  const shop = await openShop(world, PAPER);
  const link = await world.link(shop.url);
  const SearchBooks = { ttl: "forever", reads: "shop.products.price", containment: BOOKS_RULE };
  const gateway = await world.gateway({ ...shop.settings(link.url), service: { operations: { SearchBooks } } });
  provider.answer(bookList([]));
  for (const maxPrice of [2, 3, 4, 5]) await gateway.call(search({ maxPrice }));
  await link.cut();
  world.clock.advance(2 * DAY);
  expect((await gateway.call(search({ maxPrice: 1 }))).cache).toContain("fwd=");
  expect(gateway.core.sources.status()[0].checks).toBe(2);
});
