import { describe, expect } from "vitest";
import { numbersTo, sessionOn } from "../../../bench/support/sources.js";
import { test } from "../../support/fixtures.js";
import { EVERYTHING, fetchedOf, ORDERS, openOrders, requestFor } from "../../support/orders.js";
import { randomRun } from "./random-run.js";

export const TRIGGER = { watch: "trigger", key: "id" };
export const PROBE = { watch: "probe", key: "id" };

/**
 * What every kind of source must do. `kind` has `create(world)`, which gives a new database's URL; `reader(run, url)`,
 * which gives the URL of a user with SELECT alone; and the SQL that differs.
 */
export function sourceContract(kind) {
  const open = async (world, table, schema) => await openOrders(world, await kind.create(world), table, schema);

  describe.each([TRIGGER, PROBE])("by $watch", (table) => {
    test("a change outdates the readers of its rows and columns, and of the whole table", async ({ world }) => {
      const shop = await open(world, table);
      const gateway = await shop.warmed(await kind.reader(shop.run, shop.url));
      for (const [change, outdated] of [
        ["update orders set status = 'paid' where id = 1", "Status 1, All"],
        ["update orders set status = 'PAID' where id = 1", "Status 1, All"],
        ["update orders set note = null, status = status where id = 1", "Note 1"],
        ["update orders set status = 'paid' where id = 7", "All"],
        ["insert into orders values (9, 'new', '')", "Status 9, All"],
        ["delete from orders where id = 9", "Status 9, All"],
        ["update orders set id = 9 where id = 1", "Status 1, Note 1, Status 9, All"],
      ]) {
        expect(await gateway.outdatedBy(change), change).toBe(outdated);
      }
      expect(await gateway.outdatedBy("truncate table orders")).toContain("Status 2, Status 9, All");
    });

    test("a request may spell a number otherwise", async ({ world }) => {
      const spellings = ["007", "+7", " 7 ", "7.0", "7th", "0x7", "0.7e1", "٧", ""].map((id) => `Status ${id}`);
      const gateway = await (await open(world, table)).warmed(undefined, [...spellings, "Status 70"]);
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 7")).toBe(spellings.join(", "));
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 2")).toBe("Status ٧, Status ");
    });

    test("a request may spell a text as the collation allows", async ({ world }) => {
      const schema = `${kind.laxTable}; insert into orders values ('AB-1', 'new', ''), ('Müller', 'new', '')`;
      const questions = ["Status ab-1", "Status áb-1", "Status muller", "Status ab-2"];
      const gateway = await (await open(world, table, schema)).warmed(undefined, questions);
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 'AB-1'")).toBe(
        "Status ab-1, Status áb-1",
      );
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 'Müller'")).toContain("muller");
    });

    test("a key that several rows share, or that is null", async ({ world }) => {
      const schema = `create table orders (line int primary key, id int, status varchar(9), note varchar(9));
        insert into orders values (1, 1, 'a', ''), (2, 1, 'a', ''), (3, 2, 'a', ''), (4, null, 'a', '')`;
      const gateway = await (await open(world, table, schema)).warmed();
      expect(await gateway.outdatedBy("delete from orders where line = 2")).toBe("Status 1, Note 1, All");
      expect(await gateway.outdatedBy("update orders set status = 'b' where line = 4")).toBe(
        "Status 1, Status 2, Status 9, All",
      );
    });

    test("a key of a type with many spellings counts for all rows, and check says so", async ({ world }) => {
      const shop = await open(world, table, ORDERS.replace("id int", "id float"));
      const gateway = await shop.warmed();
      expect(await gateway.outdatedBy("update orders set note = 'x' where id = 2")).toBe("Note 1");
      expect(await shop.warnings()).toContain("counts for all its rows: id is not an integer");
    });

    test("a changed key counts where rows are not told apart, and it is not the primary key", async ({ world }) => {
      const schema = `create table orders (line int primary key, id float, status varchar(9), note varchar(9));
        insert into orders values (1, 1, 'a', 'b')`;
      const shop = await open(world, table, schema);
      if (table === TRIGGER) await shop.install([{ table: "orders" }]);
      expect(await (await shop.warmed()).outdatedBy("update orders set id = 9")).toBe(EVERYTHING);
    });

    test("a bulk change outdates every row", async ({ world }) => {
      const shop = await open(world, table);
      const gateway = await shop.warmed();
      const change = `insert into orders select seq + 100, 'new', '' from ${numbersTo(2500, shop.url)}`;
      expect(await gateway.outdatedBy(change)).toBe(EVERYTHING);
      expect(await gateway.outdatedBy("update orders set note = 'x' where id = 1")).toBe("Note 1");
    });

    test("a gateway that was away, and a second one, go on from where any left off", async ({ world }) => {
      const shop = await open(world, table);
      const first = await shop.warmed();
      await first.settle();
      await first.stop();
      await shop.run("update orders set status = 'x' where id = 2");
      world.clock.advance(61_000);
      const [second, third] = [await shop.gateway(), await shop.gateway()];
      expect(await second.fetched()).toBe("Status 2, All");
      await second.settle();
      expect(await third.outdatedBy("update orders set note = 'x' where id = 1")).toBe("Note 1");
    });

    test("no answer in a random run is outdated after the promised time", async ({ world }) => {
      await randomRun(world, await kind.create(world), table);
    });
  });

  describe("triggers", () => {
    test("a rollback outdates nothing, and a transaction that commits after a later one is not missed", async ({
      world,
    }) => {
      const shop = await open(world, TRIGGER);
      const gateway = await shop.warmed();
      const slow = await sessionOn(world, shop.url);
      await slow("begin; update orders set status = 'late' where id = 1");
      await slow("savepoint s; delete from orders where id = 1; rollback to savepoint s");
      await shop.run("begin; insert into orders values (9, '', ''); rollback");
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 2")).toBe("Status 2, All");
      expect(await gateway.outdatedBy(() => slow("commit"))).toBe("Status 1, All");
    });

    test("the log stays bounded while gateways are away, and its overflow outdates every row", async ({ world }) => {
      const shop = await open(world, TRIGGER);
      const gateway = await shop.warmed();
      await shop.run(`insert into orders select seq + 100, 'new', '' from ${numbersTo(400, shop.url)}`);
      await gateway.settle();
      await gateway.stop();
      await shop.run("update orders set status = 'x' where id = 1");
      for (let round = 0; round < 4; round++) await shop.run(`update orders set note = '${round}' where id > 100`);
      expect((await shop.run(`select count(*) from ${kind.ring}`)).join()).toBe("1000");
      expect(await (await shop.gateway()).fetched()).toBe(EVERYTHING);
    });

    test("a log that was set back and has grown again outdates every row", async ({ world }) => {
      const shop = await open(world, TRIGGER);
      const gateway = await shop.warmed();
      await gateway.outdatedBy("update orders set status = 'x' where id = 2");
      await gateway.settle();
      await gateway.stop();
      await shop.run(`delete from ${kind.ring}; delete from ${kind.ring.replace("ring", "heads")}`);
      await shop.run("update orders set status = 'y' where id = 1");
      await shop.run("update orders set status = 'y' where id = 7");
      expect(await (await shop.gateway()).fetched()).toBe(EVERYTHING);
    });

    test.for(["read committed", "repeatable read", "serializable"])(
      "writers under %s neither wait nor fail",
      async (level, { world }) => {
        const shop = await open(world, TRIGGER);
        const sessions = await Promise.all(Array.from({ length: 20 }, () => sessionOn(world, shop.url)));
        for (let round = 0; round < 4; round++) {
          for (const run of sessions) await run(`${kind.begin(level)}; select 1`);
          for (const [n, run] of sessions.entries()) {
            await run(`insert into orders values (${100 + 20 * round + n}, '', '')${round % 2 ? "; commit" : ""}`);
          }
          for (const run of sessions) await run("commit");
        }
        expect((await shop.run(`select count(*) from ${kind.ring}`)).join()).toBe("80");
      },
    );

    test("a column may be added, dropped or renamed: no writer fails, and no change is missed", async ({ world }) => {
      const shop = await open(world, TRIGGER, `${ORDERS}; alter table orders add spare int`);
      const gateway = await shop.warmed();
      expect(await gateway.outdatedBy("alter table orders add newer int")).toBe(EVERYTHING);
      const wholeRow = { ttl: "forever", reads: { name: "shop.orders", row: "//OrderId" } };
      const other = await world.gateway({ ...shop.settings(), service: { operations: { Row: wholeRow } } });
      const fetched = () => fetchedOf(other, world.provider, ["Row 1", "Row 2"]);
      await fetched();
      expect(await gateway.outdatedBy("update orders set newer = 1 where id = 1")).toBe("");
      expect(await fetched()).toBe("Row 1");
      await other.stop();
      await gateway.outdatedBy("alter table orders drop spare");
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 1")).toContain("Status 1");
      await gateway.outdatedBy("alter table orders rename column id to other");
      expect(await gateway.outdatedBy("update orders set status = 'y' where other = 2")).toContain("Status 2");
    });

    test("a cascade over two foreign keys outdates the readers", async ({ world }) => {
      const schema = `create table regions (id int primary key, name text); insert into regions values (1, ''), (2, '');
        create table users (id int primary key, region int, foreign key (region) references regions (id) on delete cascade);
        insert into users values (1, 1), (2, 2);
        create table orders (id int primary key, status text, note int,
          foreign key (note) references users (id) on delete cascade on update cascade);
        insert into orders values (1, 'a', 1), (2, 'b', 2)`;
      const gateway = await (await open(world, TRIGGER, schema)).warmed();
      expect(await gateway.outdatedBy("update users set id = 5 where id = 1")).toContain("Note 1");
      expect(await gateway.outdatedBy("delete from regions where id = 2")).toContain("Status 2");
      const unrelated = "update users set region = null; update regions set name = 'x'; update orders set status = 'c'";
      expect(await gateway.outdatedBy(unrelated)).toBe("Status 1, All");
    });

    test("triggers that log no key, or another, count for all rows", async ({ world }) => {
      const shop = await open(world, TRIGGER);
      for (const key of [undefined, "note"]) {
        await shop.install([{ table: "orders", key }]);
        const gateway = await shop.warmed();
        expect(await gateway.outdatedBy(`update orders set status = '${key}' where id = 7`)).toBe(
          "Status 1, Status 2, Status 9, All",
        );
        expect(await shop.warnings()).toContain("its triggers do not log id");
        await gateway.stop();
      }
    });

    test("cut off from the source, nothing is fresh until the gateway has caught up", async ({ world }) => {
      const shop = await open(world, TRIGGER);
      const link = await world.link(shop.url);
      const gateway = await shop.warmed(link.url);
      const statusOf = async (question) => (await gateway.call(requestFor(question))).cache;
      link.freeze();
      await shop.run("update orders set status = 'x' where id = 1");
      await expect.poll(() => statusOf("Status 2")).toContain("source-unchecked");
      await link.cut();
      await link.open();
      await expect.poll(() => statusOf("Status 2")).toBe("soapcache; hit");
      expect(await gateway.fetched()).toBe("Status 1, All");
    });

    test("install, --print and uninstall; without the triggers every call goes live", async ({ world }) => {
      const shop = await open(world, TRIGGER);
      const gateway = await shop.warmed();
      world.writeConfig(shop.settings());
      expect(await world.cli("sources", "uninstall")).toMatchObject({ code: 0 });
      await shop.run("update orders set note = 'x'");
      await expect.poll(() => gateway.fetched()).toBe(EVERYTHING);
      expect(await shop.warnings()).toContain('run "soapcache sources install"');

      await kind.runScript(world, shop.url, (await world.cli("sources", "install", "--print")).stdout);
      await expect.poll(() => gateway.fetched()).toBe("");
      expect(await gateway.outdatedBy("update orders set note = 'y' where id = 1")).toBe("Note 1");
      expect(await world.cli("sources", "install")).toMatchObject({
        code: 0,
        stdout: "shop: installed triggers on orders.\n",
      });
      expect(await shop.warnings()).toBe("");
    });
  });

  describe("probes", () => {
    test.for([PROBE, { watch: "push" }])("what the source lacks is named, under $watch", async (table, { world }) => {
      const { url, settings } = await open(world, table);
      const start = (tables) => world.gateway({ sources: { shop: { database: url, tables } } });
      await expect(start({ ordres: table })).rejects.toThrow('no table "ordres"; did you mean "orders"?');
      await expect(start({ orders: { ...table, key: "ID" } })).rejects.toThrow(
        'no column "ID" in the table "orders"; did you mean "id"?',
      );
      await world.gateway(settings());
    });

    test("a change that was undone is seen, though another row changed too", async ({ world }) => {
      const shop = await open(world, PROBE, `${ORDERS}; ${kind.showWrites}`);
      const gateway = await shop.gateway();
      await gateway.call(requestFor("Status 2"));
      await shop.run("update orders set status = 'between' where id = 1");
      expect(await gateway.value(requestFor("Status 1"))).toBe("between");
      await gateway.fetched();
      const changes = "update orders set status = 'new' where id = 1; update orders set note = 'x' where id = 2";
      expect(await gateway.outdatedBy(changes)).toBe("Status 1, Note 1, All");
    });

    test("so it is with a primary key alone", async ({ world }) => {
      const shop = await open(world, { watch: "probe" }, `${ORDERS}; ${kind.showWrites}`);
      const service = { operations: { "*": { ttl: "forever", reads: "shop.orders.status" } } };
      const gateway = await world.gateway({ ...shop.settings(), service });
      await gateway.call(requestFor("Status 2"));
      await shop.run("update orders set status = 'between' where id = 1");
      expect(await gateway.value(requestFor("Status 1"))).toBe("between");
      await shop.run("update orders set status = 'new' where id = 1; update orders set note = 'x' where id = 2");
      world.clock.advance(61_000);
      expect(await gateway.value(requestFor("Status 1"))).toBe("new");
    });

    test("a row that came and went is seen", async ({ world }) => {
      const shop = await open(world, PROBE);
      const gateway = await shop.gateway();
      await gateway.call(requestFor("Status 2"));
      await shop.run("insert into orders values (9, 'between', '')");
      expect(await gateway.value(requestFor("Status 9"))).toBe("between");
      expect(await gateway.outdatedBy(kind.counted("delete from orders where id = 9"))).toBe(EVERYTHING);
      expect(await gateway.outdatedBy(kind.counted("delete from orders where id = 2"))).toBe("Status 2, All");
    });

    test("a table with too many values goes by its columns, and check says so", async ({ world }) => {
      const wide = Array.from({ length: 97 }, (_, n) => `add c${n} int`);
      const shop = await open(world, PROBE, `${ORDERS}; alter table orders ${wide}`);
      await shop.run(`insert into orders (id) select seq + 100 from ${numbersTo(2500, shop.url)}`);
      expect(await shop.warnings()).toContain("a probe tells at most 2500 of them apart");
      const gateway = await shop.gateway();
      await expect.poll(() => gateway.fetched()).toBe("");
      await shop.run("update orders set note = 'x' where id = 7");
      world.clock.advance(61_000);
      // The scan may take longer than a caller waits.
      await expect.poll(async () => (await gateway.call(requestFor("Status 2"))).cache).toBe("soapcache; hit");
      expect(await gateway.fetched()).toBe("Note 1");
    });

    test("the user's own query replaces the scan, and counts for all rows", async ({ world }) => {
      const shop = await open(world, { ...PROBE, check: 'select max("status") from orders; ' });
      const gateway = await shop.warmed();
      expect(await gateway.outdatedBy("update orders set note = 'x' where id = 7")).toBe("");
      expect(await gateway.outdatedBy("update orders set status = 'x' where id = 7")).toBe(EVERYTHING);
      expect(await shop.warnings()).toContain("its own check cannot name a row");
    });
  });
}
