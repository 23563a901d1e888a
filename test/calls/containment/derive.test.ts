import { describe, expect } from "vitest";
import { writeContainment } from "../../../src/calls/containment/provider-rule.js";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { freePort } from "../../support/http.js";
import { messageId, operation, responseCache, SIGNATURE, WSA } from "../../support/messages.js";

const BOOKS = [
  { id: 1, genre: "sf", price: "10.50" },
  { id: 2, genre: "sf", price: "45" },
  { id: 3, genre: "sf", price: "20.000000000000000001" },
  { id: 4, genre: "sf", price: "2e1" },
];
const CHEAP = [BOOKS[0], BOOKS[3]];
const [BROAD, NARROW] = [search({ genre: "sf", maxPrice: 50 }), search({ genre: "sf", maxPrice: 20 })];

function settings(rule, more, top) {
  const SearchBooks = { ttl: "5m", containment: { ...BOOKS_RULE, ...rule }, ...more };
  return { service: { operations: { SearchBooks } }, ...top };
}

async function afterBroad(world, { rule, more, reply = bookList(BOOKS), broad = BROAD, top } = {}) {
  world.provider.answer(reply);
  const gateway = await world.gateway(settings(rule, more, top));
  await gateway.call(broad);
  return gateway;
}

test("a narrower query is cut from the broader reply, with its age, and is not stored", async ({ world, provider }) => {
  const gateway = await afterBroad(world);
  world.clock.advance(MINUTE);
  const { text, cache, headers } = await gateway.call(NARROW);
  expect([text, headers.age, provider.calls]).toEqual([bookList(CHEAP), "60", 1]);
  expect(cache).toMatch(/^soapcache; hit; ttl=\d+; detail=derived$/);
  await gateway.settle();
  expect(await world.rows("current_cache", "hits::int")).toEqual([{ hits: 1 }]);
});

test("counts, the SOAP array length, the encoding and RelatesTo are right", async ({ world }) => {
  const reply = (books, id) =>
    Buffer.from(
      `\ufeff${bookList(books, {
        header: `<a:RelatesTo xmlns:a="${WSA}">${id}</a:RelatesTo>`,
        before: `<b:total>${books.length}</b:total><b:next/>é`,
        attributes: ` xmlns:e="http://schemas.xmlsoap.org/soap/encoding/" n='${books.length}' e:arrayType="b:Book[${books.length}]"`,
      })}`,
      "utf16le",
    );
  const ask = (maxPrice, id) => search({ maxPrice }, { header: messageId(id) });
  const rule = { count: "//books/@n", total: "//total/text()", nextPage: "//next" };
  const gateway = await afterBroad(world, { rule, reply: reply(BOOKS, "1"), broad: ask(50, "1") });
  expect((await gateway.call(ask(20, "two"))).bytes).toEqual(reply(CHEAP, "two"));
  expect((await gateway.call(ask(1, "3"))).bytes).toEqual(reply([], "3"));
});

test.for([
  ["the limit was reached", { rule: { limit: 4 } }],
  [
    "the request's own limit was reached",
    { rule: { limit: [100, "//max"] }, broad: search({ max: 4 }) },
    search({ max: 4, maxPrice: 20 }),
  ],
  [
    "a later page was asked for",
    { rule: { page: { param: "//page", first: 1 } }, broad: search({ page: 2 }) },
    search({ page: 2, maxPrice: 20 }),
  ],
  [
    "the total is above the rows",
    { rule: { total: "//total" }, reply: bookList(BOOKS, { before: "<total>9</total>" }) },
  ],
  ["there is a next page", { rule: { nextPage: "//next" }, reply: bookList(BOOKS, { before: "<next>abc</next>" }) }],
  ["the reply is signed", { reply: bookList(BOOKS, { header: SIGNATURE }) }],
  ["the reply has a multiRef", { reply: bookList(BOOKS, { before: '<a href="#1"/>' }) }],
  ["a row lacks the field", { reply: bookList([...BOOKS, { genre: "sf" }]) }],
  ["a row's value does not parse", { reply: bookList([{ genre: "sf", price: "10,5" }]) }],
  ["a row fails its own query", { reply: bookList([{ genre: "SF", price: 1 }]) }],
  ["the rule's rows are not the reply's", { rule: { rows: "//Book" } }],
  ["an empty result is the provider's to give", { rule: { empty: "live" } }, search({ genre: "sf", maxPrice: 1 })],
  ["a parameter does not parse", {}, search({ genre: "sf", maxPrice: "cheap" })],
  ["a parameter has a unit", {}, operation("SearchBooks", '<genre>sf</genre><maxPrice in="EUR">20</maxPrice>')],
  ["a parameter is blank", { broad: search({ genre: "" }) }],
  ["the query is broader", {}, search({ genre: "sf", maxPrice: "50.00000000000000000001" })],
  ["the query has one more genre", {}, search({ genre: ["sf", "art"], maxPrice: 20 })],
  ["another parameter differs", {}, search({ genre: "sf", maxPrice: 20, sort: "price" })],
  ["a header differs", {}, search({ genre: "sf", maxPrice: 20 }, { header: "<shop>2</shop>" })],
])("the call goes live when %s", async ([, options, narrow = NARROW], { world, provider }) => {
  await (await afterBroad(world, options)).call(narrow);
  expect(provider.calls).toBe(2);
});

test("one user's reply answers no other's query", async ({ world }) => {
  const gateway = await afterBroad(world, { more: { credentials: "partition" }, broad: search({ genre: "art" }) });
  const as = async (user, request) => (await gateway.call(request, { headers: { Cookie: `u=${user}` } })).cache;
  await as("a", BROAD);
  expect([await as("a", NARROW), await as("b", NARROW)]).toEqual([
    expect.stringContaining("derived"),
    expect.stringContaining("miss"),
  ]);
});

test("named fields are cut out, if the source holds them and those to filter on", async ({ world, provider }) => {
  const rule = { fields: { param: "//want", separator: ",", always: "id" } };
  const gateway = await afterBroad(world, {
    rule,
    reply: bookList(BOOKS.map(({ id, price }) => ({ id, price }))),
    broad: search({ want: "price" }),
  });
  expect((await gateway.call(search({ want: "price", maxPrice: 11 }))).text).toBe(
    bookList([{ id: 1, price: "10.50" }]),
  );
  provider.answer(bookList(BOOKS));
  for (const request of [{ want: "price", genre: "sf" }, { want: "genre,price", maxPrice: 50 }, {}])
    await gateway.call(search(request));
  expect((await gateway.call(search({ want: "genre", maxPrice: 11 }))).text).toBe(bookList([{ id: 1, genre: "sf" }]));
  expect(provider.calls).toBe(4);
});

test("invalidating the narrower key stops it being derived from older data", async ({ world, provider }) => {
  const gateway = await afterBroad(world, { more: { messageKey: "//maxPrice" } });
  await gateway.settle();
  await gateway.invalidate("20", "http://fedex.com/SearchBooks");
  await gateway.call(NARROW);
  expect(provider.calls).toBe(2);
  await gateway.invalidate("20", "http://fedex.com/SearchBooks");
  await gateway.settle();
  await expect.poll(() => world.sql`select from soapcache_private.listings`).toHaveLength(0);
});

test("a stale source serves the stale head", async ({ world, provider }) => {
  const gateway = await afterBroad(world);
  world.clock.advance(10 * MINUTE);
  await provider.stop();
  expect(await gateway.call(NARROW)).toMatchObject({
    text: bookList(CHEAP),
    cache: expect.stringContaining("derived-stale-provider-unreachable"),
  });
});

test("another gateway derives from the table, and so does SQL", async ({ world, provider }) => {
  const other = await world.gateway(settings({}, {}, { bridge: { listen: `127.0.0.1:${await freePort()}` } }));
  await (await afterBroad(world)).settle();
  expect((await other.call(NARROW)).text).toBe(bookList(CHEAP));
  world.write(
    "soapcache.yaml",
    JSON.stringify(
      world.config(settings({}, {}, { bridge: { listen: other.core.services.config.bridge.listen.port } })),
    ),
  );
  await world.cli("sql", "install");
  const [{ reply }] =
    await world.sql`select soapcache.call('tracking', ${search({ genre: "sf", maxPrice: 11 })}::text::xml)::text as reply`;
  expect([reply, provider.calls]).toEqual([bookList([BOOKS[0]]), 1]);
});

test("the provider can send the rule", async ({ world, provider }) => {
  const written = writeContainment(BOOKS_RULE);
  const terse =
    '<containment xmlns:k="urn:books" rows="//k:book"><filter param="//maxPrice" field="price" op="le" type="number"/></containment>';
  const gateway = await world.gateway({ service: { operations: {} } });
  for (const [shop, more] of [written, terse, "<containment><rows>//</rows></containment>"].entries()) {
    provider.answer(bookList(BOOKS, { header: responseCache({ messageKey: "", more }) }));
    await gateway.call(search({ shop, maxPrice: 50 }));
    const { text } = await gateway.call(search({ shop, maxPrice: 20 }));
    expect(text.match(/<b:book>/g)).toHaveLength(shop < 2 ? 2 : 4);
  }
  expect(world.logs.join("")).toContain("the provider's containment rule cannot be used");
});

describe("verifyDerived", () => {
  test("leaves a right rule on, and a failing provider decides nothing", async ({ world, provider }) => {
    const gateway = await afterBroad(world, { more: { verifyDerived: 1 } });
    provider.answer(bookList(CHEAP).replaceAll("\n", ""));
    expect((await gateway.call(NARROW)).cache).toContain("verifying");
    await provider.stop();
    expect((await gateway.call(search({ genre: "sf", maxPrice: 30 }))).cache).toMatch(/detail=derived$/);
  });
});

test("explain shows the predicates, and check names the bad part of a rule", async ({ world }) => {
  world.writeConfig(settings());
  const explain = async (request) => (await world.cli("explain", "tracking", world.write("r.xml", request))).stdout;
  expect(await explain(search({ genre: ["sf", "art"], maxPrice: 20 }))).toContain(
    'genre eq "sf" OR genre eq "art"; AND price le 20',
  );
  expect(await explain(search({ maxPrice: "x" }))).toContain("//maxPrice is not a number");

  const filter = (more) => ({ filters: [BOOKS_RULE.filters[0], { ...BOOKS_RULE.filters[1], ...more }] });
  for (const [rule, message] of [
    [{ rows: "//book[" }, "containment.rows cannot be used"],
    [{ rows: "count(//book)" }, "must select nodes"],
    [{ limit: 0 }, "containment.limit"],
    [filter({ op: "like" }), "filters.1.op must be one of"],
    [filter({ op: "prefix" }), "filters.1.op prefix needs type: string"],
    [filter({ field: "//price" }), "filters.1.field cannot be used"],
  ]) {
    await expect(world.gateway(settings(rule))).rejects.toThrow(message);
  }
  world.writeConfig(settings(filter({ type: "int" })));
  expect(await world.cli("check")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/yaml:\d+: .*filters.1.type must be one of/),
  });
});
