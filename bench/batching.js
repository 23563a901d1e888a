import assert from "node:assert/strict";
import { systemClock } from "../dist/base/clock.js";
import { createLog } from "../dist/base/log.js";
import { Manager } from "../dist/cache/manager/manager.js";
import { configFrom } from "../dist/config/load.js";
import { EntryTable } from "../dist/storage/database/entries.js";
import { migrate } from "../dist/storage/database/migrate.js";
import { UpkeepTable } from "../dist/storage/database/upkeep.js";
import { CacheQueue } from "../dist/storage/queue/queue.js";
import { interleaved, row, target, timed } from "./support/figures.js";
import { until } from "./support/lab.js";
import { reply } from "./support/messages.js";
import { enqueue, invalidationsOf, record } from "./support/records.js";

export const title = "The Cache Manager's batches, and the history's lookup";

const SCALE = Number(process.env.BENCH_SCALE ?? 1);
const BURST = 50_000 * SCALE;
const log = createLog("error");

/** Of each five replies: a new key, an unchanged reply, a changed one, one after an invalidation, one before. */
const KINDS = ["new", "unchanged", "changed", "invalidated", "overtaken"];
const kindOf = (n) => KINDS[n % KINDS.length];

/** Stores what the burst's known keys had before, and logs its invalidations. Gives the records of the burst. */
async function mixed(sql, count) {
  const table = new EntryTable(sql);
  const numbers = Array.from({ length: count }, (_, n) => n);
  const known = numbers.filter((n) => kindOf(n) !== "new");
  for (let at = 0; at < known.length; at += 500) {
    await table.store(known.slice(at, at + 500).map((n) => record({ messageKey: String(n) }, reply(2048, n))));
  }
  const invalidate = (kind) => table.invalidate(invalidationsOf(numbers.filter((n) => kindOf(n) === kind).map(String)));
  await invalidate("invalidated");
  const { logged: epoch } = await new UpkeepTable(sql).epochs();
  const recordOf = (n) => ({
    ...record({ messageKey: String(n) }, reply(2048, n)),
    epoch,
    ...(["changed", "overtaken"].includes(kindOf(n)) && { content: "changed" }),
  });
  return { recordOf, afterQueueing: () => invalidate("overtaken"), current: count * 0.8, versions: count * 1.6 };
}

async function newKeys(_sql, count) {
  return { recordOf: (n) => record({ messageKey: String(n) }, reply(2048, n)), current: count, versions: count };
}

/** The burst waits in the queue. The time runs from the manager's start until the queue is empty. */
async function store(lab, burstOf, count, batchSize) {
  const { url, sql } = await lab.database();
  await migrate(sql);
  const queue = await CacheQueue.open({ database: url, cacheId: "" }, log);
  const burst = await burstOf(sql, count);
  await enqueue(queue, log, count, burst.recordOf);
  await burst.afterQueueing?.();
  await sql`checkpoint`;
  const config = configFrom({ manager: { batchSize } }, { needsServices: false });
  const manager = new Manager({ sql, slowSql: sql, queue, config: () => config, clock: systemClock, log });
  const ms = await timed(() => manager.start().then(() => until(async () => (await queue.depth()) === 0, 1200, 100)));
  await manager.stop();
  await queue.close();
  const rows = async (view) => (await sql`select count(*)::int as n from soapcache.${sql(view)}`)[0].n;
  assert.deepEqual([await rows("current_cache"), await rows("historical_cache")], [burst.current, burst.versions]);
  return count / (ms / 1000);
}

async function historyOf(lab, versions) {
  const { sql } = await lab.database();
  await migrate(sql);
  const keys = (versions * SCALE) / 10;
  await sql`
    insert into soapcache_private.versions
    select sha256(k::text::bytea), at, at + interval '1 hour', 'replaced', at, at, 's', 'Get', 'k', k, 'v', 'named', v, ${Buffer.from(reply(500, 1))}
    from generate_series(1, 10) v, generate_series(1, ${keys}::int) k, lateral (select now() - v * interval '1 hour') t (at) order by v`;
  await sql`vacuum analyze`;
  return () =>
    timed(async () => {
      const key = String(1 + Math.floor(Math.random() * keys));
      const rows =
        await sql`select valid_from, response from soapcache.historical_cache where service = 's' and message_key = ${key}`;
      assert.equal(rows.length, 10);
    });
}

export async function run(lab) {
  for (const [name, burstOf] of Object.entries({ "new keys": newKeys, "known keys and invalidations": mixed })) {
    const rates = {
      "batchSize 500": await store(lab, burstOf, BURST, 500),
      "batchSize 1": await store(lab, burstOf, BURST / 10, 1),
    };
    row(`a burst of 2 KB replies, ${name}`, rates, "a second");
    target("batched", rates["batchSize 500"] / rates["batchSize 1"], { least: 5 });
  }

  const times = await interleaved(300, {
    "100,000": await historyOf(lab, 100_000),
    "1,000,000": await historyOf(lab, 1_000_000),
  });
  row("one key's ten versions from historical_cache, among", times, "ms");
  target("ten times the versions", times["1,000,000"] / times["100,000"], { most: 2 });
}
