import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { expect } from "vitest";
import { createLog } from "../../../src/base/log.js";
import { MemoryTier } from "../../../src/cache/lookup/memory.js";
import { removeInvalidated } from "../../../src/cache/manager/sweep.js";
import { BatchWriter } from "../../../src/cache/manager/writer.js";
import { EntryTable } from "../../../src/storage/database/entries.js";
import { covers } from "../../../src/storage/database/entry.js";
import { InvalidationLog } from "../../../src/storage/database/log.js";
import { UpkeepTable } from "../../../src/storage/database/upkeep.js";
import { test } from "../../support/fixtures.js";
import { textIn } from "../../support/messages.js";
import { invalidation, record, T0 } from "../../support/records.js";

const seconds = (time) => time && (time - T0) / 1000;
async function versions(world, key = "a") {
  const rows = await world.rows(`historical_cache where message_key = '${key}' order by valid_from`);
  return rows.map((row) => [
    textIn(row.response, "Value"),
    seconds(row.valid_from),
    seconds(row.valid_to),
    row.end_reason,
  ]);
}
const current = async (world, key = "a") =>
  textIn((await world.rows(`current_cache where message_key = '${key}'`))[0]?.response, "Value");

test("a version begins when the content changes, and ends with a reason", async ({ world }) => {
  const table = new EntryTable(world.sql);
  await table.store([record("a", "x", 1), record("a", "x", 2), record("a", "y", 3)]);
  await table.invalidate([invalidation({ messageKey: "a" }, 4)]);
  await table.store([record("a", "y", 5, { epoch: 1 }), record("a", "z", 3000, { epoch: 1 })]);
  expect(await versions(world)).toEqual([
    ["x", 1, 3, "replaced"],
    ["y", 3, 4, "invalidated"],
    ["y", 5, 2005, "expired"],
    ["z", 3000, null, null],
  ]);
  const at = async (time) =>
    (await world.sql`select response from soapcache.as_of(${new Date(T0 + time * 1000)})`).map((row) =>
      textIn(row.response, "Value"),
    );
  expect([await at(0), await at(1), await at(3), await at(4.5), await at(9999)]).toEqual([[], ["x"], ["y"], [], ["z"]]);
});

test("a reply that an invalidation overtook in the queue is history, but never current", async ({ world }) => {
  const table = new EntryTable(world.sql);
  await table.invalidate([invalidation({ messageKey: "a" }, 3)]);
  await table.store([record("a", "x", 1), record("a", "y", 2), record("a", "in flight", 4)]);
  expect(await current(world)).toBeUndefined();
  expect(await versions(world)).toEqual([
    ["x", 1, 2, "replaced"],
    ["y", 2, 3, "invalidated"],
    ["in flight", 4, 4, "invalidated"],
  ]);
});

test("a reply asked for earlier never overwrites one asked for later, even if it arrived later", async ({ world }) => {
  await new EntryTable(world.sql).store([record("a", "new", 2), record("a", "old", 1, { storedAt: T0 + 9000 })]);
  expect([await current(world), await versions(world)]).toEqual([
    "new",
    [
      ["old", 1, 2, "replaced"],
      ["new", 2, null, null],
    ],
  ]);
});

test("redelivered and out-of-order jobs leave no duplicate, gap or overlap", async ({ world }) => {
  const table = new EntryTable(world.sql);
  let run = 0;
  const values = fc.array(fc.constantFrom("x", "y", "z"), { minLength: 1, maxLength: 7 });
  await fc.assert(
    fc.asyncProperty(values, fc.infiniteStream(fc.noBias(fc.nat())), async (sequence, random) => {
      const key = `k${run++}`;
      const records = sequence.map((value, at) => record(key, value, at + 1));
      const shuffled = [...records, ...records].map((one) => [random.next().value, one]).sort((a, b) => a[0] - b[0]);
      while (shuffled.length > 0)
        await table.store(shuffled.splice(0, 1 + (random.next().value % 3)).map(([, one]) => one));

      const found = await versions(world, key);
      expect(await current(world, key)).toBe(sequence.at(-1));
      expect([found[0][1], found.at(-1)[2]]).toEqual([1, null]);
      for (const [index, [value, from]] of found.entries()) {
        expect(value).toBe(sequence[from - 1]);
        if (index > 0) expect([found[index - 1][2], found[index - 1][0] === value]).toEqual([from, false]);
      }
    }),
    { seed: 3, numRuns: 150 },
  );
});

test("a new key gets the same rows by the short way as by the long", async ({ world }) => {
  const table = new EntryTable(world.sql);
  await table.invalidate([invalidation({ service: "other" })]);
  const kinds = [
    {},
    { history: 0 },
    { overtaken: true },
    { expiresAt: null, staleUntil: null },
    { text: "é", request: "<q/>", clockAhead: 7 },
    { refresh: { dueAt: T0, request: {} } },
    { body: randomBytes(9000) },
    { key: { reach: "broad" }, meta: { listings: [{ bucket: "00000000000a", bound: 1 }] } },
  ];
  // A reply from before the last invalidation takes the long way.
  const rowsWith = async (epoch) => {
    await table.store(kinds.map((kind, at) => record(`k${at}`, at, 1, { epoch, ...kind })));
    const names = ["stored_entries", "versions", "usage", "refreshes", "listings"].map(
      (name) => `soapcache_private.${name}`,
    );
    const rows = [await world.sql`select entry_count, entry_bytes from soapcache_private.state`];
    for (const name of names)
      rows.push(await world.sql.unsafe(`select to_jsonb(t) - 'epoch' as row from ${name} t order by id`));
    await world.sql.unsafe(`truncate ${names.join()}`);
    await world.sql`update soapcache_private.bookkeeping set entry_count = 0, entry_bytes = 0`;
    return rows.map((some) => [...some]);
  };
  const short = await rowsWith(1);
  expect(short.map(({ length }) => length)).toEqual([1, 7, 7, 7, 1, 1]);
  expect(short).toEqual(await rowsWith(0));
});

test("bodies keep their bytes in a batch, whether or not they are text together", async ({ world }) => {
  const table = new EntryTable(world.sql);
  const euro = Buffer.from("€");
  const batches = [
    ["\ufeff<a>é\r\n\\x00 𝄞 </a> ", "", "plain"],
    [euro.subarray(0, 1), euro.subarray(1)],
    ["a\0b", "plain"],
    [Buffer.from("é", "latin1")],
    [""],
  ];
  for (const [number, bodies] of batches.entries()) {
    const records = bodies.map((body, at) => record(`${number}.${at}`, at, 1, { body: Buffer.from(body) }));
    await table.store(records);
    for (const one of records) expect((await table.find(one)).body).toEqual(one.body);
  }
});

test("history: N bounds the versions, and 0 keeps none", async ({ world }) => {
  const table = new EntryTable(world.sql);
  for (const [key, history] of [
    ["a", 2],
    ["b", 0],
  ])
    await table.store([1, 2, 3, 4].map((at) => record(key, at, at, { history })));
  expect((await versions(world)).map(([value]) => value)).toEqual(["3", "4"]);
  expect([await versions(world, "b"), await current(world, "b")]).toEqual([[], "4"]);
});

test("a reply that is fetched again unchanged pushes out no change, and its gaps stay gaps", async ({ world }) => {
  const table = new EntryTable(world.sql);
  const store = (value, at, epoch) => table.store([record("a", value, at, { history: 2, epoch })]);
  await store("before", 0, 0);
  await store("after", 1, 0);
  for (let round = 1; round <= 15; round++) {
    await table.invalidate([invalidation({ messageKey: "a" }, 10 * round)]);
    await store("after", 10 * round + 5, round);
  }
  await store("after", 9000, 15);
  const asOf = async (at) =>
    (await world.sql`select response from soapcache.as_of(${new Date(T0 + at * 1000)})`).map(({ response }) =>
      textIn(response, "Value"),
    );
  expect(await Promise.all([0, 1, 72, 77, 8000, 9001].map(asOf))).toEqual([
    ["before"],
    ["after"],
    [],
    ["after"],
    [],
    ["after"],
  ]);
  expect(await world.rows("change_rates", "changes::int")).toEqual([{ changes: 1 }]);
  const bodies = async () =>
    (
      await world.sql`select from soapcache_private.versions where body is not null union all select from soapcache_private.repeated_bodies`
    ).count;
  expect(await bodies()).toBe(3);

  await new UpkeepTable(world.sql).pruneHistory(new Date(T0 + 50_000), 100);
  expect(await asOf(77)).toEqual(["after"]);
  await store("third", 9002, 15);
  expect(await asOf(77)).toEqual(["after"]);
  await store("fourth", 9003, 15);
  expect([(await versions(world)).map(([value]) => value), await bodies()]).toEqual([["third", "fourth"], 2]);
});

test("every reply is in the history, whatever its order, its instant and the invalidations around it", async ({
  world,
}) => {
  const table = new EntryTable(world.sql);
  let run = 0;
  const event = fc.record({
    at: fc.nat(4),
    took: fc.nat(2),
    behind: fc.nat(2),
    kind: fc.constantFrom("reply", "reply", "reply", "overtaken", "again", "invalidation", "removal"),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(event, { minLength: 3, maxLength: 10 }), async (events) => {
      const key = `k${run++}`;
      const sent = [];
      for (const { at, took, behind, kind } of events) {
        const { logged } = await new UpkeepTable(world.sql).epochs();
        const more = {
          epoch: Math.max(0, logged - behind),
          requestedAt: T0 + (at - took) * 1000,
          overtaken: kind === "overtaken",
        };
        if (kind === "invalidation") await table.invalidate([invalidation({ messageKey: key }, at)]);
        else if (kind === "removal") await removeInvalidated(new UpkeepTable(world.sql));
        else if (kind === "again") await table.store(sent);
        else await table.store([sent[sent.push(record(key, `v${sent.length}`, at, more)) - 1]]);
      }
      const found = await versions(world, key);
      expect(new Set(found.map(([value]) => value))).toEqual(new Set(sent.map(({ content }) => content)));
      const overlapping = await world.sql`
        select from (select valid_to, lead(valid_from) over (order by valid_from) as next
                     from soapcache.historical_cache where message_key = ${key}) v
        where coalesce(valid_to, 'infinity') > next`;
      expect(overlapping).toHaveLength(0);
      expect(found.find(([, , to]) => to === null)?.[0]).toBe(await current(world, key));
    }),
    { seed: 5, numRuns: 60 },
  );
});

test("one bad record is set aside and reported, and the rest of its batch lands", async ({ world }) => {
  const lines = [];
  const writer = new BatchWriter(new EntryTable(world.sql), createLog("error", { write: (line) => lines.push(line) }));
  const entries = [
    record("a", 1),
    { ...record("e", 1), messageKey: "nul\0" },
    record("b", 1),
    { ...record("c", 1), body: "*" },
    null,
    record("d", 1),
  ];
  await writer.write({ entries }, 100);
  expect(await world.rows("current_cache order by 1", "message_key")).toEqual(
    ["a", "b", "d"].map((key) => ({ message_key: key })),
  );
  expect([lines.length, (await world.sql`select from soapcache_private.set_aside`).length]).toEqual([3, 3]);
});

test("memory, the table and covers() agree on what an invalidation removes", async ({ world }) => {
  const table = new EntryTable(world.sql);
  const digest = `sha256:${"0".repeat(64)}`;
  const [pair, messageKey] = [
    fc.constantFrom("a", "b"),
    fc.constantFrom("1", digest, '["1"]', "x".repeat(5000), `${"x".repeat(5000)}y`),
  ];
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 3 });
  const labels = fc.uniqueArray(pair, { minLength: 1 });
  const key = fc.record({
    service: pair,
    operation: pair,
    serviceKey: pair,
    messageKey,
    reach: fc.constantFrom("named", "unnamed", "broad"),
    reads: maybe(labels),
  });
  const change = fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({
        service: pair,
        operation: maybe(pair),
        serviceKey: maybe(pair),
        messageKey: maybe(messageKey),
      }),
    },
    { weight: 1, arbitrary: fc.record({ labels, service: fc.constant(undefined) }) },
  );
  await fc.assert(
    fc.asyncProperty(fc.array(key, { minLength: 10 }), change, async (keys, given) => {
      await table.invalidate([invalidation({ service: "a" }), invalidation({ service: "b" })]);
      const [{ epoch }] = await world.sql`select epoch::int from soapcache_private.state`;
      const records = keys.map((parts, index) =>
        record("", 1, epoch, { epoch, history: 0, key: { ...parts, variant: String(index) } }),
      );
      const memory = new MemoryTier(2 ** 24);
      for (const one of records) memory.put({ key: one, body: Buffer.alloc(1), requestedAt: 0 });
      await table.store(records);
      memory.remove(given);
      const { covered } = await new InvalidationLog(world.sql).append([invalidation(given)], { countOn: world.sql });

      const expected = records.filter((one) => !covers(given, one)).map(({ variant }) => variant);
      expect(records.filter(({ id }) => memory.get(id)).map(({ variant }) => variant)).toEqual(expected);
      expect(
        (await world.rows("current_cache order by variant::int", "variant")).map(({ variant }) => variant),
      ).toEqual(expected);
      expect(await covered).toBe(records.length - expected.length);
      await removeInvalidated(new UpkeepTable(world.sql));
      expect(await world.rows("current_cache")).toHaveLength(expected.length);
      expect((await world.sql`select entry_count::int from soapcache_private.state`)[0].entry_count).toBe(
        expected.length,
      );
    }),
    { seed: 4, numRuns: 60 },
  );
});

test("replies keep their times if the version before was ended later, by a sweep or a fast clock", async ({
  world,
}) => {
  const table = new EntryTable(world.sql);
  await table.store([record("a", "x", 0), record("b", "x", 0)]);
  await table.invalidate([invalidation({ messageKey: "b" }, 1500)]);
  await new UpkeepTable(world.sql).removeExpired(new Date(T0 + 2_100_000), 10);
  await table.store(
    ["a", "b"].flatMap((key) => [record(key, "y", 10, { epoch: 1 }), record(key, "z", 20, { epoch: 1 })]),
  );
  const after = [
    ["y", 10, 20, "replaced"],
    ["z", 20, null, null],
  ];
  expect(await versions(world, "a")).toEqual([["x", 0, 10, "replaced"], ...after]);
  expect(await versions(world, "b")).toEqual([["x", 0, 10, "invalidated"], ...after]);
});
