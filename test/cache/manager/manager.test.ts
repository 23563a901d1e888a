import { describe, expect } from "vitest";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { HOUR, MINUTE, test } from "../../support/fixtures.js";
import { fault, messageId, operation, result, textIn, track, usernameToken, WSA } from "../../support/messages.js";
import { record, T0 } from "../../support/records.js";

const QUICK = { manager: { sweepInterval: "50ms", refreshInterval: "200ms" } };
const keys = async (world) =>
  (await world.rows("current_cache order by 1", "message_key")).map((row) => row.message_key);
const reasons = async (world) =>
  (await world.rows("historical_cache order by message_key, valid_from", "end_reason")).map((row) => row.end_reason);

describe("eviction", () => {
  /** Each policy drops another one of these: the oldest, the rarest, and one that is both fairly old and fairly rare. */
  const USE = { oldest: [1000, 0], rarest: [0, 100], neither: [1, 5], best: [1000, 100] };

  test.for([
    ["lru", "oldest"],
    ["lfu", "rarest"],
    ["benefit", "neither"],
  ])("%s drops the %s", async ([eviction, victim], { world }) => {
    const table = new EntryTable(world.sql);
    const records = Object.keys(USE).map((key) => record(key, 1));
    await table.store(records);
    const hits = records.map(({ id, messageKey }) => ({
      id,
      hits: USE[messageKey][0],
      at: T0 + USE[messageKey][1] * 1000,
    }));
    await table.countUsage({ id: crypto.randomUUID(), hits, calls: [] });
    await world.gateway({ cache: { maxEntries: 3, eviction }, ...QUICK });
    await expect
      .poll(() => keys(world))
      .toEqual(
        Object.keys(USE)
          .filter((key) => key !== victim)
          .sort(),
      );
    expect(await world.rows("historical_cache where end_reason = 'evicted'", "message_key")).toEqual([
      { message_key: victim },
    ]);
  });

  test("hits in memory count, and maxBytes is kept", async ({ world, provider }) => {
    const gateway = await world.gateway({ cache: { maxBytes: "25KB", eviction: "lfu" }, ...QUICK });
    provider.answer(result("x".repeat(10_000)));
    for (const number of [1, 1, 1, 2, 2]) await gateway.call(track(number));
    await gateway.settle();
    expect(await world.rows("current_cache order by message_key", "hits::int")).toEqual([{ hits: 2 }, { hits: 1 }]);
    await gateway.call(track(3));
    await gateway.settle();
    await expect.poll(() => keys(world)).toEqual(["1", "2"]);
  });
});

describe("upkeep", () => {
  test("entries go when past their stale limit, and versions when past the maximum age", async ({ world }) => {
    const gateway = await world.gateway({ cache: { historyMaxAge: "1d" }, ...QUICK });
    await gateway.call(track(1));
    world.clock.advance(HOUR);
    await gateway.call(track(2));
    await gateway.settle();
    world.clock.advance(10 * MINUTE);
    await expect.poll(() => keys(world)).toEqual(["2"]);
    expect(await reasons(world)).toEqual(["expired", null]);
    world.clock.advance(24 * HOUR);
    await expect.poll(() => reasons(world)).toEqual(["expired"]);
  });

  test("entries go when unused for maxIdle", async ({ world }) => {
    const gateway = await world.gateway({ operation: { ttl: "forever" }, cache: { maxIdle: "1h" }, ...QUICK });
    for (const number of [1, 2]) await gateway.call(track(number));
    world.clock.advance(40 * MINUTE);
    await gateway.call(track(2));
    await gateway.settle();
    world.clock.advance(40 * MINUTE);
    await expect.poll(() => keys(world)).toEqual(["2"]);
  });

  test("a refresh that differs only in per-call headers adds no version", async ({ gateway, world, provider }) => {
    for (const [value, id] of [
      ["a", 1],
      ["a", 2],
      ["b", 3],
    ]) {
      provider.answer(result(value, { header: `${messageId(id)}<RequestId>${id}</RequestId>` }));
      await gateway.call(track(1));
      world.clock.advance(6 * MINUTE);
    }
    await gateway.settle();
    expect(await reasons(world)).toEqual(["replaced", null]);
    expect(await world.rows("change_rates", "versions::int, changes::int")).toEqual([{ versions: 2, changes: 1 }]);
  });

  test("call_stats counts outcomes and provider time, under labels that callers cannot multiply", async ({
    gateway,
    world,
    provider,
  }) => {
    for (const request of [track(1), track(1), track(1), operation("Pay")]) await gateway.call(request);
    provider.answer({ status: 500, body: fault("Client") });
    for (const name of ["A", "B"]) await gateway.call(operation(name));
    await gateway.settle();
    const columns =
      "operation, outcome, sum(calls)::int as calls, sum(provider_calls)::int as sent, sum(provider_ms) > 0 as timed";
    expect((await world.rows("call_stats group by 1, 2 order by 1, 2", columns)).map(Object.values)).toEqual([
      ["(other)", "bypass", 2, 2, true],
      ["GetTrackingInfo", "fresh", 2, 0, false],
      ["GetTrackingInfo", "live", 1, 1, true],
      ["Pay", "bypass", 1, 1, true],
    ]);
  });
});

describe("commands", () => {
  test("pause, set and continue act on a running manager and survive a restart", async ({ world }) => {
    world.writeConfig();
    const status = async () => JSON.parse((await world.cli("manager", "status", "--json")).stdout);
    const first = await world.gateway();
    await world.cli("manager", "pause");
    await world.cli("manager", "set", "maxEntries", "2");
    for (const number of [1, 2, 3]) await first.call(track(number));
    await first.stop();

    await world.gateway();
    expect(await status()).toMatchObject({
      paused: true,
      entries: 0,
      queue: { depth: expect.toSatisfy((depth) => depth > 0) },
      variables: expect.arrayContaining([
        { name: "maxEntries", value: "2", from: "set" },
        { name: "maxBytes", value: "10GB", from: "config" },
      ]),
    });
    await world.cli("manager", "continue");
    await expect.poll(() => reasons(world)).toEqual(["evicted", null, null]);
  });

  test("an unknown variable or value is refused with the valid ones", async ({ world }) => {
    world.writeConfig();
    expect(await world.cli("manager", "set", "speed", "1")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("batchSize, sweepInterval"),
    });
    expect(await world.cli("manager", "set", "eviction", "fifo")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("lru, lfu, benefit"),
    });
  });

  test("history lists versions and what changed, and erase leaves nothing, not even from the queue", async ({
    gateway,
    world,
  }) => {
    world.writeConfig();
    for (const number of [1, 1, 1, 2]) await gateway.call(track(number), { headers: { "Cache-Control": "max-age=0" } });
    await gateway.settle();
    const history = async (...args) => (await world.cli("history", "tracking", "--key", "1", ...args)).stdout;
    expect(await history()).toMatch(
      /1 +GetTrackingInfo.*replaced\n2 .*replaced\n3 .*current.*\n- +<Value>1#2<\/Value>\n\+ +<Value>1#3</s,
    );
    expect(JSON.parse(await history("--diff", "1", "3", "--json")).diff.lines).toContain("-      <Value>1#1</Value>");

    await world.cli("manager", "pause");
    await gateway.call(track(1), { headers: { "Cache-Control": "max-age=0" } });
    expect((await world.cli("erase", "tracking", "--key", "1")).code).toBe(0);
    await world.cli("manager", "continue");
    await gateway.settle();
    expect([await keys(world), await reasons(world)]).toEqual([["2"], [null]]);
    expect(await gateway.value(track(1))).toBe("1#6");
  });
});

describe("automatic refresh", () => {
  const NEARLY_EXPIRED = 5 * MINUTE - 25_000;

  test("repeats entries in use shortly before they expire, with a new MessageID", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: { refresh: true, credentials: "partition" }, ...QUICK });
    const used = [
      [
        track(1, { header: `${messageId("urn:1")}<Action xmlns="${WSA}">a</Action>` }),
        { headers: { SOAPAction: "a" } },
      ],
      [track(2), { headers: { Authorization: "Basic eDp5" } }],
      [track(3, { header: usernameToken("ann", "pw") })],
      [track(4, { header: "<Auth>pw</Auth>" })],
    ];
    for (const call of [...used, [track(5)]]) await gateway.call(...call);
    world.clock.advance(1000);
    for (const call of used) await gateway.call(...call);
    await gateway.settle();

    world.clock.advance(NEARLY_EXPIRED);
    await expect.poll(() => gateway.value(...used[0])).toBe("1#6");
    expect(provider.last.headers.soapaction).toBe("a");
    expect(textIn(provider.last.text, "MessageID")).toMatch(/^urn:uuid:/);
    await gateway.stop();
    expect(provider.calls).toBe(6);
  });

  test("keeps to the provider's rate, and a failure keeps the old copy", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: { refresh: true }, service: { refreshPerSecond: 5 }, ...QUICK });
    for (let number = 0; number < 16; number++) {
      await gateway.call(track(number % 8));
      world.clock.advance(10);
    }
    await gateway.settle();
    const times = [];
    provider.answer(() => times.push(performance.now()) && { status: 500, body: fault("Server") });
    world.clock.advance(NEARLY_EXPIRED);
    await expect.poll(() => times.length).toBe(8);
    expect(times[7] - times[0]).toBeGreaterThan(1000);
    expect(await gateway.value(track(0))).toBe("0#1");
  });
});

describe("preloading", () => {
  test("fetches cacheable request files without delaying readiness, and no others", async ({ world, provider }) => {
    const held = provider.holdNextReply();
    const preload = [
      world.write("pay.xml", operation("Pay")),
      "missing.xml",
      { file: world.write("a.xml", `\uFEFF${track(1)}`), action: "urn:a" },
    ];
    const gateway = await world.gateway({ service: { preload } });
    await held.arrived;
    held.release();
    expect(await gateway.value(track(1), { headers: { SOAPAction: "urn:a" } })).toBe("1#1");
    expect(provider.calls).toBe(1);
    expect(world.logs.filter((line) => line.includes("not preloaded"))).toHaveLength(2);
  });

  test("loads the hottest entries into memory", async ({ world, provider }) => {
    const first = await world.gateway();
    provider.answer(result("x".repeat(10_000)));
    for (const number of [1, 2, 3, 2, 2]) await first.call(track(number));
    await first.stop();
    const { memory } = (await world.gateway({ cache: { memory: "32KB" } })).core.cache;
    await expect.poll(() => [...memory.entries.values()].map(({ key }) => key.messageKey)).toEqual(["2"]);
  });
});
