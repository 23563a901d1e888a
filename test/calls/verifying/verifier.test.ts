import { describe, expect } from "vitest";
import { shareBounds } from "../../../src/base/statistics.js";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { fault, messageId, operation, result, textIn, track, usernameToken } from "../../support/messages.js";

const checked = (gateway) => gateway.core.calls.verifier.flush();
const counts = (world) => world.rows("verified_hits", "checked::int, outdated::int");

test("a hit does not wait for its check, and a difference replaces the entry in every process", async ({
  world,
  provider,
}) => {
  const [gateway, other] = [await world.gateway({ operation: { verify: 1 } }), await world.gateway()];
  provider.answer(result("old"));
  await gateway.call(track("1"));
  await gateway.settle();
  expect(await other.value(track("1"))).toBe("old");
  for (let hit = 0; hit < 3; hit++) await gateway.call(track("1"));
  await checked(gateway);
  expect([provider.calls, await counts(world)]).toEqual([4, [{ checked: 3, outdated: 0 }]]);

  world.clock.advance(MINUTE);
  provider.answer(result("new"));
  const [held, request] = [provider.holdNextReply(), track("1", { licence: "mine" })];
  expect((await gateway.call(request)).cache).toMatch(/hit; ttl=2[34]\d$/);
  await held.arrived;
  expect(provider.last.text).toBe(request);
  held.release();
  await checked(gateway);
  await expect.poll(() => other.value(track("1"))).toBe("new");
  expect(provider.calls).toBe(5);

  const [row] = await world.rows("verified_hits");
  const { ratio, margin, low, high } = shareBounds(1, 4);
  const bounds = [row.outdated_ratio, row.margin, row.outdated_ratio_low, row.outdated_ratio_high];
  expect(bounds).toEqual([ratio, margin, low, high].map((value) => expect.closeTo(value, 6)));
  expect([low, high]).toEqual([expect.closeTo(0.0456, 3), expect.closeTo(0.6994, 3)]);
  expect(row.example_diff).toMatch(/^- +<Value>old.*\n\+ +<Value>new/m);
  expect((await gateway.api("/api/verified")).json.operations).toMatchObject([
    {
      operation: "GetTrackingInfo",
      checked: 4,
      outdated: 1,
      ratio: 0.25,
      example: { messageKey: "1", diff: row.example_diff },
    },
  ]);
  const { text } = await gateway.api("/metrics");
  expect(text).toMatch(/verified_hits_total\{\S*\} 4\n.*outdated_hit_ratio\{\S*\} 0.25\n.*margin\{\S*\} 0.449/s);
  expect(await gateway.value(track("1"))).toBe("new");

  await gateway.core.cache.invalidations.invalidate([{ service: "tracking", messageKey: "1", erase: true }]);
  expect(await world.rows("verified_hits", "example_diff")).toEqual([{ example_diff: null }]);
});

test("about the given share of hits is checked", async ({ world, provider }) => {
  provider.answer(result("same"));
  const gateway = await world.gateway({ operation: { verify: 0.25 } });
  for (let call = 0; call <= 400; call++) await gateway.call(track("1"));
  await checked(gateway);
  // Six standard deviations to each side.
  expect(Math.abs(provider.calls - 1 - 100)).toBeLessThan(52);
  expect(await counts(world)).toEqual([{ checked: provider.calls - 1, outdated: 0 }]);
});

test("per-call values and volatile fields are no difference, and no example has them or a secret", async ({
  world,
  provider,
}) => {
  let price = 1;
  provider.answer(({ text, number }) => result(`<Txn>${textIn(text, "Txn")}</Txn><At>${number}</At><P>${price}</P>`));
  const settings = { credentials: "partition", perCallFields: "//Txn", volatileFields: "//At", verify: 1 };
  const gateway = await world.gateway({ service: { operations: { Get: { ttl: "5m", ...settings } } } });
  const call = (id) =>
    gateway.call(operation("Get", `<Txn>${id}</Txn>`, { header: usernameToken("ann", "hunter2-9f8e") }));
  for (const id of ["order-100001", "order-100002"]) await call(id);
  await checked(gateway);
  price = 2;
  await call("order-100003");
  await checked(gateway);
  expect(await counts(world)).toEqual([{ checked: 2, outdated: 1 }]);
  expect((await world.rows("verified_hits"))[0].example_diff).not.toContain("order-1");
  await gateway.settle();
  expect(await dump(world)).not.toContain("hunter2");
});

test.for([
  ["a failure decides nothing", { status: 500, body: fault("Server") }, []],
  ["a refusal counts as outdated", { status: 500, body: fault("Client") }, [{ checked: 1, outdated: 1 }]],
])("%s, and the entry stays", async ([, reply, expected], { world, provider }) => {
  const gateway = await world.gateway({ operation: { verify: 1 } });
  await gateway.call(track("1"));
  provider.answer(reply);
  await gateway.call(track("1"));
  await checked(gateway);
  expect([provider.calls, await counts(world)]).toEqual([2, expected]);
  expect(await gateway.value(track("1"))).toBe("1#1");
});

test("an invalidation during a check wins, and the check is not counted", async ({ world, provider }) => {
  const gateway = await world.gateway({ operation: { verify: 1 } });
  await gateway.call(track("1"));
  const held = provider.holdNextReply();
  await gateway.call(track("1"));
  await held.arrived;
  await gateway.invalidate("1");
  held.release();
  await checked(gateway);
  expect([await counts(world), await gateway.value(track("1"))]).toEqual([[], "1#3"]);
});

test.for([
  ["past the throttle", { service: { throttle: { perDay: 1 } } }, {}],
  ["for a caller who wants only the cache", {}, { headers: { "Cache-Control": "only-if-cached" } }],
  ["with a password that is good for one call", {}, { header: usernameToken("ann", "x1", { type: "PasswordDigest" }) }],
])("nothing is checked %s", async ([, settings, { header, headers }], { world, provider }) => {
  const gateway = await world.gateway({ ...settings, operation: { verify: 1, credentials: "shared" } });
  await gateway.call(track("1", { header }));
  expect((await gateway.call(track("1", { header }), { headers })).cache).toContain("hit");
  await checked(gateway);
  expect([provider.calls, await counts(world)]).toEqual([1, []]);
});

test("verify is refused where nothing can be cached", async ({ world }) => {
  const service = { providerRules: false, operations: { Get: { verify: 0.1 } } };
  await expect(world.gateway({ service })).rejects.toThrow("verify has no effect");
});

describe.for([
  ["verifyDerived", { verifyDerived: 1 }, /verifying$/],
  ["verify", { verify: 1 }, /derived$/],
])("a derived reply that differs, under %s", ([, sampling, detail]) => {
  const isOff = (world) => world.logs.join("").includes("the containment rule is off");
  const start = async (world, narrowly) => {
    const books = [10, 20, 45].map((price) => ({ genre: "sf", price }));
    world.provider.answer(({ text }) => {
      const most = Number(textIn(text, "maxPrice"));
      return most === 50 ? bookList(books) : narrowly(books, most);
    });
    const SearchBooks = { ttl: "5m", containment: BOOKS_RULE, credentials: "partition", ...sampling };
    const gateway = await world.gateway({ service: { operations: { SearchBooks } } });
    const ask = async (maxPrice, headers) => {
      const reply = await gateway.call(search({ genre: "sf", maxPrice }, { header: messageId(crypto.randomUUID()) }), {
        headers,
      });
      await checked(gateway);
      return reply;
    };
    return { books, ask };
  };
  const upTo = (books, most) => bookList(books.filter(({ price }) => price <= most));
  const below = (books, most) => bookList(books.filter(({ price }) => price < most));
  const LOGIN = { Authorization: "Bearer abcdef123456" };

  test("leaves the rule on if the data has changed, and renews the broad entry", async ({ world, provider }) => {
    const { books, ask } = await start(world, upTo);
    await ask(50);
    books[0].price = 11;
    expect((await ask(20)).cache).toMatch(detail);
    expect([isOff(world), provider.calls]).toEqual([false, 3]);
    expect(new Set(provider.requests.map(({ text }) => textIn(text, "MessageID"))).size).toBe(3);
    const { text, cache } = await ask(30);
    expect([textIn(text, "price"), isOff(world)]).toEqual(["11", false]);
    expect(cache).toMatch(detail);
  });

  test.for([
    ["other rows", below],
    ["a fault", () => ({ status: 500, body: fault("Client") })],
  ])(
    "switches it off on every gateway if the data has not, and the provider gives %s",
    async ([, narrowly], { world }) => {
      const { ask } = await start(world, narrowly);
      await ask(50);
      await ask(20);
      expect(isOff(world)).toBe(true);
      await expect.poll(() => world.sql`select from soapcache_private.learnt_rules`).toHaveLength(1);
      const later = await start(world, upTo);
      await later.ask(50);
      expect((await later.ask(19)).cache).toContain("fwd=miss; stored");
    },
  );

  test.for([
    ["a wrong rule", below, 0, true],
    ["changing data", upTo, 1, false],
  ])("waits for a caller to fetch a private broad reply again: %s", async ([, narrowly, rise, expected], { world }) => {
    const { books, ask } = await start(world, narrowly);
    for (const round of [1, 2]) {
      expect((await ask(50, LOGIN)).cache).toContain("stored");
      books[0].price += rise;
      await ask(20, LOGIN);
      expect(isOff(world)).toBe(round === 2 && expected);
    }
  });
});
