import { installScript } from "../dist/cache/sources/databases/postgres-triggers.js";
import { startGateway } from "../dist/index.js";
import { runScript } from "../dist/storage/database/sql-text.js";
import { figure, interleaved, row, target, timed } from "./support/figures.js";
import { post, TOKEN } from "./support/lab.js";
import { request } from "./support/messages.js";
import { seeded } from "./support/random.js";

export const title = "Source accesses under per-query validation and under versions, and what triggers cost a writer";

const DAY = 86_400_000;
const DAYS = 200;
/** The periods and the three queries of the Products example. Each query has 20 values of its parameter. */
const PERIODS = { price: 1, name: 90, type: 90, description: 90 };
const QUERIES = {
  Q1: ["name", "type", "description", "price"],
  Q2: ["name", "type", "price"],
  Q3: ["name", "type", "description"],
};
/** The mean number of days between two changes of a column. */
const CHANGES = { price: 7, name: 120, description: 120 };

async function products(lab, rows) {
  const source = await lab.database();
  await source.sql`create table products (id int primary key, name text, type text, description text, price numeric)`;
  await source.sql`insert into products select n, 'name', 'type', 'description', 0 from generate_series(1, ${rows}::int) n`;
  return source;
}

/** Algorithm A: each query has the shortest period of its columns, is checked when that lapses, and is fetched if they changed. */
function perQuery() {
  const entries = new Map();
  const counts = { checks: 0, fetches: 0 };
  const ask = (key, columns, day, changes) => {
    const entry = entries.get(key);
    if (entry && day - entry.day < Math.min(...columns.map((column) => PERIODS[column]))) return;
    const seen = columns.map((column) => changes[column]).join();
    if (entry) counts.checks++;
    if (entry?.seen !== seen) counts.fetches++;
    entries.set(key, { day, seen });
  };
  return { counts, ask };
}

async function compare(lab, provider, callsPerDay) {
  const random = seeded(callsPerDay);
  const source = await products(lab, 1000);
  const columns = Object.fromEntries(Object.entries(PERIODS).map(([column, days]) => [column, `${days}d`]));
  const operations = Object.fromEntries(
    Object.entries(QUERIES).map(([name, read]) => [
      name,
      { ttl: "forever", reads: read.map((column) => `shop.products.${column}`) },
    ]),
  );
  const [start, fetchedBefore] = [Date.now(), await provider.calls()];
  let day = 0;
  const gateway = await startGateway(
    {
      listen: 0,
      admin: { listen: 0, token: TOKEN },
      logLevel: "error",
      database: (await lab.database()).url,
      sources: { shop: { database: source.url, tables: { products: { watch: "probe", validFor: "200d", columns } } } },
      services: { s: { upstream: `${provider.url}/0/500`, operations } },
    },
    { clock: { now: () => start + day * DAY } },
  );
  const theirs = perQuery();
  const changes = {};
  for (let call = 0; call < DAYS * callsPerDay; call++) {
    day = call / callsPerDay;
    for (const [column, every] of Object.entries(CHANGES)) {
      if (random() >= 1 / (every * callsPerDay)) continue;
      changes[column] = call + 1;
      await source.sql.unsafe(`update products set ${column} = ${call + 1} where id = ${1 + random.below(1000)}`);
    }
    const [operation, parameter] = [random.pick(Object.keys(QUERIES)), random.below(20)];
    theirs.ask(`${operation} ${parameter}`, QUERIES[operation], day, changes);
    await post(`${gateway.url}/s`, request(parameter, { operation }));
  }
  const health = await (
    await fetch(`${gateway.adminUrl}/api/health`, { headers: { Authorization: `Bearer ${TOKEN}` } })
  ).json();
  await gateway.stop();
  const ours = { checks: health.sources[0].checks, fetches: (await provider.calls()) - fetchedBefore };
  console.log(
    `  ${callsPerDay} calls a day: Algorithm A ${JSON.stringify(theirs.counts)}, soapcache ${JSON.stringify(ours)}`,
  );
  const saved = 1 - (ours.checks + ours.fetches) / (theirs.counts.checks + theirs.counts.fetches);
  target("accesses saved", 100 * saved, { least: 56, unit: "%" });
}

async function triggerCost(lab) {
  const [plain, triggered] = [await products(lab, 20_000), await products(lab, 20_000)];
  await runScript(triggered.url, installScript([{ table: "products" }]));
  const update = (sql) =>
    sql`update products set price = price + 1 where id = ${1 + Math.floor(Math.random() * 20_000)}`;
  const fourWriters = (sql) =>
    Promise.all(
      Array.from({ length: 4 }, async () => {
        for (let n = 0; n < 250; n++) await update(sql);
      }),
    );
  for (const [label, work] of [
    ["1,000 one-row updates by four writers", fourWriters],
    ["one update of 20,000 rows", (sql) => sql`update products set price = price + 1`],
  ]) {
    const times = await interleaved(7, {
      without: () => timed(() => work(plain.sql)),
      "with triggers": () => timed(() => work(triggered.sql)),
    });
    row(label, times, `ms: ${figure(times["with triggers"] / times.without)}×`);
  }
}

export async function run(lab) {
  const provider = await lab.provider();
  for (const callsPerDay of [5, 50, 250]) await compare(lab, provider, callsPerDay);
  await triggerCost(lab);
}
