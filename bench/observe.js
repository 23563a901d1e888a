import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { figure, interleaved, row, target, timed } from "./support/figures.js";
import { CLI, post, residentMb, TOKEN } from "./support/lab.js";
import { reply, request } from "./support/messages.js";
import { wrk } from "./support/peers.js";

export const title = "What observing costs a call, its memory over 1,000,000 calls, and the time of advise on those";

const CALLS = Number(process.env.BENCH_CALLS ?? 1_000_000);

export async function run(lab) {
  const { url } = await lab.provider();
  await costOfACall(lab, `${url}/10/2048`);
  await manyCalls(lab, `${url}/0/2048`);
}

/** Each gateway is its own process, and one caller makes a run of calls to it, so that it cannot catch up in a pause. */
async function costOfACall(lab, upstream) {
  const gateways = [];
  let number = 0;
  const caller = async (observe) => {
    const gateway = await lab.gateway({ services: { s: { upstream, observe } } });
    gateways.push(gateway);
    const call = async () => {
      const [key, transaction] = [++number % 500, `order-${number}`];
      const { text } = await post(`${gateway.url}/s`, request(key, { transaction }));
      assert.equal(text, reply(2048, key, undefined, transaction));
    };
    const run = async (calls) => {
      for (let made = 0; made < calls; made++) await call();
    };
    await Promise.all(Array.from({ length: 16 }, () => run(200)));
    return async () => (await timed(() => run(50))) / 50;
  };
  const times = await interleaved(21, { "not observed": await caller(false), observed: await caller(true) });
  row("one caller, a 10 ms provider, a 2 KB reply", times, "ms");
  target("observed", times.observed / times["not observed"], { most: 1.05 });
  for (const gateway of gateways) await gateway.stop();
}

async function manyCalls(lab, upstream) {
  const { url: database, sql } = await lab.database();
  const gateway = await lab.gateway({ database, services: { s: { upstream, observe: true } } });
  const peaks = [0, 0, 0, 0, 0];
  let calls = 0;
  const sampling = setInterval(() => {
    const fifth = Math.min(4, Math.floor((5 * calls) / CALLS));
    peaks[fifth] = Math.max(peaks[fifth], residentMb(gateway));
  }, 250);
  for (let rounds = 0; calls < CALLS && rounds < 1000; rounds++) {
    calls += (await wrk(lab, `${gateway.url}/s`, request("%k", { transaction: "order-%d" }), 5)).count;
    if (rounds % 12 === 11) console.error(`  ... ${figure(calls)} calls, ${figure(residentMb(gateway))} MB`);
  }
  clearInterval(sampling);
  const metrics = await fetch(`${gateway.adminUrl}/metrics`, { headers: { Authorization: `Bearer ${TOKEN}` } });
  const dropped = Number(
    /observations_dropped_total (\d+)/.exec(await metrics.text().then((text) => text.replace(/^#.*/gm, "")))[1],
  );
  await gateway.stop();
  const [{ bytes }] = await sql`select pg_total_relation_size('soapcache_private.observations')::float8 as bytes`;
  console.log(`  the peak in each fifth of ${figure(calls)} calls: ${peaks.map(figure).join(", ")} MB`);
  console.log(`  ${figure(dropped)} calls were not observed; the table takes ${figure(bytes / 2 ** 20)} MB on disk`);
  target("the last fifth, of the second", peaks[4] / peaks[1], { most: 1.1 });

  let printed;
  const ms = await timed(async () => {
    printed = await promisify(execFile)(process.execPath, [CLI, "advise", "--json", "--config", gateway.file]);
  });
  const [advice] = JSON.parse(printed.stdout).operations;
  assert.deepEqual(advice.settings.perCallFields, ["//TransactionId"]);
  const lines = printed.stderr.split("\n").filter((line) => line.startsWith("Read ")).length;
  console.log(
    `  advise: ${figure(advice.sampledCalls)} calls stand for ${figure(advice.calls)}; ${lines} lines of progress`,
  );
  target("advise", ms / 1000, { most: 30, unit: " s" });
}
