import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { geometricMean, interleaved, row, target, targetOfCopies } from "./support/figures.js";
import { pausedExceptFor, post, until } from "./support/lab.js";
import { denseReply, request } from "./support/messages.js";
import { startBareProxy, startNginx, startVarnish, startWiring, wrk } from "./support/peers.js";
import { releaseCli } from "./support/release.js";

export const title = "Traffic with misses in it, beside nginx, Varnish and the first release";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 28);
const [SECONDS, HOT_KEYS] = [3, 200];
/** V8 takes some thousands of misses to compile their path. */
const WARM_UP_SECONDS = 10;
/** While others had their turns, V8 took the gateway for idle and shrank its heap. Traffic makes it grow again. */
const LEAD_IN_SECONDS = 1;

const COPIES = ["soapcache", "soapcache again"];
const APART = "soapcache with PostgreSQL on the other core";

/** The share of calls for a key that no call has had, and the path and operation that no contender caches. */
const WORKLOADS = {
  "nine hits in ten": { newKeys: 0.1 },
  "all misses, stored": { newKeys: 1 },
  bypassed: { newKeys: 1, path: "/pass", operation: "Pay" },
};

export async function run(lab) {
  const provider = await lab.provider({ core: 1 });
  const operations = { GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber/text()" } };
  const gateway = async (cli) => {
    const { url: database, sql } = await lab.database();
    await lab.pinDatabase(0);
    const child = await lab.gateway(
      { database, services: { s: { upstream: provider.url, operations } } },
      { core: 0, cli },
    );
    const stored = async () => Number((await sql`select entry_count from soapcache_private.state`)[0].entry_count);
    return { url: `${child.url}/s`, child, stored, rest: () => sql`checkpoint`, vacuum: () => sql`vacuum analyze` };
  };
  // Each copy of ours runs next to Varnish, since the machine's speed drifts.
  const caches = {
    release: await gateway(releaseCli(lab)),
    soapcache: await gateway(),
    Varnish: await startVarnish(lab, provider),
    "soapcache again": await gateway(),
    nginx: await startNginx(lab, provider),
  };
  // If one of the two copies did this too, it would have twice the other's entries.
  const apart = { ...(await gateway()), databaseCore: 1 };
  const controls = {
    "nine hits in ten": { [APART]: apart },
    bypassed: {
      "bare node:http": await startBareProxy(lab, provider),
      "the wiring alone": await startWiring(lab, provider),
    },
  };

  const results = {};
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    // Autovacuum would do this during other contenders' rounds.
    for (const { vacuum, rest } of [...Object.values(caches), apart]) await vacuum?.().then(rest);
    const rounds = await roundsOf(lab, provider, { ...caches, ...controls[name] }, workload);
    const mean = (some, key) => geometricMean(some.flatMap((one) => rounds[one].map((round) => round[key])));
    const others = Object.keys(rounds).filter((one) => !COPIES.includes(one));
    const means = (key) => ({
      soapcache: mean(COPIES, key),
      ...Object.fromEntries(others.map((one) => [one, mean([one], key)])),
    });
    results[name] = { rate: means("rate"), p99: means("p99") };
    row(name, results[name].rate, "a second");
    row("  p99", results[name].p99, "ms");
    for (const copy of COPIES) {
      const rates = rounds[copy].map(({ rate }) => rate);
      row(
        `  rounds of ${copy}`,
        { slowest: Math.min(...rates), mean: mean([copy], "rate"), fastest: Math.max(...rates) },
        "a second",
      );
    }
    targetOfCopies(...COPIES.map((copy) => mean([copy], "rate")));
  }

  const { "nine hits in ten": mixed, "all misses, stored": misses, bypassed } = results;
  console.log("  soapcache");
  target("nine hits in ten, of Varnish", mixed.rate.soapcache / mixed.rate.Varnish, { least: 0.5 });
  target("its p99, of Varnish's", mixed.p99.soapcache / mixed.p99.Varnish, { most: 2 });
  target("the same with PostgreSQL on the other core", mixed.p99[APART] / mixed.p99.Varnish, { most: 2 });
  target("all misses, of the release", misses.rate.soapcache / misses.rate.release, { least: 2.5 });
  target("bypassed, of Varnish", bypassed.rate.soapcache / bypassed.rate.Varnish, { least: 1.1 });
}

/** By contender, the figures of each round. */
async function roundsOf(lab, provider, contenders, workload) {
  const names = Object.keys(contenders);
  const measure = async (name, seconds) => {
    const { child, databaseCore } = contenders[name];
    if (databaseCore) await lab.pinDatabase(databaseCore);
    const figures = await pausedExceptFor(child, () => load(lab, provider, contenders[name], workload, seconds));
    if (databaseCore) await lab.pinDatabase(0);
    // The kernel would write nginx's files during other contenders' rounds.
    execFileSync("sync", ["--file-system", lab.dir]);
    return figures;
  };
  for (const name of names) await measure(name, WARM_UP_SECONDS);
  const measures = Object.fromEntries(names.map((name) => [name, () => measure(name)]));
  return await interleaved(ROUNDS, measures, (rounds) => rounds);
}

/** The clock runs until every miss is in the table, and the provider's count shows that the rest were hits. */
async function load(lab, provider, { url: base, stored, rest }, { newKeys, path = "", operation }, seconds = SECONDS) {
  const url = `${base}/0/dense${path}`;
  const keyOf = (number) => String(number).padStart(12, "0");
  for (let key = 0; key < (newKeys < 1 ? HOT_KEYS : 1); key++) {
    assert.equal((await post(url, request(keyOf(key), { operation }))).text, denseReply(keyOf(key)));
  }
  const traffic = (length) => wrk(lab, url, request("%d", { operation }), length, { newKeys, hotKeys: HOT_KEYS });
  await traffic(LEAD_IN_SECONDS);
  const isStored = stored && !operation;
  if (isStored) await settled(stored);

  const [callsBefore, storedBefore, started] = [await provider.calls(), await stored?.(), performance.now()];
  const { count, p99 } = await traffic(seconds);
  const misses = (await provider.calls()) - callsBefore;
  // Calls that wrk left unanswered need not be stored.
  if (isStored) await until(async () => (await stored()) >= storedBefore + misses - 32);
  const elapsed = (performance.now() - started) / 1000;
  assert.ok(Math.abs(misses - newKeys * count) <= 0.02 * count + 64, `${base}: ${misses} misses in ${count} calls`);
  if (isStored) await settled(stored).then(rest);
  return { rate: count / elapsed, p99, count };
}

async function settled(stored) {
  let last;
  const isStill = async () => {
    const before = last;
    last = await stored();
    return before === last;
  };
  await until(isStill, 60, 300);
}
