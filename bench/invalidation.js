import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { createLog } from "../dist/base/log.js";
import { EntryTable } from "../dist/storage/database/entries.js";
import { migrate } from "../dist/storage/database/migrate.js";
import { UpkeepTable } from "../dist/storage/database/upkeep.js";
import { CacheQueue } from "../dist/storage/queue/queue.js";
import { figure, median, row, target, timed } from "./support/figures.js";
import { CLI, post, TOKEN, until } from "./support/lab.js";
import { envelope, reply, request } from "./support/messages.js";
import { enqueue, invalidationsOf, record } from "./support/records.js";

export const title = "Invalidations among 1,000,000 entries, and behind a backlog of replies";

/** BENCH_SCALE=0.05 gives a quick run, whose figures mean little. */
const SCALE = Number(process.env.BENCH_SCALE ?? 1);
const [ENTRIES, BACKLOG, BULK] = [1_000_000, 50_000, 10_000].map((count) => count * SCALE);
const SERVICE_KEY = "http://example.com/tracking/GetTrackingInfo";
const RELEASED_SCHEMA = 6;
const log = createLog("error");

const range = (count, from = 0) => Array.from({ length: count }, (_, n) => String(from + n));
const p99 = (values) => values.toSorted((a, b) => a - b)[Math.ceil(values.length * 0.99) - 1];

/** The tables as the first release had them, so that the upgrade is timed too. */
async function filledAndUpgraded(lab) {
  const { url, sql } = await lab.database();
  await migrate(sql, RELEASED_SCHEMA);
  await sql`
    insert into soapcache_private.entries
    select sha256(k::text::bytea), 's', 'GetTrackingInfo', ${SERVICE_KEY}, k, 'v', 'named', null, now(), now(),
           now() + interval '1 day', now() + interval '1 day', '{}', ${Buffer.from(reply(500, 1))}
    from generate_series(1, ${ENTRIES}::int) k order by 1`;
  await sql`
    insert into soapcache_private.history
    select id, stored_at, null, null, stored_at, stored_at, service, operation, service_key, message_key, variant, reach, 'c', body
    from soapcache_private.entries;
    insert into soapcache_private.usage select id, length(body), 0, stored_at from soapcache_private.entries;
    update soapcache_private.state set (entry_count, entry_bytes) = (select count(*), sum(bytes) from soapcache_private.usage)`.simple();
  await sql`vacuum analyze`;
  await sql`checkpoint`;
  console.log(`  the upgrade from version 0.1.0: ${figure((await timed(() => migrate(sql))) / 1000)} s`);
  return { url, sql };
}

/** Two gateways and a manager, each a process. */
async function startSystem(lab) {
  const { url, sql } = await filledAndUpgraded(lab);
  const upstream = `${(await lab.provider()).url}/0/2048`;
  const operations = { GetTrackingInfo: { ttl: "1d", messageKey: "//TrackingNumber/text()" } };
  const settings = {
    database: url,
    logLevel: "error",
    cache: { maxEntries: 10 * ENTRIES },
    manager: { enabled: false },
    services: { s: { upstream, invalidationToken: TOKEN, operations } },
  };
  const [first, second] = [await lab.gateway(settings), await lab.gateway(settings)];
  const startManager = () => lab.spawn([process.execPath, CLI, "manager", "run", "--config", first.file]);
  startManager();
  const queue = await CacheQueue.open({ database: url, cacheId: "" }, log);
  lab.cleanups.push(() => queue.close());

  const invalidate = async (keys) => {
    const elements = keys.map(
      (key) => `<invalidate><serviceKey>${SERVICE_KEY}</serviceKey><messageKey>${key}</messageKey></invalidate>`,
    );
    const sent = await post(`${first.url}/_soapcache/invalidate/s?token=${TOKEN}`, envelope(elements.join("")));
    assert.equal(sent.status, 200, sent.text);
    return sent.ms;
  };
  return { sql, queue, upkeep: new UpkeepTable(sql), first, second, invalidate, startManager, backlogs: 0 };
}

function allRemoved({ upkeep }) {
  return until(() => upkeep.epochs().then(({ logged, removed }) => logged === removed), 300, 100);
}

async function bulk(system) {
  const times = [];
  for (let round = 0; round < 3; round++) {
    const keys = range(BULK, 1 + round * BULK);
    const standing = async () =>
      (await system.sql`select from soapcache.current_cache where message_key in ${system.sql(keys.slice(-100))}`)
        .count;
    assert.equal(await standing(), 100);
    times.push(await system.invalidate(keys));
    assert.equal(await standing(), 0);
    await allRemoved(system);
  }
  row("10,000 cached keys are acknowledged in", { first: times[0], second: times[1], third: times[2] }, "ms");
  target("at worst", Math.max(...times), { most: 1000, unit: " ms" });
}

/** Queues a backlog of new keys during a pause, and gives the time that the managers take for it. */
async function drain(system, { before, meanwhile } = {}) {
  const { queue, upkeep, sql } = system;
  const name = `backlog${++system.backlogs}`;
  await upkeep.set("paused", "true");
  const { logged: epoch } = await upkeep.epochs();
  await enqueue(queue, log, BACKLOG, (n) => ({
    ...record({ operation: name, messageKey: `${name} ${n}` }, reply(2048, n)),
    epoch,
  }));
  await before?.();
  await sql`checkpoint`;
  let isDraining = true;
  const beside = meanwhile?.(() => isDraining);
  const ms = await timed(() =>
    upkeep.set("paused", undefined).then(() => until(async () => (await queue.depth()) === 0, 600, 100)),
  );
  isDraining = false;
  const [{ landed }] =
    await sql`select count(*)::int as landed from soapcache_private.stored_entries where service = 's' and reach = 'named' and left(service_key, 200) = 'k'`;
  assert.equal(landed, system.backlogs * BACKLOG);
  return { ms, beside: await beside };
}

/** Single invalidations of stored keys, about 50 a second. Each tenth is of a key in the other gateway's memory. */
async function singles(system, goOn) {
  const [times, followed] = [[], []];
  const isHit = async (key) => (await post(`${system.second.url}/s`, request(key))).cache.includes("; hit");
  for (let n = 0; goOn(n); n++) {
    const key = String(ENTRIES - Math.floor((Math.random() * ENTRIES) / 3));
    if (n % 10 === 0) await until(() => isHit(key), 10, 1);
    times.push(await system.invalidate([key]));
    if (n % 10 === 0) followed.push(await timed(() => until(async () => !(await isHit(key)), 10, 1)));
    await delay(15);
  }
  return { times, followed };
}

export async function run(lab) {
  const system = await startSystem(lab);
  await singles(system, (n) => n < 100);
  await bulk(system);

  const idle = await singles(system, (n) => n < 1000 * SCALE);
  const { beside: busy } = await drain(system, { meanwhile: (isDraining) => singles(system, isDraining) });
  row("one invalidation, median", { idle: median(idle.times), draining: median(busy.times) }, "ms");
  row(
    `and p99, of ${idle.times.length} and ${busy.times.length}`,
    { idle: p99(idle.times), draining: p99(busy.times) },
    "ms",
  );
  target("p99 while 50,000 replies drain", p99(busy.times) / p99(idle.times), { most: 3 });
  target("the other gateway follows in, at worst", Math.max(...busy.followed), { most: 1000, unit: " ms" });

  const unrelated = async () => {
    for (let part = 0; part < 5; part++) {
      await new EntryTable(system.sql).invalidate(invalidationsOf(range(BACKLOG / 5, 10 * ENTRIES + part * BACKLOG)));
    }
  };
  const seconds = { plain: (await drain(system)).ms / 1000 };
  seconds["after 50,000 unrelated invalidations"] = (await drain(system, { before: unrelated })).ms / 1000;
  system.startManager();
  seconds["with two managers"] = (await drain(system)).ms / 1000;
  row("50,000 replies of 2 KB drain in", seconds, "s");
  target("after the invalidations", seconds["after 50,000 unrelated invalidations"] / seconds.plain, { most: 1.5 });

  const whole = await timed(async () => {
    const sent = await fetch(`${system.first.adminUrl}/api/invalidations`, {
      method: "POST",
      headers: { Authorization: `Bearer ${TOKEN}` },
      body: JSON.stringify({ service: "s" }),
    });
    assert.ok((await sent.json()).removed > ENTRIES * 0.9);
  });
  console.log(`  the whole service, counted for the operator and acknowledged: ${figure(whole)} ms`);
}
