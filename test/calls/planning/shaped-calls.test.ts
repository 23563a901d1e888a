import http from "node:http";
import { expect, onTestFinished, vi } from "vitest";
import { Shape } from "../../../src/calls/planning/shape.js";
import { checkConfig } from "../../../src/config/load.js";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { envelope, messageId, operation, responseCache, result, textIn, track, WSA } from "../../support/messages.js";
import { withSqlFunctions } from "../../support/sql.js";
import { element, get, sequence, wsdlOf } from "../../support/wsdls.js";

// A request that is planned by its shape fares as a parsed one does, with each setting that looks at requests.

const KEYS = Array.from({ length: 12 }, (_, at) => `k${at}-${"x".repeat(at)}`);
const keyIn = ({ text }) => textIn(text, "TrackingNumber");
const sorted = (values) => values.toSorted();
const each = (make) => KEYS.map(make);

/** Most keys in turn on one connection, and the rest at once. */
async function forAll(call) {
  const agent = new http.Agent({ keepAlive: true });
  const answers = [];
  for (const key of KEYS.slice(0, 7)) answers.push(await call(key, { agent }));
  answers.push(...(await Promise.all(KEYS.slice(7).map((key) => call(key, { agent })))));
  agent.destroy();
  return answers;
}

/** The same, where all but the first few must be planned by their shape. */
async function byShape(call) {
  const planFor = vi.spyOn(Shape.prototype, "planFor");
  onTestFinished(() => planFor.mockRestore());
  planFor.mockClear();
  const answers = await forAll(call);
  expect(planFor.mock.results.filter(({ value }) => value).length).toBeGreaterThanOrEqual(KEYS.length - 3);
  return answers;
}

test("each is kept, subscribed to, readdressed, checked and refreshed as itself", async ({ world, provider }) => {
  const gateway = await world.gateway({
    operation: { keepRequest: true, verify: 1, refresh: true },
    service: { subscribe: true, rewriteTo: true },
    manager: { refreshInterval: "20ms" },
  });
  provider.answer((call) => result(keyIn(call)));
  const header = () => `${messageId(`urn:uuid:${crypto.randomUUID()}`)}<To xmlns="${WSA}">${gateway.url}</To>`;
  const ask = (key, options) => gateway.value(track(key, { header: header() }), options);
  const expectRound = async (round) => {
    await expect.poll(() => provider.calls).toBe(round * KEYS.length);
    const sent = provider.requests.slice(-KEYS.length);
    const gist = sent.map((call) => [keyIn(call), textIn(call.text, "messageKey"), textIn(call.text, "To")]);
    expect(sorted(gist)).toEqual(sorted(each((key) => [key, key, provider.url])));
  };

  expect(await byShape(ask)).toEqual(KEYS);
  await expectRound(1);
  await gateway.settle();
  const rows = await world.rows("current_cache", "message_key, request::text");
  expect(sorted(rows.map((row) => [row.message_key, keyIn({ text: row.request })]))).toEqual(
    sorted(each((key) => [key, key])),
  );

  world.clock.advance(1000);
  for (const key of KEYS) {
    expect(await ask(key, {})).toBe(key);
    await gateway.core.calls.verifier.flush();
  }
  await expectRound(2);
  expect(await world.rows("verified_hits", "checked::int, outdated::int")).toEqual([{ checked: 12, outdated: 0 }]);

  await gateway.settle();
  world.clock.advance(4.8 * MINUTE);
  await expectRound(3);
  expect(new Set(provider.requests.map(({ text }) => textIn(text, "MessageID"))).size).toBe(provider.calls);
});

test("a provider's rule takes over from a shape, and its invalidations find their keys", async ({
  world,
  provider,
}) => {
  const gateway = await world.gateway({ service: { operations: {} } });
  const ask = (licence) => (key, options) => gateway.value(track(key, { licence }), options);
  await byShape(ask("a"));
  provider.answer((call) => result(`${keyIn(call)}#${call.number}`, { header: responseCache() }));
  await gateway.call(track("teach"));
  const stored = await byShape(ask("b"));
  expect(await byShape(ask("c"))).toEqual(stored);

  const gone = [KEYS[0], KEYS[5], KEYS[11]];
  for (const key of gone) await gateway.invalidate(key);
  const now = await byShape(ask("d"));
  expect(KEYS.filter((_, at) => now[at] !== stored[at])).toEqual(gone);
});

test("each caller gets their own partition and per-call values, until a reload changes the rule", async ({
  world,
  provider,
}) => {
  const settings = { messageKey: undefined, credentialFields: "//Pin", perCallFields: "//Txn", keepRequest: true };
  const gateway = await world.gateway({ operation: { credentials: "partition", ...settings } });
  provider.answer(({ text }) =>
    result(`${keyIn({ text })} of ${textIn(text, "Pin").slice(0, 3)}`).replace(
      "<Value>",
      `<Txn>${textIn(text, "Txn")}</Txn>$&`,
    ),
  );
  const askAs = (who) => async (key, options) => {
    const id = crypto.randomUUID();
    const content = `<Txn>${id}</Txn><Pin>${who}-9f8e7d</Pin><TrackingNumber>${key}</TrackingNumber>`;
    const { text } = await gateway.call(operation("GetTrackingInfo", content), options);
    expect([textIn(text, "Txn"), textIn(text, "Value")]).toEqual([id, `${key} of ${who}`]);
  };
  for (const who of ["ann", "bob"]) await byShape(askAs(who));
  await Promise.all(["ann", "bob"].map((who) => forAll(askAs(who))));
  expect(provider.calls).toBe(2 * KEYS.length);
  await gateway.settle();
  expect(await dump(world)).not.toContain("9f8e7d");

  await gateway.reload(checkConfig(world.config({ operation: settings }), world.dir, () => "test"));
  for (let round = 0; round < 2; round++) await forAll(askAs("ann"));
  expect(provider.calls).toBe(4 * KEYS.length);
});

test("calls from SQL are keyed by their own arguments", async ({ world, provider }) => {
  const wsdl = world.write("a.wsdl", wsdlOf({ schema: get(sequence(element("a"))) }));
  const operations = { Get: { ttl: "5m", messageKey: "//a" } };
  const { gateway, invoke } = await withSqlFunctions(world, { service: { wsdl, operations } });
  provider.answer(({ text }) => envelope(`<Get xmlns="urn:t"><a>${textIn(text, "a")}</a></Get>`));
  for (const send of [byShape, forAll]) expect(await send((a) => invoke("Get", { a }))).toEqual(each((a) => ({ a })));
  expect(provider.calls).toBe(KEYS.length);
  await gateway.settle();
  expect(sorted((await world.rows("current_cache")).map((row) => row.message_key))).toEqual(sorted(KEYS));
});
