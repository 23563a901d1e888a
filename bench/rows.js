// BENCH_SECONDS and BENCH_ROWS shrink it, to try it out.
import { spawnSync } from "node:child_process";
import { setTimeout as delay } from "node:timers/promises";
import { openSource } from "../dist/cache/sources/databases/open.js";
import { figure, interleaved, row, target, timed } from "./support/figures.js";
import { freePort, post } from "./support/lab.js";
import { request } from "./support/messages.js";
import { seeded } from "./support/random.js";
import { numbersTo, sessionOn, startMariadb } from "./support/sources.js";

export const title = "The hits that reading by row keeps on a busy table, and what its triggers cost a writer";

const ROWS = Number(process.env.BENCH_ROWS ?? 100_000);
const SECONDS = Number(process.env.BENCH_SECONDS ?? 20);
const READS_PER_SECOND = 1000;
const UPDATES_PER_SECOND = 100;
const BY_ROW = { name: "shop.orders", row: "//TrackingNumber" };

/** Zipf's law, near enough: row n is drawn about 1/n as often as the first. */
const skewed = (random) => Math.floor((ROWS + 1) ** random());
const uniform = (random) => 1 + random.below(ROWS);

async function orders(lab, create, triggers) {
  const url = await create();
  const writers = await Promise.all(Array.from({ length: 4 }, () => sessionOn(lab, url)));
  await writers[0](`create table orders (id int primary key, status varchar(20), note varchar(80), total int);
    insert into orders select seq, 'new', 'a note of some usual length', 0 from ${numbersTo(ROWS, url)}`);
  if (triggers) {
    const database = openSource({ url, timeout: 60_000, connections: 1 });
    await (await database.installScript([{ table: "orders", ...triggers }])).run();
    await database.close();
  }
  return { url, writers };
}

/** Does the work at this pace, or as near as these lanes get, while `goesOn` holds. Gives the pace reached. */
async function paced(perSecond, lanes, goesOn, work) {
  const started = performance.now();
  let turns = 0;
  const run = async (_, lane) => {
    while (goesOn(turns)) {
      const early = started + (1000 * turns++) / perSecond - performance.now();
      if (early > 0) await delay(early);
      await work(lane);
    }
  };
  await Promise.all(Array.from({ length: lanes }, run));
  return (1000 * turns) / (performance.now() - started);
}

/** The share of hits, from an empty cache and with the same reads each time. */
async function hitsOf(lab, provider, { url, writers }, label, reads, updated) {
  const gateway = await lab.gateway({
    logLevel: "error",
    sources: { shop: { database: url, tables: { orders: { watch: "trigger", key: "id" } } } },
    services: { s: { upstream: `${provider.url}/0/500`, operations: { GetTrackingInfo: { ttl: "forever", reads } } } },
  });
  const [forReads, forUpdates] = [seeded(1), seeded(2)];
  let [hits, isReading] = [0, true];
  const read = async () => {
    if ((await post(`${gateway.url}/s`, request(skewed(forReads)))).cache.includes("; hit")) hits++;
  };
  const update = (lane) => writers[lane](`update orders set total = total + 1 where id = ${updated(forUpdates)}`);
  const updating = paced(UPDATES_PER_SECOND, writers.length, () => updated && isReading, update);
  const readPace = await paced(READS_PER_SECOND, 16, (turns) => turns < READS_PER_SECOND * SECONDS, read);
  isReading = false;
  const updatePace = await updating;
  await gateway.stop();
  const share = (100 * hits) / (READS_PER_SECOND * SECONDS);
  console.log(
    `  ${label}: ${figure(share)}% hits, at ${figure(readPace)} reads and ${figure(updatePace)} updates a second`,
  );
  return share;
}

async function compareHits(lab, provider, source) {
  const measure = (...args) => hitsOf(lab, provider, source, ...args);
  const unchanging = await measure("an unchanging table", BY_ROW);
  const kept = async (...args) => (100 * (await measure(...args))) / unchanging;
  target("hits kept", await kept("by row, any row updated", BY_ROW, uniform), { least: 90, unit: "%" });
  for (const other of [
    ["by table, any row updated", "shop.orders", uniform],
    ["by row, the most read rows updated most", BY_ROW, skewed],
  ]) {
    console.log(`    hits kept: ${figure(await kept(...other))}%`);
  }
}

async function compareWriters(tables) {
  const random = seeded(3);
  const [each, bulk] = [Math.min(250, ROWS / 40), ROWS / 5];
  const oneByOne = async (run) => {
    for (let n = 0; n < each; n++) await run(`update orders set total = total + 1 where id = ${uniform(random)}`);
  };
  for (const [label, work] of [
    [`${figure(4 * each)} one-row updates by four writers`, (writers) => Promise.all(writers.map(oneByOne))],
    [`one update of ${figure(bulk)} rows`, ([run]) => run(`update orders set total = total + 1 where id <= ${bulk}`)],
  ]) {
    const contenders = Object.entries(tables).map(([name, { writers }]) => [name, () => timed(() => work(writers))]);
    const times = await interleaved(7, Object.fromEntries(contenders));
    row(label, times, `ms: ${figure(times["with a key"] / times["no triggers"])}× with a key`);
  }
}

async function mariadbIn(lab) {
  const server = await startMariadb(lab.dir, await freePort());
  lab.cleanups.push(server.stop);
  const run = await sessionOn(lab, server.url);
  return async () => {
    const name = `lab_${++lab.made}`;
    await run(`create database ${name}`);
    return server.url + name;
  };
}

export async function run(lab) {
  const provider = await lab.provider();
  const kinds = { PostgreSQL: async () => (await lab.database()).url };
  if (spawnSync("mariadb-install-db", ["--help"]).error) console.log("  MariaDB is not installed, and is left out.");
  else kinds.MariaDB = await mariadbIn(lab);
  for (const [name, create] of Object.entries(kinds)) {
    console.log(` ${name}, ${figure(ROWS)} rows`);
    const keyed = await orders(lab, create, { key: "id" });
    await compareHits(lab, provider, keyed);
    const [plain, unkeyed] = [await orders(lab, create), await orders(lab, create, {})];
    await compareWriters({ "no triggers": plain, "with no key": unkeyed, "with a key": keyed });
  }
}
