import assert from "node:assert/strict";
import { openSync, statSync, truncateSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { interleaved, row, target } from "./support/figures.js";
import { post, TOKEN } from "./support/lab.js";
import { request } from "./support/messages.js";
import { wrk } from "./support/peers.js";

export const title = "What the access log costs a hit, and what a reader that stops costs the gateway";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 21);
const SECONDS = Number(process.env.BENCH_SECONDS ?? 1);
/** Enough to fill the backlog, and for the heaps to reach their size. */
const CALLS = 200_000;

/** A built copy of an earlier release, which has no access log at all. */
const RELEASE = process.env.SOAPCACHE_RELEASE_1;

export async function run(lab) {
  const provider = await lab.provider({ core: 1 });
  const operations = { GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber/text()" } };
  const start = async (settings, stdout, options = { core: 0 }) => {
    const services = { s: { upstream: provider.url, operations } };
    const gateway = await lab.gateway({ ...settings, services }, { ...options, stdio: ["ignore", stdout, "inherit"] });
    await post(`${gateway.url}/s/0/2048`, request(1));
    await gateway.settle();
    return gateway;
  };
  const load = ({ url }, seconds = SECONDS) => wrk(lab, `${url}/s/0/2048`, request(1), seconds);
  const rateOf = (gateway) => async () => (await load(gateway)).rate;

  const file = lab.write("access.log", "");
  const toFile = await start({ accessLog: true }, openSync(file, "a"));
  const reader = lab.spawn(["cat"], { core: 1, stdio: ["pipe", "ignore", "inherit"] });
  const toPipe = await start({ accessLog: true }, reader.stdin);
  const release = RELEASE && (await start({}, "ignore", { core: 0, cli: `${RELEASE}/dist/cli/main.js` }));
  const rates = await interleaved(ROUNDS, {
    off: rateOf(await start({}, "ignore")),
    ...(release && { release: rateOf(release) }),
    pipe: rateOf(toPipe),
    file: async () => {
      truncateSync(file);
      const { rate, count } = await load(toFile);
      await delay(200);
      assert.ok(statSync(file).size > 200 * count, "the file lacks lines");
      return rate;
    },
  });
  assert.deepEqual([await droppedBy(toFile), await droppedBy(toPipe)], [0, 0], "lines were dropped");
  row("hits, identical bytes, 2 KB", rates, "a second");
  target("to a pipe, of the rate with it off", rates.pipe / rates.off, { least: 0.8 });
  target("to a file, of the rate with it off", rates.file / rates.off, { least: 0.8 });
  if (release) target("off, of the release", rates.off / rates.release, { least: 1 });

  for (const workers of [1, 2]) {
    // Nobody reads this pipe.
    const gateway = await start({ accessLog: true, workers }, "pipe", {});
    const callMany = async () => {
      let calls = 0;
      for (let round = 0; calls < CALLS && round < 100; round++) calls += (await load(gateway, 1)).count;
      return calls;
    };
    await callMany();
    const before = await residentBytes(gateway);
    const count = await callMany();
    row(`a reader that has stopped, ${workers} worker(s)`, { dropped: await droppedBy(gateway) }, "lines");
    // Each line that was kept would take over 250.
    const grown = ((await residentBytes(gateway)) - before) / count;
    target("memory grown for each call", grown, { most: 50, unit: " bytes" });
    gateway.stdout.resume();
    await gateway.stop();
  }
}

async function droppedBy({ adminUrl }) {
  const metrics = await fetch(`${adminUrl}/metrics`, { headers: { Authorization: `Bearer ${TOKEN}` } });
  return Number(/^soapcache_access_log_dropped_total (\S+)/m.exec(await metrics.text())[1]);
}

/** Of all its processes. */
async function residentBytes(gateway) {
  return (await gateway.health()).memory.residentBytes;
}
