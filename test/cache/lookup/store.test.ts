import { describe, expect } from "vitest";
import { startApp } from "../../../src/app/app.js";
import { createLog } from "../../../src/base/log.js";
import { checkConfig } from "../../../src/config/load.js";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { UpkeepTable } from "../../../src/storage/database/upkeep.js";
import { client, HOUR, test } from "../../support/fixtures.js";
import { result, textIn, track } from "../../support/messages.js";
import { record, T0 } from "../../support/records.js";

const NO_MANAGER = { manager: { enabled: false } };
const degraded = async (gateway) => (await gateway.api("/readyz")).json.degraded;
const valuesIn = async (world, view) =>
  (await world.rows(view, "response")).map((row) => textIn(row.response, "Value"));

test("an invalidation is acknowledged and followed while all storing is held up", async ({ gateway, world }) => {
  const other = await world.gateway();
  await gateway.call(track(1));
  await gateway.settle();
  expect(await other.value(track(1))).toBe("1#1");
  await world.holdWrites({ invalidations: false });
  // Every connection of the gateway's own pool waits as well.
  for (let busy = 0; busy < 8; busy++)
    gateway.core.database.sql`select soapcache_private.share_writes()`.catch(() => undefined);

  await gateway.invalidate("1");
  await other.core.cache.follower.catchUp();
  expect([await other.value(track(1)), await gateway.value(track(1))]).toEqual(["1#2", "1#3"]);
});

describe("the history has", () => {
  test("a reply whose key holds half a character, and those after it", async ({ world }) => {
    const gateway = await world.gateway({ operation: { messageKey: "substring(//TrackingNumber, 1, 3)" } });
    for (const number of ["hi😀", "hi🚀", "hi𝄞", "ok"]) await gateway.call(track(number));
    await gateway.settle();
    expect(await valuesIn(world, "historical_cache order by valid_from")).toEqual(["hi😀#1", "hi𝄞#2", "ok#3"]);
    await gateway.api("/api/invalidations", { method: "POST", body: { service: "tracking", messageKey: "hi\ud83d" } });
    expect(await gateway.value(track("hi😀"))).toBe("hi😀#4");
  });

  test("all of a burst that is larger than the buffer", async ({ gateway, world, provider }) => {
    gateway.core.cache.outbox.options.bufferBytes = 2 ** 20;
    provider.answer(result("x".repeat(300_000)));
    const replies = await Promise.all(Array.from({ length: 24 }, (_, number) => gateway.call(track(number))));
    expect(replies.filter(({ cache }) => cache.includes("stored"))).toHaveLength(24);
    await gateway.settle();
    expect(await world.rows("historical_cache", "count(*)::int")).toEqual([{ count: 24 }]);
  });

  test("a reply that an invalidation overtook during its call", async ({ gateway, world, provider }) => {
    const held = provider.holdNextReply();
    const first = gateway.call(track(1));
    await held.arrived;
    await gateway.invalidate("1");
    await gateway.call(track(1));
    held.release();
    await first;
    await gateway.settle();
    expect(await valuesIn(world, "historical_cache order by valid_from")).toEqual(["1#1", "1#2"]);
    expect(await valuesIn(world, "as_of(now())")).toEqual(["1#2"]);
  });

  test("replies that waited in the queue for longer than the log is kept", async ({ world }) => {
    const gateway = await world.gateway({ operation: { ttl: "2d" }, ...NO_MANAGER });
    for (let number = 0; number < 40; number++) await gateway.call(track(number));
    await gateway.core.cache.outbox.flush();
    await gateway.invalidate("7");
    world.clock.advance(25 * HOUR);
    // The managers sweep before they get to the jobs.
    await world.sql`alter function soapcache_private.store rename to absent`;
    await world.gateway({ manager: { sweepInterval: "50ms" } });
    await world.sql`insert into soapcache_private.counted_reports values (gen_random_uuid(), '2000-01-01')`;
    await expect
      .poll(() => world.sql`select from soapcache_private.counted_reports where at < '2001-01-01'`)
      .toHaveLength(0);
    await expect.poll(() => degraded(gateway)).toContain("history");
    expect(world.logs.join()).toContain("storing replies is failing");

    await world.sql`alter function soapcache_private.absent rename to store`;
    await gateway.settle();
    expect(await world.rows("historical_cache", "count(*)::int")).toEqual([{ count: 40 }]);
    expect(await world.rows("current_cache", "count(*)::int")).toEqual([{ count: 39 }]);
    expect(await degraded(gateway)).not.toContain("history");
  });
});

test("what has to be dropped is counted and logged, and degrades /readyz", async ({ world, provider }) => {
  const gateway = await world.gateway({ limits: { queue: "1MB" } });
  Object.assign(gateway.core.cache.outbox.options, { bufferBytes: 2 ** 21, stallMs: 0 });
  await new UpkeepTable(world.sql).set("paused", "true");
  provider.answer(result("x".repeat(2 ** 20)));
  for (let number = 0; number < 6; number++) expect((await gateway.call(track(number))).status).toBe(200);
  expect(await degraded(gateway)).toEqual(["queue", "history", "manager"]);
  expect(world.logs.join()).toContain("records were dropped");

  await new UpkeepTable(world.sql).set("paused", undefined);
  await gateway.settle();
  const dropped = Number(/^soapcache_buffer_dropped_total (\d+)/m.exec((await gateway.api("/metrics")).text)[1]);
  expect(dropped + (await world.rows("historical_cache", "1")).length).toBeGreaterThanOrEqual(6);
});

describe("a gateway whose clock is a day ahead", () => {
  async function ahead(world, settings) {
    const config = checkConfig(world.config({ ...settings, ...NO_MANAGER }), world.dir, () => "test");
    const log = createLog("warn", { write: (line) => world.logs.push(line) });
    const app = await startApp({ config, clock: { now: () => world.clock.now() + 24 * HOUR }, log });
    world.cleanups.push(app.stop);
    return client(app);
  }

  test("is reported, and its entries last their ttl elsewhere and are then replaced", async ({ gateway, world }) => {
    const wrong = await ahead(world);
    expect([await degraded(wrong), await degraded(gateway)]).toEqual([["clock"], []]);
    expect(world.logs.join()).toContain("86400 s ahead of the database's");

    await wrong.call(track(1));
    await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
    expect(await gateway.value(track(1))).toBe("1#1");
    // An hour passes, for the database too.
    await world.sql`
      update soapcache_private.stored_entries set requested_at = requested_at - interval '1 hour',
        stored_at = stored_at - interval '1 hour', expires_at = expires_at - interval '1 hour'`;
    gateway.core.cache.memory.clear();
    expect([await gateway.value(track(1)), await gateway.value(track(1))]).toEqual(["1#2", "1#2"]);
    await gateway.settle();
    expect(await valuesIn(world, "current_cache")).toEqual(["1#2"]);
  });
});

test("the dashboard lists a change however often the reply was fetched again since", async ({ world, gateway }) => {
  const shortLived = (at) => record("a", "newer", 10 * at, { staleUntil: T0 + (10 * at + 1) * 1000 });
  const repeats = Array.from({ length: 105 }, (_, index) => shortLived(index + 1));
  await new EntryTable(world.sql).store([record("a", "old", 0), ...repeats]);
  const { versions } = (await gateway.api(`/api/entries/${record("a").id}`)).json;
  const starts = versions.map(({ validFrom }) => (Date.parse(validFrom) - T0) / 1000);
  expect([starts.length, starts[0], starts[1], starts.at(-1)]).toEqual([100, 0, 10, 1050]);
});

test("invalidations side by side are acknowledged whatever the database's default isolation is", async ({ world }) => {
  const name = new URL(world.url).pathname.slice(1);
  await world.sql.unsafe(`alter database ${name} set default_transaction_isolation = 'repeatable read'`);
  const gateway = await world.gateway();
  await gateway.call(track(1));
  await Promise.all(Array.from({ length: 20 }, (_, key) => gateway.invalidate(String(key))));
  expect(await gateway.value(track(1))).toBe("1#2");
});
