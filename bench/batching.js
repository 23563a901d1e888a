import assert from "node:assert/strict";
import { systemClock } from "../dist/base/clock.js";
import { createLog } from "../dist/base/log.js";
import { Manager } from "../dist/cache/manager/manager.js";
import { configFrom } from "../dist/config/load.js";
import { migrate } from "../dist/storage/database/migrate.js";
import { Outbox } from "../dist/storage/queue/outbox.js";
import { CacheQueue } from "../dist/storage/queue/queue.js";
import { interleaved, row, target, timed } from "./support/figures.js";
import { until } from "./support/lab.js";
import { reply } from "./support/messages.js";
import { record } from "./support/records.js";

export const title = "The Cache Manager's batches, and the history's lookup";

const BURST = 50_000;
const log = createLog("error");

/** The burst waits in the queue. The time runs from the manager's start until the queue is empty. */
async function store(lab, batchSize) {
  const { url, sql } = await lab.database();
  await migrate(sql);
  const queue = await CacheQueue.open({ database: url, cacheId: "" }, log);
  const outbox = new Outbox(queue, log);
  for (let n = 0; n < BURST; n++) {
    outbox.add("entries", 2650, () => record({ messageKey: String(n) }, reply(2048, n)));
    if (n % 5000 === 4999) await outbox.flush();
  }
  await sql`checkpoint`;
  const config = configFrom({ manager: { batchSize } }, { needsServices: false });
  const manager = new Manager({ sql, queue, config: () => config, clock: systemClock, log });
  const ms = await timed(() => manager.start().then(() => until(async () => (await queue.depth()) === 0, 1200, 200)));
  await manager.stop();
  await queue.close();
  assert.equal((await sql`select count(*)::int as n from soapcache.current_cache`)[0].n, BURST);
  return BURST / (ms / 1000);
}

async function historyOf(lab, versions) {
  const { sql } = await lab.database();
  await migrate(sql);
  const keys = versions / 10;
  await sql`
    insert into soapcache_private.history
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
  const rates = { "batchSize 500": await store(lab, 500), "batchSize 1": await store(lab, 1) };
  row("a burst of 50,000 2 KB replies", rates, "a second");
  target("batched", rates["batchSize 500"] / rates["batchSize 1"], { least: 5 });

  const times = await interleaved(300, {
    "100,000": await historyOf(lab, 100_000),
    "1,000,000": await historyOf(lab, 1_000_000),
  });
  row("one key's ten versions from historical_cache, among", times, "ms");
  target("ten times the versions", times["1,000,000"] / times["100,000"], { most: 2 });
}
