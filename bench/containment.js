import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Directory } from "../dist/cache/lookup/directory.js";
import { planCall } from "../dist/calls/planning/planner.js";
import { offlineService } from "../dist/cli/offline.js";
import { configFrom } from "../dist/config/load.js";
import { EntryTable } from "../dist/storage/database/entries.js";
import { migrate } from "../dist/storage/database/migrate.js";
import { interleaved, row, target, timed } from "./support/figures.js";
import { post } from "./support/lab.js";
import { bookReply, search } from "./support/messages.js";
import { seeded } from "./support/random.js";
import { record } from "./support/records.js";

export const title = "Narrower queries answered from broader replies";

const containment = {
  rows: "//book",
  filters: [
    { param: "//genre", field: "genre", op: "eq" },
    { param: "//maxPrice", field: "price", op: "le", type: "number" },
  ],
};
const service = (upstream, rule) => ({ upstream, operations: { SearchBooks: { ttl: "1h", containment: rule } } });

/** A contained query narrows any earlier broad one of its stream. The others are new. */
async function hitRatios(gateway, percent) {
  const random = seeded(percent);
  const genres = [];
  const hits = { "with the rule": 0, "exact matches only": 0 };
  for (let n = 0; n < 1000; n++) {
    const isContained = n % 5 >= 5 - percent / 20;
    if (!isContained) genres.push(`r${percent}-${n}`);
    const [genre, maxPrice] = isContained ? [random.pick(genres), random.below(80)] : [genres.at(-1), 80];
    for (const [name, path] of [
      ["with the rule", "ruled"],
      ["exact matches only", "exact"],
    ]) {
      const { text, cache } = await post(`${gateway.url}/${path}`, search(genre, maxPrice));
      assert.equal(text, bookReply(30, genre, maxPrice));
      if (cache.includes("; hit")) hits[name]++;
    }
  }
  row(
    `${percent}% contained`,
    Object.fromEntries(Object.entries(hits).map(([name, count]) => [name, count / 10])),
    "% hits",
  );
  target("hit ratio", hits["with the rule"] / 10, { least: percent, unit: "%" });
}

/** Cached queries of one family: a hundredth as many genres, each with 100 price limits. */
async function directoryOf(lab, size) {
  const offline = offlineService(configFrom({ services: { s: service("http://127.0.0.1:1", containment) } }), "s");
  const searchFor = async (genre, maxPrice) =>
    (await planCall(offline, { path: "", headers: [], body: Buffer.from(search(genre, maxPrice)) })).cached;
  const { sql } = await lab.database();
  await migrate(sql);
  const [table, directory] = [new EntryTable(sql), new Directory()];
  for (let genre = 0; genre < size / 100; genre++) {
    const records = [];
    for (let maxPrice = 1; maxPrice <= 100; maxPrice++) {
      const { key, derivation } = await searchFor(genre, maxPrice);
      records.push(record(key, "<a/>", derivation.meta));
      directory.add({ key, meta: records.at(-1).meta });
    }
    await table.store(records);
  }
  await sql`vacuum analyze`;
  const find = (list) => async () => {
    const { derivation } = await searchFor(Math.floor((Math.random() * size) / 100), Math.random() * 100);
    await nextTurn();
    return await timed(async () => assert((await list(derivation.probes())).some((source) => derivation.fits(source))));
  };
  return { memory: find((probes) => directory.find(probes)), PostgreSQL: find((probes) => table.listed(probes)) };
}

export async function run(lab) {
  const { url } = await lab.provider();
  const services = {
    ruled: service(`${url}/0/books30`, containment),
    exact: service(`${url}/0/books30`),
    big: service(`${url}/10/books1000`, containment),
  };
  const gateway = await lab.gateway({ services });
  for (const percent of [20, 40, 60]) await hitRatios(gateway, percent);

  await post(`${gateway.url}/big`, search("sf", 100));
  const narrower = (target, expected) => async () => {
    const maxPrice = Math.random() * 100;
    const { ms, text, cache } = await post(target, search("sf", maxPrice));
    assert.deepEqual([text, cache.includes(expected)], [bookReply(1000, "sf", maxPrice), true]);
    return ms;
  };
  const contenders = {
    derived: narrower(`${gateway.url}/big`, "derived"),
    provider: narrower(services.big.upstream, ""),
  };
  await interleaved(1000, { derived: contenders.derived });
  const times = await interleaved(300, contenders);
  row("a new price limit on a warm 1,000-row reply, over HTTP", times, "ms");
  target("of the 10 ms provider's call", times.derived / times.provider, { most: 0.2 });
  await gateway.stop();

  const [few, many] = [await directoryOf(lab, 1000), await directoryOf(lab, 100_000)];
  for (const place of ["memory", "PostgreSQL"]) {
    const found = await interleaved(2000, { "1,000": few[place], "100,000": many[place] });
    row(`finding the source in ${place}, among`, found, "ms");
    target("a hundred times the queries", found["100,000"] / found["1,000"], { most: 3 });
  }
}
