import type { Sql } from "postgres";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { track } from "../support/messages.js";
import { eventually } from "./support/eventually.js";
import type { Gateway } from "./support/gateway.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const WATCHES = {
  trigger: { watch: "trigger" },
  // It lapses during the upgrade, so the current code must compare the table with what the release saw.
  probe: { watch: "probe", validFor: "200ms" },
};
/** For each watch a table, and for each of its columns a service that reads that alone. */
const COLUMNS = ["during", "after", "never"];
const readerOf = (watch, column) => `${watch}-${column}`;
const READERS = Object.keys(WATCHES).flatMap((watch) =>
  COLUMNS.map((column) => [
    readerOf(watch, column),
    tracking({ operation: { ttl: "forever", reads: [`shop.by_${watch}.${column}`] } }),
  ]),
);

describe.each(RELEASES)("a source that $name watched", (release) => {
  const site = new Site();
  const replies = {};
  let gateway: Gateway;
  let shop: Sql;

  const change = (watch, column) => shop.unsafe(`update by_${watch} set ${column} = ${column} + 1`);
  const ask = async (service) => (await gateway.recall(service, track("42"))).text;

  beforeAll(async () => {
    await site.open();
    const database = await site.createDatabase();
    shop = site.connect(database);
    const tables = Object.fromEntries(Object.entries(WATCHES).map(([watch, settings]) => [`by_${watch}`, settings]));
    for (const table of Object.keys(tables)) {
      await shop`create table ${shop(table)} (id int primary key, during int, after int, never int)`;
      await shop`insert into ${shop(table)} values (1, 0, 0, 0)`;
    }
    site.configure(Object.fromEntries(READERS), { sources: { shop: { database, tables } } });
    await site.cli(release, "sources", "install");
    // So that the release has marks to record, and not only their absence.
    for (const column of COLUMNS) await change("trigger", column);

    const old = await site.serve(release);
    for (const [service] of READERS) {
      // A source's first check outdates its readers, so the first reply need not be the one that stays.
      await eventually(async () => (await old.call(service, track("42"))).cache, expect.stringMatching(/; hit/));
      replies[service] = (await old.recall(service, track("42"))).text;
    }
    const cache = await site.cacheDatabase(release);
    await rowsLanded(cache, "current_cache", READERS.length);
    await old.stop();

    for (const watch of Object.keys(WATCHES)) await change(watch, "during");
    gateway = await site.serve(CURRENT);
  });
  afterAll(() => site.close());

  describe.each(Object.keys(WATCHES))("by %s", (watch) => {
    test("a change during the upgrade outdates its readers", async () => {
      const service = readerOf(watch, "during");
      const calls = site.callsTo(service).length;
      expect(await ask(service)).not.toBe(replies[service]);
      expect(site.callsTo(service)).toHaveLength(calls + 1);
    });

    test("a change after the upgrade outdates its readers", async () => {
      const service = readerOf(watch, "after");
      expect(await ask(service)).toBe(replies[service]);
      await change(watch, "after");
      await expect.poll(async () => (await gateway.call(service, track("42"))).cache).toMatch(/fwd=miss; stored/);
    });

    test("the readers of an unchanged column still hit", async () => {
      const service = readerOf(watch, "never");
      const calls = site.callsTo(service).length;
      expect(await ask(service)).toBe(replies[service]);
      expect(site.callsTo(service)).toHaveLength(calls);
    });
  });
});

describe.each(RELEASES)("triggers that $name installed, on a table that is then given a key", (release) => {
  const site = new Site();
  beforeAll(() => site.open());
  afterAll(() => site.close());

  test("they outdate every row, and only the changed one once they are installed again", async () => {
    const database = await site.createDatabase();
    const shop = site.connect(database);
    await shop`create table orders as select id, 0 as status from generate_series(1, 2) id`;
    const configure = (table, reads) =>
      site.configure(
        { orders: tracking({ operation: { ttl: "forever", reads } }) },
        { sources: { shop: { database, tables: { orders: { watch: "trigger", ...table } } } } },
      );
    configure({}, "shop.orders");
    await site.cli(release, "sources", "install");
    configure({ key: "id" }, { name: "shop.orders", row: "//TrackingNumber" });
    expect((await site.json(CURRENT, "check")).warnings.join()).toContain("its triggers do not log id");

    const gateway = await site.serve(CURRENT);
    const status = async (id) => (await gateway.call("orders", track(id))).cache;
    const secondAfterChangeToFirst = async () => {
      for (const id of [1, 2]) await eventually(() => status(id), "soapcache; hit");
      await shop`update orders set status = status + 1 where id = 1`;
      await eventually(() => status(1), "soapcache; fwd=miss; stored");
      return await status(2);
    };
    expect(await secondAfterChangeToFirst()).toBe("soapcache; fwd=miss; stored");
    await site.cli(CURRENT, "sources", "install");
    await eventually(() => status(2), "soapcache; fwd=miss; stored");
    expect(await secondAfterChangeToFirst()).toBe("soapcache; hit");
  });
});
