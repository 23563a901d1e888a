import { expect } from "vitest";
import { seeded } from "../../../bench/support/random.js";
import { advise } from "../../../src/advice/advisor.js";
import { Path } from "../../../src/calls/observing/paths.js";
import { QuestionCounts, Sampler } from "../../../src/calls/observing/sampler.js";
import { BOUNDS, ObservationTable, packFields } from "../../../src/storage/database/observations.js";
import { dump } from "../../support/dump.js";
import { HOUR, test } from "../../support/fixtures.js";
import { fault, operation, result, textIn, track } from "../../support/messages.js";
import { answerRates, RATE_SETTINGS, rate, sendRates } from "../../support/observing.js";

const observed = async ({ sql }) =>
  Object.fromEntries(await sql`select operation, calls from soapcache_private.observed_operations`.values());

test("calls go out as they came, no value is kept, and the advice gives hits", async ({ world, provider }) => {
  answerRates(world);
  const gateway = await world.gateway({ service: { observe: true } });
  await sendRates(world, gateway);
  const request = rate(3, "order-778899");
  expect((await gateway.call(request)).cache).toBe("soapcache; fwd=bypass; detail=no-ttl");
  expect([provider.calls, provider.last.text]).toEqual([901, request]);

  const { operations } = (await gateway.api("/api/advice")).json;
  expect(operations).toMatchObject([
    {
      operation: "GetRate",
      verdict: "cache",
      settings: RATE_SETTINGS,
      yaml: expect.stringMatching(/^GetRate:\n {2}ttl/),
    },
    { operation: "Poke", verdict: "do-not-cache", settings: {}, yaml: null },
  ]);
  await gateway.settle();
  expect(await dump(world)).toContain("request/Envelope/Body/GetRate/Item");
  expect(await dump(world)).not.toMatch(/article-|price-of|hunter2|778899/);
  expect((await gateway.api("/metrics")).text).toMatch(/soapcache_observed_calls_total 90[01]\n/);
  expect(await gateway.api("/api/advice?maxWrong=5")).toMatchObject({
    status: 400,
    text: expect.stringContaining("5%"),
  });

  const advised = await world.gateway({ service: { operations: { GetRate: operations[0].settings } } });
  await advised.call(rate(3));
  const hit = await advised.call(rate(3, "order-112233"));
  expect([provider.calls, textIn(hit.text, "Txn"), textIn(hit.text, "Value")]).toEqual([
    902,
    "order-112233",
    "price-of-article-3",
  ]);
});

test("only calls with no ttl are observed, and only of operations that the provider knows", async ({
  world,
  provider,
}) => {
  provider.answer(({ text }) => (text.includes("MadeUp") ? { status: 500, body: fault("Client") } : result("1")));
  const operations = { GetTrackingInfo: { ttl: "5m" }, Never: { ttl: 0 }, Pay: { writes: "orders" } };
  const [on, off] = [await world.gateway({ service: { observe: true, operations } }), await world.gateway()];
  for (const name of ["Never", "Pay", "MadeUp", "Seen"]) await on.call(operation(name));
  for (const body of [track("1"), "not XML"]) await on.call(body);
  await off.call(operation("Unseen"));
  await Promise.all([on.stop(), off.stop()]);
  expect(await observed(world)).toEqual({ Seen: 1 });
});

test("names that are data are not kept, and names cannot fill the table", async ({ world, provider }) => {
  provider.answer(({ number }) => {
    const names = Array.from({ length: 600 }, (_, at) => `<f${number}x${at}>1</f${number}x${at}>`);
    return result(`<card4111111111111111>1</card4111111111111111>${names.join("")}`);
  });
  const gateway = await world.gateway({ service: { observe: true } });
  for (let call = 0; call < 4; call++) await gateway.call(operation("Wide"));
  await gateway.core.calls.observer.flush();
  const [{ paths }] = await world.sql`select paths from soapcache_private.observed_operations`;
  expect(Object.keys(paths).length).toBeLessThan(1020);
  expect(JSON.stringify(paths)).not.toContain("card");
  expect((await gateway.api("/api/advice")).json.operations).toMatchObject([{ verdict: "too-few-calls", calls: 4 }]);
});

test("with the database away, calls are answered and what is not observed is counted", async ({ world }) => {
  const link = await world.link();
  const gateway = await world.gateway({ database: link.url, service: { observe: true } });
  await link.cut();
  expect((await gateway.call(operation("Seen"))).status).toBe(200);
  await gateway.core.calls.observer.flush();
  expect(gateway.core.calls.observer.status.dropped).toBe(1);
  expect(world.logs.join("")).toContain("saving observations is failing");
});

/** Calls that each have a new id, a time, and one of these questions. */
function ranked(questions) {
  const random = seeded(3);
  const sampler = new Sampler(1, new QuestionCounts(), random);
  const { request } = Path.roots();
  const field = (name, digest) => [request.to(name), { path: request.to(name).number, digest, traits: 0 }];
  return questions.map((question, at) => {
    const fields = new Map([field("Txn", at + 1), field("Second", 1 + (at >> 6)), field("Item", question + 1)]);
    return { question, at, rank: sampler.rankOf(fields), fields: packFields([...fields.values()]) };
  });
}

test("a sample has whole questions, though each call has a new id, and a part of the most asked", () => {
  const random = seeded(5);
  const calls = ranked(Array.from({ length: 60_000 }, () => (random() < 0.5 ? 0 : 1 + random.below(2000)))).slice(8000);
  const kept = calls.filter(({ rank }) => rank < 0.25);
  const rare = new Set(kept.map(({ question }) => question).filter((question) => question > 0));
  expect(rare.size / 2000).toBeCloseTo(0.25, 1);
  expect(calls.filter(({ question, rank }) => rare.has(question) && rank >= 0.25)).toEqual([]);
  expect(kept.filter(({ question }) => question === 0).length / calls.length).toBeCloseTo(0.125, 1);
});

test("the table keeps within its bounds, still counts all calls, and forgets old ones", async ({ world }) => {
  const random = seeded(9);
  const table = new ObservationTable(world.sql, { ...BOUNDS, calls: 3000, allBytes: 600_000 });
  const now = Date.now();
  const fill = async (id, count) => {
    let share = 1;
    const calls = ranked(Array.from({ length: count }, () => random.below(400)));
    for (let from = 0; from < count; from += 1000) {
      const some = calls
        .slice(from, from + 1000)
        .map((call) => ({ ...call, at: now - call.at, ms: 1, outcome: 0, share }));
      share = await table.add({ id, service: "s", operation: `Op${id}`, upstream: null, paths: {}, calls: some });
    }
    return share;
  };
  expect(await fill(1, 16_000)).toBeLessThanOrEqual(0.25);
  expect((await observed(world)).Op1).toBeLessThanOrEqual(3000);
  const config = { secret: "0123456789abcdef", services: {} };
  const [{ calls, sampledCalls }] = (await advise(table, { config, maxWrong: 0.01, now })).operations;
  expect([sampledCalls, Math.abs(calls / 16_000 - 1) < 0.3]).toEqual([(await observed(world)).Op1, true]);

  for (const id of [2, 3]) await fill(id, 2500);
  const [{ counted, held }] = await world.sql`
    select (select sum(bytes)::int from soapcache_private.observed_operations) as counted,
           (select sum(length(fields) + 100)::int from soapcache_private.observations) as held`;
  expect([counted, held <= 600_000]).toEqual([held, true]);

  world.clock.advance(7 * 24 * HOUR + 1000);
  await world.gateway();
  await expect.poll(() => observed(world)).toEqual({});
  expect(await world.sql`select from soapcache_private.observations`).toHaveLength(0);
});
