import { setImmediate as nextTurn } from "node:timers/promises";
import pg from "pg";
import { describe, expect, vi } from "vitest";
import { createLog } from "../../../src/base/log.js";
import { Line } from "../../../src/storage/database/connect/line.js";
import { cacheIdOf } from "../../../src/storage/database/database.js";
import { Outbox } from "../../../src/storage/queue/outbox.js";
import { CacheQueue } from "../../../src/storage/queue/queue.js";
import { test } from "../../support/fixtures.js";
import { track } from "../../support/messages.js";
import { record } from "../../support/records.js";
import { has } from "../../support/tools.js";

const log = createLog("silent");
const backends = has("redis-server", "--version") ? ["postgres", "redis"] : ["postgres"];

describe.for(backends)("the queue on %s", (backend) => {
  async function open(world) {
    const redis = backend === "redis" ? (await world.redis()).url : undefined;
    const link = await world.link(redis ?? world.url);
    const location = redis ? { database: world.url, redis: link.url } : { database: link.url };
    const queue = await CacheQueue.open({ ...location, cacheId: await cacheIdOf(world.sql) }, log);
    world.cleanups.push(() => queue.close());
    const consume = (handle) => {
      const consumer = queue.consume(handle);
      world.cleanups.push(() => consumer.close());
    };
    const collect = () => {
      const batches = [];
      consume(async (batch) => batches.push(batch) && "done");
      return { batches, keys: () => batches.flatMap(({ entries }) => entries.map(({ messageKey }) => messageKey)) };
    };
    return { queue, consume, collect, link, redis };
  }
  const fill = (outbox, count) => {
    const keys = Array.from({ length: count }, (_, index) => `é${index}`);
    for (const key of keys) void outbox.addInTurn("entries", 1000, record(key, key));
    return keys;
  };

  test("carries many records to a job, in order, and removes finished jobs", async ({ world }) => {
    const { queue, collect } = await open(world);
    const outbox = new Outbox(queue, log);
    const keys = fill(outbox, 3000);
    await outbox.flush();
    expect(await queue.status()).toMatchObject({ backend, depth: 3, lagMs: expect.toSatisfy((ms) => ms > 0) });

    const seen = collect();
    await expect.poll(() => queue.status()).toEqual({ backend, depth: 0, lagMs: 0 });
    expect(seen.keys()).toEqual(keys);
    expect(await queue.queue.getJobCountByTypes("completed", "failed")).toBe(0);
  });

  test("delivers a job again that failed or was put off", async ({ world }) => {
    const { queue, consume } = await open(world);
    const answers = [() => Promise.reject(new Error("down")), async () => "later", async () => "done"];
    await queue.add({ entries: [] });
    consume(() => answers.shift()());
    await expect.poll(() => queue.depth()).toBe(0);
    expect(answers).toEqual([]);
  });

  test("buffers the newest records within a bound while it is down, and goes on afterwards", async ({ world }) => {
    const { queue, collect, link } = await open(world);
    const seen = collect();
    const outbox = new Outbox(queue, log, { bufferBytes: 100_000, queueDepth: 100 });
    await link.cut();
    const keys = fill(outbox, 1000);
    expect(outbox.bufferedBytes).toBeLessThanOrEqual(100_000);
    await link.open();
    await expect.poll(() => seen.keys().at(-1)).toBe(keys.at(-1));
    expect(seen.keys().length + outbox.dropped).toBe(1000);
  });

  test("stops growing when no manager takes its jobs", async ({ world }) => {
    const { queue } = await open(world);
    const lines = [];
    const outbox = new Outbox(queue, createLog("warn", { write: (line) => lines.push(line) }), {
      bufferBytes: 2 ** 24,
      queueDepth: 2,
    });
    fill(outbox, 5000);
    await expect.poll(() => lines.join()).toContain("2 jobs are waiting");
    await outbox.close(0);
    expect(await queue.depth()).toBe(2);
  });

  test("is bounded in bytes", async ({ world }) => {
    const { queue, collect } = await open(world);
    const outbox = new Outbox(queue, log, { queueBytes: () => 2 * 2 ** 20 });
    expect(await queue.waitingSince()).toBe(Number.POSITIVE_INFINITY);
    const keys = fill(outbox, 5000);
    await expect.poll(() => outbox.status().failure).toContain("limits.queue");
    expect(await queue.load()).toEqual({ jobs: 2, bytes: 2_098_000 });
    const [first] = await queue.queue.getJobs(["waiting"], 0, 0, true);
    expect(first.id).toContain(`_${await queue.waitingSince()}`);
    const seen = collect();
    await expect.poll(seen.keys).toEqual(keys);
  });

  test("slows callers while it is full and moves, and drops, counts and logs once it stands still", async ({
    world,
  }) => {
    const { queue, consume } = await open(world);
    const lines = [];
    const errors = createLog("error", { write: (line) => lines.push(JSON.parse(line)) });
    const limits = { bufferBytes: 10_000, queueDepth: 1 };
    const offer = (outbox) =>
      Promise.all(Array.from({ length: 6 }, (_, key) => outbox.addInTurn("entries", 4000, record(String(key), key))));

    await queue.add({ entries: [] });
    const stuck = new Outbox(queue, errors, { ...limits, stallMs: 100 });
    await offer(stuck);
    expect(stuck.status()).toMatchObject({ dropped: expect.toSatisfy((count) => count > 0), loss: expect.any(String) });
    await stuck.close(0);
    expect([stuck.dropped, lines.reduce((sum, { count }) => sum + count, 0)]).toEqual([6, 6]);

    const moving = new Outbox(queue, errors, { ...limits, stallMs: 60_000 });
    let admitted = false;
    const offered = offer(moving).then(() => (admitted = true));
    await expect.poll(() => moving.status().failure).toContain("1 jobs are waiting");
    expect([admitted, moving.bufferedBytes]).toEqual([false, 8000]);
    const keys = [];
    consume(async ({ entries }) => keys.push(...entries.map(({ messageKey }) => messageKey)) + 1 && "done");
    await offered;
    await expect.poll(() => keys.join("")).toBe("012345");
    expect(moving.dropped).toBe(0);
  });

  test.runIf(backend === "postgres")(
    "a record that it refuses is set aside, and holds up nothing",
    async ({ world }) => {
      const { queue, collect } = await open(world);
      const aside = [];
      const outbox = new Outbox(queue, log, { setAside: async ({ content }) => void aside.push(content) });
      for (const content of ["a", "half \ud83d", "b", "nul \0"])
        await outbox.addInTurn("entries", 1, record(content, content));
      const seen = collect();
      await expect.poll(seen.keys).toEqual(["a", "b"]);
      await outbox.flush();
      expect([aside, outbox.dropped]).toEqual([["half \ud83d", "nul \0"], 2]);
    },
  );

  test("a manager killed in mid-burst and restarted has lost and doubled nothing", async ({ world }) => {
    const { queue, redis } = await open(world);
    world.writeConfig({ redis, manager: { batchSize: 20 } });
    for (const version of [1, 2, 3]) {
      const entries = Array.from({ length: 300 }, (_, key) => record(String(key), version, version));
      const usage = [{ id: crypto.randomUUID(), hits: entries.map(({ id }) => ({ id, hits: 1, at: 0 })), calls: [] }];
      await queue.add({ entries, usage });
    }
    const count = async () => (await world.rows("historical_cache", "count(*)::int"))[0].count;
    const first = world.spawn("manager", "run");
    await expect.poll(count, { interval: 1 }).toBeGreaterThan(0);
    const release = await world.holdWrites();
    expect(await count()).toBeLessThan(900);
    await first.kill("SIGKILL");
    await release();

    world.spawn("manager", "run");
    world.spawn("manager", "run");
    await expect.poll(() => queue.depth(), { timeout: 40_000 }).toBe(0);
    expect(await count()).toBe(900);
    expect(
      await world.rows(
        "historical_cache h where valid_to is distinct from (select min(valid_from) from soapcache.historical_cache where message_key = h.message_key and valid_from > h.valid_from)",
      ),
    ).toEqual([]);
    expect(
      await world.rows("current_cache where response::text like '%>3<%'", "count(*)::int, max(hits)::int"),
    ).toEqual([{ count: 300, max: 3 }]);
  });

  test("calls are answered while it is frozen, and their replies stored afterwards", async ({ world }) => {
    const redis = backend === "redis" ? (await world.redis()).url : undefined;
    const link = await world.link(redis ?? world.url);
    const gateway = await world.gateway(redis ? { redis: link.url } : { database: link.url });
    link.freeze();
    for (const number of [1, 2, 3]) expect(await gateway.value(track(number))).toBe(`${number}#${number}`);
    await link.open();
    await expect.poll(() => world.rows("current_cache")).toHaveLength(3);
  });
});

test("a flood of invalidations pushes no reply out of a full buffer", async () => {
  const sent = [];
  const queue = { add: async ({ entries }) => void sent.push(...entries), load: async () => ({ jobs: 0, bytes: 0 }) };
  const outbox = new Outbox(queue, log, { bufferBytes: 10_000 });
  for (const key of ["a", "b"]) await outbox.addInTurn("entries", 4000, key);
  for (let count = 0; count < 100; count++) outbox.addIfRoom("invalidations", 100, {});
  expect(outbox.bufferedBytes).toBe(10_000);
  await outbox.flush();
  expect([sent, outbox.dropped]).toEqual([["a", "b"], 0]);
});

test("large replies go to the queue while the tables hold up their direct write", async () => {
  const sent = [];
  const queue = { add: async ({ entries }) => void sent.push(...entries), load: async () => ({ jobs: 0, bytes: 0 }) };
  const outbox = new Outbox(queue, log, { bufferBytes: 2 ** 22, stallMs: 2000 });
  const heldUp = vi.fn(() => new Promise(() => undefined));
  await Promise.all([..."abcd"].map((key) => outbox.addInTurn("entries", 2 ** 21, key, heldUp)));
  await expect.poll(() => sent.join("")).toBe("abcd");
  expect([heldUp.mock.calls.length, outbox.dropped]).toEqual([1, 0]);
});

test("jobs do not wait in memory for slow tables, where a kill would lose them", async ({ onTestFinished }) => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => vi.useRealTimers());
  const [stored, sent] = [[], []];
  const queue = { add: async ({ entries }) => void sent.push(...entries), load: async () => ({ jobs: 0, bytes: 0 }) };
  const storeNow = async ({ entries }) => {
    await nextTurn();
    vi.advanceTimersByTime(300);
    return stored.push(...entries) > 0;
  };
  const outbox = new Outbox(queue, log, { storeNow });
  await Promise.all([..."abcde"].map((key) => outbox.addInTurn("entries", 2 ** 20, key)));
  await outbox.flush();
  expect([stored.join(""), sent.join("")]).toEqual(["ab", "cde"]);
});

test("no connection of the PostgreSQL backend can end the process, even once BullMQ has dropped its listeners", async ({
  world,
}) => {
  const connect = vi.spyOn(pg.Client.prototype, "connect");
  world.cleanups.push(() => connect.mockRestore());
  const gateway = await world.gateway();
  await expect
    .poll(
      () => world.sql`select from pg_stat_activity where datname = current_database() and query ~* 'listen.*bullmq'`,
    )
    .toHaveLength(1);
  await gateway.stop();
  const ofQueue = connect.mock.contexts.filter((client) => client.connection.stream instanceof Line);
  expect(ofQueue.length).toBeGreaterThan(2);
  for (const client of ofQueue)
    expect(() => client.removeAllListeners().emit("error", new Error("late"))).not.toThrow();
});
