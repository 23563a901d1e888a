import { describe, expect } from "vitest";
import { removeInvalidated } from "../../../src/cache/manager/sweep.js";
import { Browser } from "../../../src/storage/database/browse.js";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { UpkeepTable } from "../../../src/storage/database/upkeep.js";
import { test } from "../../support/fixtures.js";
import { textIn } from "../../support/messages.js";
import { invalidation, record, T0 } from "../../support/records.js";

const keysIn = async (world, view) =>
  (await world.rows(`${view} order by 1`, "message_key")).map((row) => row.message_key);
const rowsKept = async (world) => (await world.sql`select from soapcache_private.stored_entries`).count;
const waiting = async (world) =>
  (await world.sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`).count;

/** A batch that has been checked and written, and has not committed. */
async function storeSlowly(world, records) {
  const session = await world.connect(world.url).reserve();
  await session`begin`;
  await new EntryTable(session).store(records);
  return () => session`commit`;
}

describe("an invalidation", () => {
  test("hides its entries from every reader at once, as their removal later does", async ({ world }) => {
    const table = new EntryTable(world.sql);
    const [gone, kept] = [record("gone", 1, 1), record("kept", 1, 1)];
    await table.store([gone, kept]);
    await table.invalidate([invalidation({ messageKey: "gone" }, 5)]);
    const reader = await world.sql.reserve();
    await reader`set role soapcache_reader`;
    const seen = async () => ({
      found: await table.find(gone),
      warmed: (await table.findByIds([gone.id, kept.id])).map(({ key }) => key.messageKey),
      browsed: (await new Browser(world.sql).entries({ limit: 9 })).map(({ messageKey }) => messageKey),
      current: (await reader`select message_key from soapcache.current_cache`.values()).flat(),
      later: (await reader`select message_key from soapcache.as_of(${new Date(T0 + 5000)})`.values()).flat(),
      ended: [
        ...(await reader`select valid_to, end_reason from soapcache.historical_cache where message_key = 'gone'`),
      ],
    });
    const ended = [{ valid_to: new Date(T0 + 5000), end_reason: "invalidated" }];
    const expected = { warmed: ["kept"], browsed: ["kept"], current: ["kept"], later: ["kept"], ended };
    expect([await seen(), await rowsKept(world)]).toEqual([expected, 2]);
    await removeInvalidated(new UpkeepTable(world.sql));
    expect([await seen(), await rowsKept(world)]).toEqual([expected, 1]);
    reader.release();
  });

  test("does not wait for a store that it covers, and the removal does", async ({ world }) => {
    const commit = await storeSlowly(world, [record("a", 1)]);
    await new EntryTable(world.sql).invalidate([invalidation({ messageKey: "a" }, 5)]);
    const removal = removeInvalidated(new UpkeepTable(world.sql));
    await expect.poll(() => waiting(world)).toBe(1);
    await commit();
    await removal;
    expect([await keysIn(world, "current_cache"), await rowsKept(world)]).toEqual([[], 0]);
  });

  test("spares a reply that was fetched after it, even one that takes a listed entry's place", async ({ world }) => {
    const [table, upkeep] = [new EntryTable(world.sql), new UpkeepTable(world.sql)];
    await table.store(["a", "b", "c", "d", "e"].map((key) => record(key, "old", 1)));
    await table.invalidate([invalidation({}, 2)]);
    await upkeep.removeInvalidated(2);
    await table.store(["a", "b", "c", "d"].map((key) => record(key, "new", 3, { epoch: 1 })));
    await removeInvalidated(upkeep);
    expect(await keysIn(world, "current_cache")).toEqual(["a", "b", "c", "d"]);
    expect(await keysIn(world, "historical_cache where end_reason = 'invalidated'")).toHaveLength(5);
    expect(await upkeep.totals()).toMatchObject({ entries: 4 });
  });

  test("that erases takes the past, queued and set-aside replies too, and leaves what came after", async ({
    world,
  }) => {
    const table = new EntryTable(world.sql);
    await table.store([record("a", "x", 1), record("a", "y", 2), record("b", "x", 1)]);
    await table.setAside(record("a", "refused", 2), "test");
    await table.invalidate(["a", "b"].map((messageKey) => invalidation({ messageKey, erase: true }, 3)));
    await table.store([record("a", "queued", 2.5), record("a", "y", 4, { epoch: 2 })]);
    await removeInvalidated(new UpkeepTable(world.sql));
    const left = await world.rows("historical_cache");
    expect(left.map((row) => [textIn(row.response, "Value"), row.valid_from - T0])).toEqual([["y", 4000]]);
    expect(await world.sql`select from soapcache_private.set_aside`).toHaveLength(0);
  });

  test("stays in the log until it is removed, and a slow clock cuts off no newer one", async ({ world }) => {
    const [table, upkeep] = [new EntryTable(world.sql), new UpkeepTable(world.sql)];
    const day = 86_400;
    await table.invalidate([0, 3 * day, 0].map((at, key) => invalidation({ messageKey: String(key) }, at)));
    const prune = () => upkeep.pruneLogs(new Date(T0 + 3 * day * 1000), new Date(0), 100);
    expect(await prune()).toBe(0);
    await removeInvalidated(upkeep);
    expect(await prune()).toBe(1);
    expect(
      (await world.sql`select distinct epoch::int from soapcache_private.marks order by 1`.values()).flat(),
    ).toEqual([2, 3]);

    await table.store([record("unchecked", 1, 1)]);
    expect([await keysIn(world, "current_cache"), await keysIn(world, "historical_cache")]).toEqual([
      [],
      ["unchecked"],
    ]);
  });
});

describe("batches", () => {
  test("do not wait for each other unless they have a key in common", async ({ world }) => {
    const table = new EntryTable(world.sql);
    await table.store([record("a", "x", 1), record("b", "x", 1)]);
    const commit = await storeSlowly(world, [record("a", "y", 2)]);
    await table.store([record("b", "y", 2)]);
    const overlapping = table.store([record("a", "z", 3)]);
    await expect.poll(() => waiting(world)).toBe(1);
    await commit();
    await overlapping;
    const ends = await world.rows("historical_cache where message_key = 'a' order by valid_from", "end_reason");
    expect(ends.map((row) => row.end_reason)).toEqual(["replaced", "replaced", null]);
  });

  test("that race with each other, with hit reports and with removals keep every version and the totals", async ({
    world,
  }) => {
    const sql = world.connect(world.url, { max: 6 });
    const [table, upkeep] = [new EntryTable(sql), new UpkeepTable(sql)];
    const keys = Array.from({ length: 20 }, (_, key) => String(key));
    const manager = async (number) => {
      for (let round = 0; round < 8; round++) {
        const { logged: epoch } = await upkeep.epochs();
        const at = 4 * round + number;
        const records = (number % 2 ? keys : keys.toReversed()).map((key) =>
          record(key, "x".repeat(at + 1), at, { epoch }),
        );
        await table.store(records);
        await table.countUsage({
          id: crypto.randomUUID(),
          hits: records.map(({ id }) => ({ id, hits: 1, at: 0 })),
          calls: [],
        });
        await table.invalidate([invalidation({ messageKey: keys[at % 20] }, at)]);
        if (round % 4 === number) await removeInvalidated(upkeep);
      }
    };
    await Promise.all([0, 1, 2, 3].map(manager));
    await removeInvalidated(upkeep);
    expect(await world.rows("historical_cache", "count(distinct (message_key, response::text))::int")).toEqual([
      { count: 640 },
    ]);
    const [stored] =
      await sql`select count(*)::int as entries, sum(length(body))::int as bytes from soapcache_private.stored_entries`;
    expect(await upkeep.totals()).toMatchObject(stored);
  });
});
