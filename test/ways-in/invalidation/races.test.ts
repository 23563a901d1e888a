import { setTimeout as delay } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, vi } from "vitest";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { UpkeepTable } from "../../../src/storage/database/upkeep.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { deferred } from "../../support/http.js";
import { fault, operation, piggyback, result, SIGNATURE, textIn, track } from "../../support/messages.js";

const NO_MANAGER = { manager: { enabled: false } };

describe("an invalidation wins against", () => {
  test("a live call in flight: it is neither joined nor kept", async ({ gateway, provider, world }) => {
    const held = provider.holdNextReply();
    const first = gateway.call(track(42));
    await held.arrived;
    await gateway.invalidate("42");
    expect(await gateway.value(track(42))).toBe("42#2");
    held.release();
    expect((await first).cache).toContain("detail=invalidated");

    await gateway.settle();
    expect(await gateway.value(track(42))).toBe("42#2");
    expect(await world.rows("current_cache", "response")).toEqual([{ response: result("42#2") }]);
  });

  test("a live call in flight on another gateway", async ({ gateway, provider, world }) => {
    const other = await world.gateway();
    const held = provider.holdNextReply();
    const first = other.call(track(42));
    await held.arrived;
    await gateway.invalidate("42");
    held.release();
    await first;
    await other.settle();
    expect(await gateway.value(track(42))).toBe("42#2");
  });

  test("a reply waiting in the queue", async ({ world }) => {
    const gateway = await world.gateway(NO_MANAGER);
    await gateway.call(track(42));
    await gateway.call(track(43));
    await gateway.core.cache.outbox.flush();
    await gateway.invalidate("42");
    await (await world.gateway()).settle();
    expect(await world.rows("current_cache", "message_key")).toEqual([{ message_key: "43" }]);
    expect(await gateway.value(track(42))).toBe("42#3");
  });

  test("a read of the table that is under way", async ({ world }) => {
    const reader = await world.gateway();
    const writer = await world.gateway();
    await writer.call(track(42));
    await writer.settle();
    const [read, release] = [deferred(), deferred()];
    const { find } = EntryTable.prototype;
    vi.spyOn(EntryTable.prototype, "find").mockImplementationOnce(async function (key) {
      const entry = await find.call(this, key);
      read.resolve(entry);
      await release.promise;
      return entry;
    });
    const first = reader.call(track(42));
    expect(await read.promise).toBeDefined();
    await reader.invalidate("42");
    release.resolve();
    await first;
    expect(await reader.value(track(42))).not.toBe("42#1");
  });

  test("the stale head, even of a call that already holds the copy", async ({ gateway, provider, world }) => {
    await gateway.call(track(42));
    await gateway.settle();
    world.clock.advance(6 * MINUTE);
    provider.answer({ status: 500, body: fault("Server") });
    const held = provider.holdNextReply();
    const first = gateway.call(track(42));
    await held.arrived;
    await gateway.invalidate("42");
    held.release();
    expect((await first).status).toBe(500);
    expect((await gateway.call(track(42))).status).toBe(500);
  });

  test("a paused manager", async ({ gateway, provider, world }) => {
    const other = await world.gateway();
    for (const number of [1, 2]) await gateway.call(track(number));
    await gateway.settle();
    for (const number of [1, 2]) expect((await other.call(track(number))).cache).toContain("hit");
    await new UpkeepTable(world.sql).set("paused", "true");

    await gateway.invalidate("1");
    provider.answer(result("new", { header: piggyback(2) }));
    await gateway.call(operation("Update"));
    provider.answer(result("new"));
    for (const number of [1, 2]) {
      expect(await gateway.value(track(number))).toBe("new");
      await expect.poll(() => other.value(track(number)), { timeout: 1000 }).toBe("new");
    }
  });

  test("kill -9 straight after the acknowledgement", async ({ world }) => {
    world.writeConfig();
    const first = await world.serve();
    await first.call(track(42));
    await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
    await first.invalidate("42");
    await first.kill("SIGKILL");
    expect(await (await world.serve()).value(track(42))).toBe("42#2");
  });
});

describe("a piggybacked invalidation", () => {
  const header = piggyback(42);

  test.for([
    ["an uncached reply", operation("Update"), { body: result("x", { header }) }],
    ["a cached reply", track(7), { body: result("x", { header }) }],
    ["a fault", operation("Update"), { status: 500, body: fault("Client", { header }) }],
    [
      "a compressed reply",
      operation("Update"),
      { headers: { "Content-Encoding": "gzip" }, body: gzipSync(result("x", { header })) },
    ],
  ])("takes effect from %s, and is taken out of it", async ([, request, reply], { gateway, provider, world }) => {
    await gateway.call(track(42));
    await gateway.settle();
    provider.answer(reply);
    const { text } = await gateway.call(request);
    expect(text).toContain("<s:Header></s:Header><s:Body>");
    provider.answer(result("new"));
    expect(await gateway.value(track(42))).toBe("new");
    await gateway.settle();
    expect(await gateway.value(track(42))).toBe("new");
    expect(provider.calls).toBe(3);
    expect(JSON.stringify(await world.rows("current_cache"))).not.toContain("Invalidation");
  });

  test.for([
    ["a signed reply", { body: result("x", { header: SIGNATURE + header }) }],
    ["a reply too large to hold", { body: result("x".repeat(300_000), { header }) }],
    ["a malformed reply", { body: result("a & b", { header }) }],
    [
      "MTOM",
      {
        headers: { "Content-Type": "multipart/related" },
        body: `--b\r\nContent-ID: <1>\r\n\r\n${result("x", { header })}\r\n--b--`,
      },
    ],
  ])("takes effect from %s, which stays untouched", async ([, reply], { world, provider }) => {
    const gateway = await world.gateway({ limits: { reply: "64KB" } });
    await gateway.call(track(42));
    provider.answer(reply);
    expect((await gateway.call(operation("Update"))).text).toBe(reply.body);
    provider.answer(result("new"));
    expect(await gateway.value(track(42))).toBe("new");
  });

  test("hides the table's row while the database is slow to take it", async ({ gateway, provider, world }) => {
    await gateway.call(track(42));
    await gateway.settle();
    const release = await world.holdWrites();
    provider.answer(result("x", { header }));
    await gateway.call(operation("Update"));
    provider.answer(result("new"));
    expect(await world.rows("current_cache")).toHaveLength(1);
    expect(await gateway.value(track(42))).toBe("new");
    await release();
    await expect.poll(() => world.rows("current_cache where response::text like '%42#1%'")).toEqual([]);
  });

  test("is kept through a database outage", async ({ world, provider }) => {
    const link = await world.link();
    const gateway = await world.gateway({ database: link.url });
    await gateway.call(track(42));
    await gateway.settle();
    await link.cut();
    provider.answer(result("x", { header }));
    await gateway.call(operation("Update"));
    await link.open();
    await expect.poll(() => world.rows("current_cache")).toEqual([]);
  });
});

test("a bulk of invalidations widens to its service only if the database fails to take it", async ({ world }) => {
  const link = await world.link();
  const gateway = await world.gateway({ database: link.url });
  const { invalidations } = gateway.core.cache;
  const bulk = Array.from({ length: 10_001 }, (_, key) => ({ service: "tracking", messageKey: `other ${key}` }));
  await gateway.call(track(1));
  await gateway.settle();
  await Promise.all([invalidations.invalidate(bulk), gateway.invalidate("2")]);
  expect(await gateway.value(track(1))).toBe("1#1");

  await link.cut();
  await expect(invalidations.invalidate(bulk)).rejects.toThrow();
  await link.open();
  await expect.poll(() => world.rows("current_cache")).toEqual([]);
});

describe("another gateway", () => {
  test.for(["cut", "freeze", "silence"])(
    "does not trust its memory after a %s, until it has caught up",
    async (fault, { gateway, world }) => {
      const link = await world.link();
      const other = await world.gateway({ database: link.url, ...NO_MANAGER });
      for (const number of [1, 2, 3]) await other.call(track(number));
      await other.settle();
      await link[fault]();
      await gateway.invalidate("1");
      await gateway.invalidate("2");
      // The promise under test is itself a time.
      await delay(1000);
      expect(await other.value(track(1))).not.toBe("1#1");

      await link.open();
      await expect.poll(() => other.core.cache.follower.trusted).toBe(true);
      expect(await other.value(track(2))).not.toBe("2#2");
      expect(await other.value(track(3))).toBe("3#3");
      await link.cut();
      await link.open();
    },
  );

  test("starts afresh if the log was pruned past what it had read", async ({ gateway, world }) => {
    const link = await world.link();
    const other = await world.gateway({ database: link.url, ...NO_MANAGER });
    await other.call(track(1));
    await link.cut();
    await gateway.invalidate("1");
    world.clock.advance(25 * 60 * MINUTE);
    await expect.poll(() => world.sql`select from soapcache_private.invalidations`).toHaveLength(0);
    world.clock.advance(-25 * 60 * MINUTE);
    await link.open();
    await expect.poll(() => other.core.cache.follower.reachable).toBe(true);
    await other.settle();
    expect(await other.value(track(1))).toBe("1#2");
  });

  test("a seeded run of reads, writes and invalidations over two gateways finds no outdated read", async ({
    world,
    provider,
  }) => {
    const gateways = [await world.gateway({ cache: { memory: "16KB" } }), await world.gateway()];
    const versions = [0, 0, 0, 0, 0, 0];
    const acknowledged = [];
    const numbers = fc.sample(fc.noBias(fc.nat(9999)), { seed: 7, numRuns: 5000 });
    const random = (below) => numbers.pop() % below;
    provider.answer(async ({ text }) => {
      const key = textIn(text, "TrackingNumber");
      const reply = text.includes("Update")
        ? result(++versions[key], { header: piggyback(key) })
        : result(versions[key]);
      await delay(random(4));
      return reply;
    });

    let hits = 0;
    const step = async () => {
      const [key, at, kind] = [random(versions.length), random(2), random(20)];
      const gateway = gateways[at];
      if (kind === 0) {
        const version = ++versions[key];
        await gateway.invalidate(key);
        acknowledged.push({ key, version, at, time: performance.now() });
      } else if (kind === 1) {
        const version = Number(await gateway.value(operation("Update", `<TrackingNumber>${key}</TrackingNumber>`)));
        acknowledged.push({ key, version, at, time: performance.now() });
      } else {
        const binding = acknowledged.filter(
          (ack) => ack.key === key && (ack.at === at || ack.time < performance.now() - 1000),
        );
        const reply = await gateway.call(track(key));
        expect(Number(textIn(reply.text, "Value"))).toBeGreaterThanOrEqual(
          Math.max(0, ...binding.map((ack) => ack.version)),
        );
        if (reply.cache.includes("hit")) hits++;
      }
    };
    await Promise.all(
      Array.from({ length: 6 }, async () => {
        for (let count = 0; count < 200; count++) await step();
      }),
    );
    expect(hits).toBeGreaterThan(200);
    await delay(1000);
    for (const gateway of gateways) {
      for (const [key, version] of versions.entries()) expect(await gateway.value(track(key))).toBe(String(version));
    }
  });
});
