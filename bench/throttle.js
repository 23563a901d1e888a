import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as delay } from "node:timers/promises";
import { row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";

export const title =
  "Two gateways of two workers and 200 callers, against a provider that refuses what is over its limits";

const LIMITS = { concurrent: 4, perSecond: 10, perDay: 500 };
const CALLERS = 200;

/** It counts any second, not only whole ones, and answers in 50 to 350 ms. */
async function startProvider(lab) {
  const provider = { arrivals: [], refusals: 0, active: 0, mostActive: 0 };
  const server = createServer(async (call, response) => {
    const now = performance.now();
    const { arrivals } = provider;
    const isTooSoon = now - (arrivals.at(-LIMITS.perSecond) ?? Number.NEGATIVE_INFINITY) < 1000;
    if (isTooSoon || provider.active >= LIMITS.concurrent || arrivals.length >= LIMITS.perDay) {
      provider.refusals++;
      console.log(`  refused after ${arrivals.length} calls: ${isTooSoon ? "too soon" : "too many"}`);
      return void response.writeHead(429).end();
    }
    arrivals.push(now);
    provider.mostActive = Math.max(provider.mostActive, ++provider.active);
    call.resume();
    await delay(50 + ((arrivals.length * 7919) % 300));
    provider.active--;
    response.writeHead(200, { "Content-Type": "text/xml" }).end(reply(2048, 1));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  lab.cleanups.push(() => server.close());
  return Object.assign(provider, { url: `http://127.0.0.1:${server.address().port}/` });
}

export async function run(lab) {
  const provider = await startProvider(lab);
  const services = { s: { upstream: provider.url, throttle: LIMITS, operations: { GetTrackingInfo: { ttl: "1h" } } } };
  const settings = { workers: 2, database: (await lab.database()).url, services, logLevel: "error" };
  const gateways = [await lab.gateway(settings), await lab.gateway(settings)];

  // A third of the calls are uncached, and each of the others has a new key.
  const answered = { "gateway 1": 0, "gateway 2": 0 };
  let number = 0;
  const deadline = performance.now() + 120_000;
  const caller = async (at) => {
    while (performance.now() < deadline) {
      const operation = ++number % 3 === 0 ? "Pay" : "GetTrackingInfo";
      const { status, text } = await post(`${gateways[at % 2].url}/s`, request(number, { operation }));
      if (status === 200) answered[`gateway ${1 + (at % 2)}`]++;
      else if (status !== 429) assert.match(text, /was not sent/);
      if (text.includes("throttle.perDay")) return;
    }
  };
  await Promise.all(Array.from({ length: CALLERS }, (_, at) => caller(at)));

  const { arrivals, refusals, mostActive } = provider;
  const rate = (1000 * (arrivals.length - LIMITS.perSecond)) / (arrivals.at(-1) - arrivals[LIMITS.perSecond - 1]);
  row("answered", answered, "calls");
  row("at the provider", { "in all": arrivals.length, "a second": rate, "most at once": mostActive }, "calls");
  target("refusals", refusals, { most: 0, unit: "" });
  target("of the allowed rate", rate / LIMITS.perSecond, { least: 0.9 });
  assert.equal(refusals, 0);
}
