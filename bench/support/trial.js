// Advice from one simulated day, applied to the next. The first day's XML goes through the gateway's own planner,
// observer and advisor. The second goes through a plain model of a cache, which knows the right answers.

import { trafficOf } from "../../dist/advice/traffic.js";
import { adviseOn } from "../../dist/advice/verdict.js";
import { valueDigest } from "../../dist/calls/observing/fields.js";
import { QuestionCounts } from "../../dist/calls/observing/sampler.js";
import { Watched } from "../../dist/calls/observing/watched.js";
import { planCall } from "../../dist/calls/planning/planner.js";
import { readRequest } from "../../dist/calls/request.js";
import { offlineService } from "../../dist/cli/offline.js";
import { checkConfig } from "../../dist/config/load.js";
import { nameOf } from "../../dist/formats/xml/leaves.js";
import { callsOf, DAY, START } from "./population.js";

export const MAX_WRONG = 0.01;
const KEY = "a key for the digests";
const REPLY_HEADERS = ["Content-Type", "text/xml; charset=utf-8"];

function serviceWith(operations) {
  const given = { secret: KEY, services: { sim: { upstream: "http://127.0.0.1:1/", operations } } };
  return offlineService(
    checkConfig(given, ".", () => "advice"),
    "sim",
  );
}

function asSent({ headers, text }) {
  return { path: "", headers, body: Buffer.from(text) };
}

/** `calls` are those of `callsOf`, or like them. Gives what the database would be given. */
export async function observe(operation, calls) {
  const service = serviceWith({});
  const watched = new Watched({ service: "sim", operation }, KEY, new QuestionCounts());
  for (const call of calls) {
    const request = asSent(call.request());
    const given = call.reply();
    const { status = 200, headers = [], text } = typeof given === "string" ? { text: given } : given;
    const reply = { status, headers: [...REPLY_HEADERS, ...headers], body: Buffer.from(text) };
    await watched.observe({ plan: await planCall(service, request), request, reply, at: call.at, ms: 40 });
  }
  return watched.take();
}

export async function adviceOn({ service, operation, calls, paths }, maxWrong = MAX_WRONG) {
  const terms = { maxWrong, digestOf: (value) => valueDigest(KEY, value) };
  return await adviseOn({ service, operation }, await trafficOf(calls, paths), terms);
}

export function daysOf(provider) {
  const calls = [...callsOf(provider)];
  return [calls.filter(({ at }) => at < START + DAY), calls.filter(({ at }) => at >= START + DAY)];
}

/** The hits and the wrong hits that the advice gets on that day, and the hits of the best settings in hindsight. */
export async function applied(provider, advice, day) {
  const best = provider.kind === "read" ? bestOn(day) : 0;
  if (advice.verdict !== "cache") return { hits: 0, wrong: 0, best };

  // The gateway's own config and XPath say what the settings mean.
  const service = serviceWith({ [provider.operation]: advice.settings });
  const leftOut = new Set();
  const kinds = new Map(day.map((call) => [!!call.fields.Service, call]));
  let plan;
  for (const call of kinds.values()) {
    const request = asSent(call.request());
    plan = await planCall(service, request);
    if (!plan.cached) return { hits: 0, wrong: 0, best };
    const message = await readRequest(request, service.limits);
    for (const node of plan.rule.perCall.flatMap((rule) => rule.inRequest(message))) leftOut.add(nameOf(node));
  }
  const failure = day.find(({ failed }) => failed);
  const error = failure && (await readRequest({ headers: [], body: Buffer.from(failure.reply()) }, service.limits));
  const storesErrors = !error || !plan.rule.replies.some(({ when }) => when.holds(error.document));
  const keyOf = ({ fields }) => JSON.stringify(Object.entries(fields).filter(([name]) => !leftOut.has(name)));
  return { ...cache(day, day.map(keyOf), plan.rule.ttl, storesErrors), best };
}

function bestOn(day) {
  const keys = day.map(({ question }) => question);
  let best = 0;
  for (let ttl = 1000; ttl < 1.3 * DAY; ttl *= 1.3) {
    const { hits, wrong } = cache(day, keys, ttl, false);
    if (wrong <= MAX_WRONG * hits) best = Math.max(best, hits);
  }
  return best;
}

function cache(day, keys, ttl, storesErrors) {
  const entries = new Map();
  let [hits, wrong] = [0, 0];
  for (const [index, call] of day.entries()) {
    const entry = entries.get(keys[index]);
    if (entry && call.at < entry.at + ttl) {
      hits++;
      if (entry.failed || entry.question !== call.question || entry.version !== call.version) wrong++;
    } else if (!call.failed || storesErrors) entries.set(keys[index], call);
  }
  return { hits, wrong };
}

/** `results` have the provider, its advice and what `applied` gave. */
export function summaryOf(results) {
  const sum = (some, name) => some.reduce((total, one) => total + one[name], 0);
  const advised = results.filter(({ advice }) => advice.verdict === "cache");
  return {
    providers: results.length,
    unsafe: results.filter(({ provider }) => provider.kind === "write" || provider.kind === "counter").length,
    advised: advised.length,
    unsafeAdvised: advised.filter(({ provider }) => provider.kind !== "read").length,
    withinShare: advised.filter(({ hits, wrong }) => wrong <= MAX_WRONG * hits).length / advised.length,
    wrongRatio: sum(advised, "wrong") / sum(advised, "hits"),
    ofBest:
      sum(
        results.filter(({ provider }) => provider.kind === "read"),
        "hits",
      ) / sum(results, "best"),
  };
}
