import { describe, expect, vi } from "vitest";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { test } from "../../support/fixtures.js";
import { result, textIn, track } from "../../support/messages.js";
import { record } from "../../support/records.js";

test("keys that are asked for together share a query, and a long body has its own", async ({ world }) => {
  const long = "x".repeat(100_000);
  const stored = [record("a", "1"), record("long", long), record("b", "2", 0, { body: Buffer.from(result("2")) })];
  const table = new EntryTable(world.sql);
  await table.store(stored);
  const queries = vi.spyOn(table, "select");

  const absent = Array.from({ length: 120 }, (_, key) => record(`absent ${key}`, ""));
  const found = await Promise.all([...stored, ...absent, stored[0]].map((key) => table.find(key)));
  expect(found.map((entry) => entry && textIn(entry.body.toString(), "Value"))).toEqual([
    ...["1", long, "2"],
    ...absent.map(() => undefined),
    "1",
  ]);
  expect(queries.mock.calls.map(([ids]) => ids.length)).toEqual([100, 24, 1]);
});

describe("a large job", () => {
  const value = "x".repeat(70_000);
  const entries = async (world) => (await world.rows("historical_cache", "response")).map(({ response }) => response);

  async function fetched({ gateway, provider }) {
    const jobs = vi.spyOn(gateway.core.queue, "add");
    provider.answer(result(value));
    await gateway.call(track(1));
    await gateway.core.cache.outbox.flush();
    return jobs.mock.calls.filter(([{ entries }]) => entries.length > 0).length;
  }

  test("goes straight to a manager in its own process", async ({ gateway, provider, world }) => {
    expect(await fetched({ gateway, provider })).toBe(0);
    expect(await entries(world)).toEqual([result(value)]);
  });

  test("waits in the queue during a pause", async ({ gateway, provider, world }) => {
    await world.sql`insert into soapcache_private.manager_settings values ('paused', 'true')`;
    expect(await fetched({ gateway, provider })).toBe(1);
    expect(await entries(world)).toEqual([]);
    await world.sql`delete from soapcache_private.manager_settings`;
    await expect.poll(() => entries(world)).toEqual([result(value)]);
  });

  test("is queued while the tables are locked, and lands once", async ({ gateway, provider, world }) => {
    const release = await world.holdWrites({ invalidations: false });
    expect(await fetched({ gateway, provider })).toBe(1);
    await release();
    await gateway.settle();
    expect(await entries(world)).toEqual([result(value)]);
  });

  test("is queued if storing fails", async ({ gateway, provider, world }) => {
    await world.sql`alter function soapcache_private.store rename to absent`;
    expect(await fetched({ gateway, provider })).toBe(1);
    await world.sql`alter function soapcache_private.absent rename to store`;
    await expect.poll(() => entries(world)).toEqual([result(value)]);
  });
});
