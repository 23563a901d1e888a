import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { describe, expect } from "vitest";
import { backUp } from "../../src/storage/backup/backup.js";
import { restore } from "../../src/storage/backup/restore.js";
import { withServer } from "../../src/storage/database/database.js";
import { EntryTable } from "../../src/storage/database/entries.js";
import { test } from "../support/fixtures.js";
import { track } from "../support/messages.js";
import { invalidation, record } from "../support/records.js";

const quiet = { force: false, progress: () => undefined };
const historyIn = async (sql) => [
  ...(await sql`select message_key, response::text, request::text, valid_from::text from soapcache.historical_cache order by 1, 4`),
];

test("the embedded database is backed up while it serves, and moves to a database of one's own", async ({ world }) => {
  world.writeConfig({ database: undefined });
  const gateway = await world.serve();
  await gateway.call(track(1));
  const embedded = world.connect((await world.cli("db-url")).stdout.trim());
  await expect.poll(() => historyIn(embedded)).toHaveLength(1);
  const made = await world.cli("backup", "cache.backup");
  expect(made).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("1 versions"),
    stderr: expect.stringContaining("100%"),
  });
  expect(statSync(join(world.dir, "cache.backup")).mode & 0o777).toBe(0o600);

  const own = await world.createDatabase("template0");
  const restored = await world.cli(
    "restore",
    "cache.backup",
    "-c",
    world.writeConfig({ database: own.url, cache: { historyMaxAge: "1ms" } }, "own.yaml"),
  );
  expect(restored).toMatchObject({ code: 0, stderr: expect.stringContaining("Restoring: 100%") });
  expect(restored.stderr).toContain("older than cache.historyMaxAge");
  expect(await historyIn(own.sql)).toEqual(await historyIn(embedded));
  expect(await (await world.gateway({ database: own.url })).value(track(1))).toBe("1#2");

  // A copy of the files is a restore too.
  await gateway.kill();
  cpSync(join(world.dir, "data"), join(world.dir, "copy"), { recursive: true, preserveTimestamps: true });
  world.writeConfig({ database: undefined, dataDir: "copy" });
  const copy = await world.serve();
  expect([await copy.value(track(1)), copy.stdout]).toEqual(["1#3", expect.stringContaining("rewound or replaced")]);
});

describe("a restore", () => {
  const save = (world, file, more) => withServer(world.url, "test", (sql) => backUp(sql, { ...quiet, file, ...more }));
  const load = (url, file, more) => withServer(url, "test", (sql) => restore(sql, { ...quiet, file, ...more }));

  test("brings back every byte, and then keeps and removes as before", async ({ world }) => {
    const table = new EntryTable(world.sql);
    const listings = [{ bucket: "00000000000a", bound: 1 }];
    await table.store([
      record("tab\t\\.\n\\N é😀", "x".repeat(3 * 2 ** 20), 1, { request: "<a>\\\n</a>" }),
      record("broad", "y", 1, { key: { reach: "broad" }, meta: { listings } }),
      record("again", "z", 1),
    ]);
    await table.invalidate([invalidation({ messageKey: "again" }, 2)]);
    await table.store([record("again", "z", 3, { epoch: 1 })]);
    await table.setAside({}, "first");
    const file = join(world.dir, "file");
    await save(world, file);

    const target = await world.createDatabase();
    await load(target.url, file);
    expect(await historyIn(target.sql)).toEqual(await historyIn(world.sql));
    expect(await target.sql`select from soapcache.current_cache`).toHaveLength(0);
    await new EntryTable(target.sql).setAside({}, "second");
    await world.gateway({ database: target.url });
    await expect.poll(() => target.sql`select from soapcache_private.listings`).toHaveLength(0);
  });

  test("overwrites nothing without --force, and with it running gateways drop what they hold", async ({
    world,
    gateway,
  }) => {
    await gateway.call(track(1));
    await gateway.settle();
    const file = join(world.dir, "file");
    await save(world, file);
    await gateway.call(track(2));
    await gateway.settle();
    await expect(save(world, file)).rejects.toThrow("exists; choose another name, or add --force");
    await expect(load(world.url, file)).rejects.toThrow("add --force");
    expect(await historyIn(world.sql)).toHaveLength(2);

    await load(world.url, file, { force: true });
    expect(await historyIn(world.sql)).toHaveLength(1);
    await expect.poll(() => world.logs.join()).toContain("a backup was restored");
    expect([await gateway.value(track(1)), await gateway.value(track(2))]).toEqual(["1#3", "2#4"]);
  });

  test("of a file that is cut off, damaged or no backup changes nothing", async ({ world }) => {
    const table = new EntryTable(world.sql);
    await table.store(Array.from({ length: 3000 }, (_, key) => record(String(key), crypto.randomUUID())));
    await save(world, join(world.dir, "file"));
    await table.store([record("later", 1)]);
    const good = readFileSync(join(world.dir, "file"));
    const flipped = Buffer.from(good);
    flipped[good.length - 6] ^= 1;
    const plain = gunzipSync(good);
    plain.write("x", plain.indexOf("2030-"));
    const badRow = gzipSync(plain, { level: 1 });
    for (const bad of [good.subarray(0, good.length * 0.9), good.subarray(0, -1), flipped, badRow, "", "-- SQL"]) {
      await expect(load(world.url, world.write("bad", bad), { force: true })).rejects.toThrow(
        /cannot read .*bad as a soapcache backup.*Nothing was changed/,
      );
    }
    expect(await world.rows("current_cache", "count(*)::int")).toEqual([{ count: 3001 }]);
  });

  test("is waited for by a backup and an invalidation, and all three succeed", async ({ world }) => {
    const table = new EntryTable(world.sql);
    await table.store([record("a", "x")]);
    const file = join(world.dir, "file");
    await save(world, file);
    // Holds the restore once it has loaded the rows.
    await world.sql`
      create function barrier() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock(1); return null; end';
      create trigger barrier after update on soapcache_private.bookkeeping execute function barrier()`.simple();
    const holder = await world.connect(world.url).reserve();
    await holder`select pg_advisory_lock(1)`;
    const waiting = () =>
      world.sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
    const restored = load(world.url, file, { force: true });
    await expect.poll(waiting).toHaveLength(1);
    const all = Promise.all([save(world, join(world.dir, "second")), table.invalidate([invalidation({})]), restored]);
    await expect.poll(waiting).toHaveLength(3);
    await holder`select pg_advisory_unlock(1)`;
    const [saved] = await all;
    expect(saved.tables.find(({ name }) => name === "versions").rows).toBe(1);
  });

  test("has nothing to fear from a backup that failed", async ({ world }) => {
    await expect(save(world, world.dir, { force: true })).rejects.toThrow("name a file");
    await expect(save(world, join(world.dir, "absent/file"))).rejects.toThrow(/cannot write .*ENOENT/);
    await new EntryTable(world.sql).store([record("a", "x".repeat(3 * 2 ** 20))]);
    const file = world.write("file", "earlier");
    const stop = new AbortController();
    await expect(save(world, file, { force: true, signal: stop.signal, progress: () => stop.abort() })).rejects.toThrow(
      "aborted",
    );
    expect([readdirSync(world.dir), readFileSync(file, "utf8")]).toEqual([["file"], "earlier"]);
  });
});
