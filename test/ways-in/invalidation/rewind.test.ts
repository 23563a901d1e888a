import { describe, expect } from "vitest";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { test } from "../../support/fixtures.js";
import { textIn, track } from "../../support/messages.js";
import { invalidation } from "../../support/records.js";

const NO_MANAGER = { manager: { enabled: false } };
const TABLES = ["log_head", "bookkeeping", "invalidations", "marks", "stored_entries", "usage", "versions"];
const rewinds = (world) => world.logs.filter((line) => line.includes("rewound or replaced"));
const valuesIn = async (world, view) =>
  (await world.rows(view, "response")).map((row) => textIn(row.response, "Value"));

/** Gives a function that sets the tables back to now, and has another invalidation take the next number. */
async function snapshot(world) {
  for (const name of TABLES) await world.sql.unsafe(`create table public.${name} as table soapcache_private.${name}`);
  return (messageKey) =>
    world.sql.begin(async (sql) => {
      await sql`select soapcache_private.lock_writes(), soapcache_private.lock_log()`;
      for (const name of TABLES) {
        await sql.unsafe(`delete from soapcache_private.${name}`);
        await sql.unsafe(`insert into soapcache_private.${name} table public.${name}`);
      }
      if (messageKey) await new EntryTable(sql).invalidate([{ ...invalidation({ messageKey }), at: Date.now() }]);
    });
}

describe("a log that has lost its end", () => {
  test.for([
    ["is shorter", undefined],
    ["has caught up", "2"],
  ])(
    "is noticed when it %s; nothing outdated is served, and the history stays",
    async ([, next], { gateway, world }) => {
      const other = await world.gateway(NO_MANAGER);
      for (const number of [1, 2]) await gateway.call(track(number));
      await gateway.settle();
      const rewind = await snapshot(world);
      await gateway.invalidate("1");
      await other.core.cache.follower.catchUp();
      await rewind(next);

      // Before it has read the log again.
      expect(await gateway.value(track(1))).toBe("1#3");
      await expect.poll(() => rewinds(world)).toHaveLength(2);
      expect(rewinds(world)[0]).toContain("lacks invalidations that a gateway had seen");
      expect(await gateway.value(track(2))).toBe("2#4");
      await gateway.settle();
      expect(await other.value(track(2))).toBe("2#4");
      expect(await valuesIn(world, "historical_cache order by valid_from")).toEqual(["1#1", "2#2", "1#3", "2#4"]);
    },
  );

  test("lets no reply become current that was queued under the lost numbers", async ({ world }) => {
    const gateway = await world.gateway(NO_MANAGER);
    const rewind = await snapshot(world);
    for (const key of ["7", "8", "9"]) await gateway.invalidate(key);
    await gateway.call(track(1));
    await gateway.core.cache.outbox.flush();
    await rewind("1");
    await expect.poll(() => rewinds(world)).toHaveLength(1);
    for (const key of ["7", "8", "9"]) await gateway.invalidate(key);

    await (await world.gateway()).settle();
    expect([await valuesIn(world, "current_cache"), await valuesIn(world, "historical_cache")]).toEqual([[], ["1#1"]]);
  });
});

test("a copy of the database is noticed though no gateway saw what it lacks, and a restart is no such thing", async ({
  world,
}) => {
  const first = await world.gateway();
  await first.call(track(1));
  await first.stop();
  const second = await world.gateway();
  expect([await second.value(track(1)), rewinds(world)]).toEqual(["1#1", []]);
  await second.stop();

  const copy = await world.createDatabase(new URL(world.url).pathname.slice(1));
  expect(await (await world.gateway({ database: copy.url })).value(track(1))).toBe("1#2");
  expect(rewinds(world)).toEqual([expect.stringContaining("and is now in")]);
});
