import assert from "node:assert/strict";
import { figure, median, row, target } from "./support/figures.js";
import { post, until } from "./support/lab.js";
import { denseReply, request } from "./support/messages.js";
import { startBareProxy, startNginx, startVarnish, wrk } from "./support/peers.js";
import { releaseCli } from "./support/release.js";

export const title = "Traffic with misses in it, beside nginx, Varnish and the first release";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 12);
const [SECONDS, HOT_KEYS] = [2, 200];
/** V8 takes some thousands of misses to compile their path. */
const WARM_UP_SECONDS = 10;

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
    const { url } = await lab.gateway(
      { database, services: { s: { upstream: provider.url, operations } } },
      { core: 0, cli },
    );
    const stored = async () => Number((await sql`select entry_count from soapcache_private.state`)[0].entry_count);
    return { url: `${url}/s`, stored, rest: () => sql`checkpoint` };
  };
  // Each copy of ours runs next to Varnish, since the machine's speed drifts.
  const caches = {
    release: await gateway(releaseCli(lab)),
    soapcache: await gateway(),
    Varnish: await startVarnish(lab, provider),
    "soapcache again": await gateway(),
    nginx: await startNginx(lab, provider),
  };
  const controls = {
    "nine hits in ten": { [APART]: { ...caches.soapcache, databaseCore: 1 } },
    bypassed: { "bare node:http": await startBareProxy(lab, provider) },
  };

  const results = {};
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    const rounds = await roundsOf(lab, provider, { ...caches, ...controls[name] }, workload);
    const medians = (key) =>
      Object.fromEntries(Object.entries(rounds).map(([one, all]) => [one, median(all.map((round) => round[key]))]));
    row(name, medians("rate"), "a second");
    row("  p99", medians("p99"), "ms");
    const ratio = (some, other, key = "rate") =>
      median(some.flatMap((one) => rounds[one].map((own, at) => own[key] / rounds[other][at][key])));
    const ratios = ["release", "Varnish", "nginx"].map((other) => `${figure(ratio(COPIES, other))}× ${other}`);
    console.log(`    soapcache is ${ratios.join(", ")}`);
    console.log(`    one copy is ${figure(ratio(["soapcache"], "soapcache again"))}× the other`);
    for (const control of Object.keys(controls[name] ?? {})) {
      const [rate, p99] = ["rate", "p99"].map((key) => figure(ratio([control], "Varnish", key)));
      console.log(`    ${control}: ${rate}× Varnish, with ${p99}× its p99`);
    }
    results[name] = (other, key) => ratio(COPIES, other, key);
  }

  const { "nine hits in ten": mixed, "all misses, stored": misses, bypassed } = results;
  target("nine hits in ten, of Varnish", mixed("Varnish"), { least: 0.5 });
  target("its p99, of Varnish's", mixed("Varnish", "p99"), { most: 2 });
  target("all misses, of the release", misses("release"), { least: 2.5 });
  target("bypassed, of Varnish", bypassed("Varnish"), { least: 1.1 });
}

/** By contender, the figures of each round. */
async function roundsOf(lab, provider, contenders, workload) {
  const names = Object.keys(contenders);
  const rounds = Object.fromEntries(names.map((name) => [name, []]));
  const measure = async (name, seconds) => {
    const { databaseCore } = contenders[name];
    if (databaseCore) await lab.pinDatabase(databaseCore);
    const figures = await load(lab, provider, contenders[name], workload, seconds);
    if (databaseCore) await lab.pinDatabase(0);
    return figures;
  };
  for (const name of names) if (name !== APART) await measure(name, WARM_UP_SECONDS);
  for (let round = 0; round < ROUNDS; round++) {
    for (const name of round % 2 ? names.toReversed() : names) rounds[name].push(await measure(name));
  }
  return rounds;
}

/** The clock runs until every miss is in the table, and the provider's count shows that the rest were hits. */
export async function load(
  lab,
  provider,
  { url: base, stored, rest },
  { newKeys, path = "", operation },
  seconds = SECONDS,
) {
  const url = `${base}/0/dense${path}`;
  const keyOf = (number) => String(number).padStart(12, "0");
  for (let key = 0; key < (newKeys < 1 ? HOT_KEYS : 1); key++) {
    assert.equal((await post(url, request(keyOf(key), { operation }))).text, denseReply(keyOf(key)));
  }
  await settled(stored);

  const [callsBefore, storedBefore, started] = [await provider.calls(), await stored?.(), performance.now()];
  const { count, p99 } = await wrk(lab, url, request("%d", { operation }), seconds, { newKeys, hotKeys: HOT_KEYS });
  const misses = (await provider.calls()) - callsBefore;
  // Calls that wrk left unanswered need not be stored.
  if (stored && !operation) await until(async () => (await stored()) >= storedBefore + misses - 32);
  const elapsed = (performance.now() - started) / 1000;
  assert.ok(Math.abs(misses - newKeys * count) <= 0.02 * count + 64, `${base}: ${misses} misses in ${count} calls`);
  await settled(stored);
  await rest?.();
  return { rate: count / elapsed, p99, count };
}

async function settled(stored) {
  let last;
  const isStill = async () => {
    const before = last;
    last = await stored();
    return before === last;
  };
  if (stored) await until(isStill, 60, 300);
}
