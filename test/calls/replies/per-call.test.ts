import { gunzipSync, gzipSync } from "node:zlib";
import fc from "fast-check";
import iconv from "iconv-lite";
import { describe, expect } from "vitest";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { merged } from "../../support/merging.js";
import { envelope, messageId, operation, result, textIn, track, WSA } from "../../support/messages.js";
import { include, mtom } from "../../support/multipart.js";
import { planner } from "../../support/plans.js";

const get = (content, header) =>
  operation("GetTrackingInfo", `<TrackingNumber>7</TrackingNumber>${content}`, { header });
const tag = (name, value) => `<${name}>${value}</${name}>`;
const IDS = ["0f8fad5b-d9cb-469f-a165-70867728950e", "7c9e6679-7425-40de-944b-e07fc1f90ae7"];
const WHOLE = { messageKey: undefined };

/** Calls with each id in turn, holds each answer to the provider's own, and says which were hits. */
async function hitsOf(gateway, provider, ids, request, reply) {
  const hits = [];
  for (const id of ids) {
    provider.answer(reply(id));
    const answer = await gateway.call(request(id));
    expect(answer.text).toBe(reply(id));
    hits.push(answer.cache.includes("hit"));
  }
  return hits;
}

describe("each caller gets their own value, and nothing else changes", () => {
  const inHeader = (id) => get("", tag("id", id));
  const withData = (id) => result(`${tag("id", 1)}${tag("qty", 1)}`, { header: tag("id", id) });

  test.for([
    ["ignoreSoapHeaders", { ignoreSoapHeaders: "id" }, inHeader, withData],
    ["a path into the Header", { perCallFields: "//Header/id" }, inHeader, withData],
    ["a name anywhere", { perCallFields: "//id" }, inHeader, withData],
    [
      "a Body field",
      { perCallFields: "//GetTrackingInfo/TransactionId" },
      (id) => get(tag("TransactionId", id)),
      (id) => result(tag("TransactionId", id) + tag("qty", 1)),
    ],
    [
      "another name",
      { perCallFields: { request: "//Ref", reply: "//@yours" } },
      (id) => get(tag("Ref", id)),
      (id) => result(`<a yours='${id}'/>${tag("Ref2", 1)}`),
    ],
    [
      "an element with children",
      { perCallFields: "//Trace" },
      (id) => get(`<Trace at="${id}0">${tag("Hop", id)}</Trace>`),
      (id) => result(`<Back at="${id}0">${tag("Hop", ` ${id}\n`)}</Back>`),
    ],
    [
      "CDATA, and data with the same text",
      { perCallFields: "//Txn" },
      (id) => get(tag("Txn", `order-00${id}`)),
      (id) => result(tag("Txn", `<![CDATA[order-00${id}]]>`) + tag("Note", "order-001")),
    ],
    [
      "an id that the Header has, and the reply's Header and Body",
      { perCallFields: "/Envelope/Header/Txn" },
      (id) => get("", tag("Txn", `T-100${id}`)),
      (id) => result(`<Info Txn="T-100${id}"/>`, { header: tag("Txn", `T-100${id}`) }),
    ],
    [
      "a MessageID that comes back as it is",
      {},
      (id) => get("", messageId(id)),
      (id) => result("x", { header: messageId(id) }),
    ],
    [
      "one id in each of a batch's items",
      { perCallFields: "//Txn" },
      (id) => get(tag("Txn", `batch-${id}`).repeat(1500)),
      (id) => result(tag("Txn", `batch-${id}`).repeat(1500)),
    ],
    [
      "one id in two fields, and in both of the reply's parts",
      { perCallFields: ["//Txn", "//Trace"] },
      (id) => get(tag("Txn", `T-100${id}`) + tag("Trace", `T-100${id}`), tag("Txn", `T-100${id}`)),
      (id) => result(tag("Txn", `T-100${id}`) + tag("Trace", `T-100${id}`), { header: tag("Txn", `T-100${id}`) }),
    ],
    [
      "a block's id in an element that has an attribute",
      { perCallFields: { request: "//Ctx", reply: "//YourRef" } },
      (id) => get(tag("Ctx", tag("Txn", `T-100${id}`))),
      (id) => result(`<YourRef type="client">T-100${id}</YourRef>`),
    ],
    [
      "a named place, and the same name",
      { perCallFields: { request: "//Ref", reply: "//YourRef" } },
      (id) => get(tag("Ref", `T-100${id}`)),
      (id) => result(tag("YourRef", `T-100${id}`) + tag("Ref", `T-100${id}`)),
    ],
    [
      "the items of a list",
      { perCallFields: "//LineRef" },
      (id) => get(tag("LineRef", `a${id}`) + tag("LineRef", `b${id}`)),
      (id) => result(tag("LineRef", `b${id}`) + tag("LineRef", `a${id}`)),
    ],
  ])("with %s", async ([, service, request, reply], { world, provider }) => {
    for (const key of [WHOLE, {}]) {
      const gateway = await world.gateway({ service, operation: key });
      expect(await hitsOf(gateway, provider, [1, 2, 333], request, reply)).toEqual([false, true, true]);
      await gateway.stop();
    }
  });

  test("in a derived reply, where the value stands behind the rows", async ({ world, provider }) => {
    const settings = {
      ttl: "5m",
      containment: BOOKS_RULE,
      perCallFields: "//Txn",
      volatileFields: "//At",
      verifyDerived: 0,
    };
    const gateway = await world.gateway({ service: { operations: { SearchBooks: settings } } });
    const books = [
      { genre: "é", price: 5 },
      { genre: "sf", price: 5 },
    ];
    const reply = (rows, id) => bookList(rows).replace("</b:Found>", `${tag("Txn", id)}</b:Found>`);
    provider.answer(reply(books, "first"));
    await gateway.call(search({ Txn: "first" }));
    expect(await gateway.call(search({ Txn: "second", genre: "sf" }))).toMatchObject({
      text: reply(books.slice(1), "second"),
      cache: expect.stringContaining("derived"),
    });
  });
});

describe("where a repeat is in doubt, only the same value hits", () => {
  test.for([
    [
      "data has the same name and value",
      "//Header/id",
      (id) => get("", tag("id", id)),
      () => result(tag("id", 1)),
      [1, 1, 2, 3],
    ],
    [
      "a list has the value among others",
      "//Txn",
      (id) => get(tag("Txn", id)),
      () => result(tag("Txn", 1) + tag("Txn", 9)),
      [1, 1, 2, 3],
    ],
    [
      "a member has the name of the user in an ignored block",
      "//Audit",
      (user) => get("", tag("Audit", tag("userName", user))),
      () => result(tag("userName", "alice")),
      ["alice", "alice", "bob", "carol"],
    ],
    [
      "a scan has the date of the call",
      "/Envelope/Header/Date",
      (day) => get("", tag("Date", day)),
      () => result(tag("Date", "2031-05-05")),
      ["2031-05-05", "2031-05-05", "2031-05-06", "2031-05-07"],
    ],
    [
      "a row has the number of the call",
      "//SeqNo",
      (id) => get(tag("SeqNo", id)),
      () => result(tag("Row", tag("SeqNo", 1)).repeat(2)),
      [1, 1, 2, 3],
    ],
    [
      "the call's id is that of the record",
      "/Envelope/Header/id",
      (id) => get(tag("id", IDS[0]), tag("id", id)),
      (id) => result(tag("id", IDS[0]), { header: tag("id", id) }),
      [IDS[0], IDS[0], IDS[1], "third"],
    ],
  ])(
    "if %s, until a call shows that it was chance",
    async ([, perCallFields, request, reply, ids], { world, provider }) => {
      const gateway = await world.gateway({ service: { perCallFields } });
      expect(await hitsOf(gateway, provider, ids, request, reply)).toEqual([false, true, false, true]);
    },
  );

  test.for([
    ["in upper case", (id) => tag("Txn", id.toUpperCase())],
    ["inside a longer text", (id) => tag("Txn", `re:${id}`)],
    ["behind an href", (id) => `<Txn href="#a"/><multiRef id="a">${id}</multiRef>`],
    ["cut short", (id) => tag("Txn", id.slice(0, 6))],
    ["in a message", (id) => tag("Txn", id) + tag("Message", `Request ${id} is done`)],
    ["in quoted XML", (id) => `&lt;Txn&gt;${id}&lt;/Txn&gt;`],
    ["in any other form where the config expects it", (id) => tag("Yours", btoa(id)), "//Yours"],
  ])("if it comes back %s", async ([, content, reply], { world, provider }) => {
    const gateway = await world.gateway({ service: { perCallFields: { request: "//Txn", reply } } });
    expect(
      await hitsOf(
        gateway,
        provider,
        [IDS[0], IDS[0], IDS[1]],
        (id) => get(tag("Txn", id)),
        (id) => result(content(id)),
      ),
    ).toEqual([false, true, false]);
    expect(world.logs.filter((line) => line.includes("cannot be mended"))).toHaveLength(1);
  });

  test("if a plain id stands in a sentence", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { perCallFields: "//Txn" } });
    const reply = (id) => result(tag("Txn", id) + tag("Message", `Request ${id} is done`));
    expect(await hitsOf(gateway, provider, ["T-1001", "T-1002"], (id) => get(tag("Txn", id)), reply)).toEqual([
      false,
      false,
    ]);
  });

  test("if a MessageID comes back in the Body, or a Content-ID does", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: WHOLE });
    const asked = [IDS[0], IDS[0], IDS[1]];
    const request = (id) => get("", messageId(`urn:uuid:${id}`));
    expect(await hitsOf(gateway, provider, asked, request, (id) => result(id))).toEqual([false, true, false]);

    provider.answer(({ text }) => result(/cid:[^"]*/.exec(text)[0]));
    for (const { body, headers } of [1, 2].map(() => mtom((url) => get(include(url)), ["scan"])))
      expect(body.toString()).toContain(await gateway.value(body, { headers }));
  });

  test("if two fields had one value", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { perCallFields: "//Txn" } });
    const ids = [
      ["aaa", "aaa"],
      ["bbb", "bbb"],
      ["ccc", "ddd"],
      ["eee", "fff"],
    ];
    expect(
      await hitsOf(
        gateway,
        provider,
        ids,
        (pair) => get(pair.map((id) => tag("Txn", id)).join("")),
        (pair) => result(tag("Txn", pair[1])),
      ),
    ).toEqual([false, true, false, true]);
  });

  test("if one caller sends an ignored block and the other none", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { ignoreSoapHeaders: "Trace" } });
    const block = (id) => id && tag("Trace", id);
    expect(
      await hitsOf(
        gateway,
        provider,
        ["", "a", "b", ""],
        (id) => get("", block(id)),
        (id) => result("x", { header: block(id) }),
      ),
    ).toEqual([false, false, true, false]);
  });
});

test("a field that only a messageKey leaves out is not rewritten, and the log says so once", async ({
  gateway,
  provider,
  world,
}) => {
  provider.answer(({ text }) => result(tag("LicenseKey", textIn(text, "LicenseKey"))));
  for (const number of [1, 2]) await gateway.call(track(number, { licence: "first" }));
  expect(textIn((await gateway.call(track(1, { licence: "second" }))).text, "LicenseKey")).toBe("first");
  expect(
    world.logs.filter((line) => line.includes("messageKey leaves out")).map((line) => JSON.parse(line).field),
  ).toEqual(["LicenseKey"]);
});

test("volatile fields and repeated values make no version and no mismatch", async ({ world, provider }) => {
  const settings = { ttl: "5m", containment: BOOKS_RULE, verifyDerived: 1 };
  const gateway = await world.gateway({
    service: { perCallFields: "//Txn", volatileFields: ["//At", "//@took"], operations: { SearchBooks: settings } },
  });
  let price = 5;
  provider.answer(({ text, number }) =>
    bookList([{ genre: "sf", price }], {
      before: tag("At", number) + tag("Txn", textIn(text, "Txn")),
      attributes: ` took="${number}"`,
    }),
  );
  for (const id of ["one", "two", "three", "four", "changed"]) {
    if (id === "changed") price = 6;
    world.clock.advance(6 * MINUTE);
    await gateway.call(search({ Txn: id }));
    await gateway.settle();
    expect(await world.rows("historical_cache")).toHaveLength(id === "changed" ? 2 : 1);
  }
  for (const maxPrice of [10, 20])
    expect((await gateway.call(search({ Txn: "narrow", maxPrice }))).cache).toContain("verifying");
  expect(world.logs.join("")).not.toContain("rule is off");
});

describe("credentials in the envelope", () => {
  const passport = (account, token, nonce) =>
    get(
      "",
      `<tokenPassport>${tag("account", account)}${tag("token", token)}${tag("nonce", nonce)}<signature algorithm="HMAC">sig-${nonce}</signature></tokenPassport>`,
    );

  test("bypass by default", async ({ world }) => {
    const gateway = await world.gateway({ service: { credentialFields: ["//Secret", "//@pin"] } });
    for (const content of [tag("Secret", "a"), '<a pin="1"/>'])
      expect((await gateway.call(get(content))).cache).toContain("detail=credentials");
    expect((await gateway.call(get(""))).cache).toContain("stored");
  });

  test("are partitioned on their lasting parts, and a repeated signature is mended and not kept", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({
      operation: { credentials: "partition" },
      service: { credentialFields: "//tokenPassport", perCallFields: ["//nonce", "//signature"] },
    });
    provider.answer(({ text, number }) => result(number, { header: tag("signature", textIn(text, "signature")) }));
    const callers = [
      ["1", "token-a"],
      ["2", "token-a"],
      ["1", "token-b"],
    ];
    for (const nonce of ["nonce-1", "nonce-2"])
      for (const [at, [account, token]] of callers.entries())
        expect((await gateway.call(passport(account, token, nonce))).text).toBe(
          result(at + 1, { header: tag("signature", `sig-${nonce}`) }),
        );
    await gateway.settle();
    expect(await dump(world)).not.toMatch(/token-a|sig-nonce/);
  });

  test("stay credentials inside a per-call part", async ({ world }) => {
    const gateway = await world.gateway({
      operation: { credentials: "partition" },
      service: { ignoreSoapHeaders: "Context", credentialFields: "//Context/Key" },
    });
    const ask = (key, id) => gateway.value(get("", tag("Context", tag("Key", key) + tag("Id", id))));
    expect([await ask("key-a", 1), await ask("key-b", 2), await ask("key-a", 3)]).toEqual(["7#1", "7#2", "7#1"]);
  });

  test.for([
    ["declared", { credentialFields: "//Password", credentials: "partition" }],
    ["undeclared", {}],
  ])("that a messageKey names are hashed, if %s", async ([, settings], { world }) => {
    const gateway = await world.gateway({
      operation: { messageKey: ["//Password/text()", "//zip/text()"], ...settings },
    });
    const ask = (password, more = "") => gateway.value(get(tag("Password", password) + tag("zip", 10115) + more));
    expect([await ask("hunter2"), await ask("hunter3"), await ask("hunter2", "<x/>")]).toEqual(["7#1", "7#2", "7#1"]);
    await gateway.settle();
    expect(await dump(world)).not.toContain("hunter");
  });

  test.for([
    "//account",
    "substring(//account, 1, 1)",
    "//*[local-name() = 'account']",
    "//tokenPassport/*[1]",
    "//TrackingNumber[//account != '']",
  ])("keep accounts apart under shared, with a messageKey on %s", async (source, { world }) => {
    const gateway = await world.gateway({
      operation: { credentials: "shared", messageKey: [source, "//TrackingNumber"] },
      service: { credentialSoapHeaders: "tokenPassport" },
    });
    const ask = (account) => gateway.value(passport(account, "token-a", "nonce-1"));
    expect([await ask("acct1"), await ask("bcct2"), await ask("acct1")]).toEqual(["7#1", "7#2", "7#1"]);
  });

  test("count by where they stand", async ({ world }) => {
    const gateway = await world.gateway({
      operation: { ...WHOLE, credentials: "partition", credentialFields: "//Pin" },
    });
    const cards = (...pins) => get(pins.map((pin, at) => tag("Card", tag("No", at) + pin)).join(""));
    const pin = tag("Pin", 98765);
    expect([await gateway.value(cards(pin, "")), await gateway.value(cards("", pin))]).toEqual(["7#1", "7#2"]);
  });

  test("behind an href bypass, since their value stands elsewhere", async ({ world }) => {
    const gateway = await world.gateway({ operation: { credentials: "partition", credentialFields: "//login" } });
    expect((await gateway.call(get('<login href="#a"/><multiRef id="a">x</multiRef>'))).cache).toContain(
      "credentials-not-comparable",
    );
  });
});

test("onlyIf caches the requests that meet it, and forwards the others once, unmerged", async ({ world, provider }) => {
  const operations = {
    call: { ttl: "5m", onlyIf: "//method = 'product.info' and //id" },
    Retrieve: { ttl: "5m", onlyIf: "not(//Continue)" },
  };
  const gateway = await world.gateway({ service: { operations } });
  const call = (...methods) =>
    operation("call", `${methods.map((method) => tag("method", method)).join("")}<id>1</id><id>2</id>`);
  for (const request of [call("product.info"), operation("Retrieve")]) {
    await gateway.call(request);
    expect((await gateway.call(request)).cache).toContain("hit");
  }
  for (const request of [
    call("cart.create"),
    call("product.info", "cart.create"),
    operation("Retrieve", tag("Continue", "q1")),
  ]) {
    const before = provider.calls;
    const replies = await merged(
      gateway,
      provider,
      () => gateway.call(request),
      () => gateway.call(request),
    );
    expect(replies.map(({ cache }) => cache)).toEqual(Array(2).fill("soapcache; fwd=bypass; detail=only-if"));
    expect([provider.calls - before, provider.last.text]).toEqual([2, request]);
  }
});

test.for([
  ["//call[method = 'read']", "<call><method>write</method></call>"],
  ...[
    "not(starts-with(//method, 'w'))",
    "boolean(//method = 'read')",
    "//Body[.//method = 'read']",
    "(//method)[. = 'read']",
    "count(//method[. = 'read']) > 0",
    "//*[local-name() = 'call'] and //*[local-name() = 'method'][. = 'read']",
  ].map((onlyIf) => [onlyIf, "<call><method>write</method></call>"]),
  ["boolean(//method[. = 'read']) and //call", "<call><method>write</method></call>"],
  ["not(//method = 'write')", '<call><method href="#a"/></call><multiRef id="a">write</multiRef>'],
])("onlyIf %s does not let a write pass beside a read", async ([onlyIf, write]) => {
  const { plan } = planner({ onlyIf });
  const read = "<call><method>read</method></call>";
  expect((await plan(operation("Batch", read + read))).bypass).toBeUndefined();
  expect((await plan(operation("Batch", read + write))).bypass).toBe("only-if");
});

test("onlyIf caches a batch of several reads where it speaks of all", async () => {
  const { plan } = planner({ onlyIf: "not(//method[. != 'info' and . != 'list'])" });
  expect((await plan(operation("Batch", tag("method", "info") + tag("method", "list")))).bypass).toBeUndefined();
});

test("a refresh sends a new UUID as its transaction id", async ({ world, provider }) => {
  const settings = { operation: { refresh: true, perCallFields: "//Txn" }, manager: { refreshInterval: "20ms" } };
  const gateway = await world.gateway(settings);
  await gateway.call(get(tag("Txn", `app-${IDS[0]}`)));
  await gateway.settle();
  world.clock.advance(4.8 * MINUTE);
  await gateway.call(get(tag("Txn", "other")));
  await expect.poll(() => provider.calls).toBe(2);
  expect(textIn(provider.last.text, "Txn")).toMatch(/^app-(?!0f8fad5b)[\da-f-]{36}$/);
});

test("with any values, encodings, compression and merged callers, each answer is what the provider would have sent", async ({
  world,
  provider,
}) => {
  const perCallFields = ["//Txn", { request: "//@ref", reply: "//Echo/@yours" }];
  const gateway = await world.gateway({ operation: WHOLE, service: { perCallFields, ignoreSoapHeaders: "id" } });
  const content = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const attribute = (text) => content(text).replaceAll('"', "&quot;");
  const encoded = (xml, charset) =>
    iconv.encode(
      charset === "iso-8859-1" ? xml.replace(/[^ -ÿ]/gu, (one) => `&#${one.codePointAt(0)};`) : xml,
      charset,
      { addBOM: charset.startsWith("utf-16") },
    );

  const value = fc.oneof(
    fc.uuid(),
    fc.nat(3).map(String),
    fc
      .string({ unit: fc.constantFrom(..."ab1 &<>\"'é€$", "😀"), minLength: 1, maxLength: 8 })
      .map((text) => `v${text}v`),
  );
  const charset = fc.constantFrom("utf-8", "utf-16le", "iso-8859-1");
  const caller = fc.record({
    txn: value,
    ref: value,
    id: value,
    urn: fc.uuid(),
    charset,
    zips: fc.boolean(),
    unzips: fc.boolean(),
  });
  const round = fc.record({ callers: fc.array(caller, { minLength: 5, maxLength: 5 }), charset, zips: fc.boolean() });
  let [number, answers, shared] = [0, 0, 0];

  await fc.assert(
    fc.asyncProperty(round, async ({ callers, charset, zips }) => {
      const key = ++number;
      // Data may have the same text as a value, unless that is random.
      const same = callers[0].txn.length < 36 ? callers[0].txn : "";
      const replyTo = ({ txn, ref, id, urn }) =>
        encoded(
          envelope(
            `<R>é€<Echo yours="${attribute(ref)}"/>${tag("Txn", content(txn))}<id>1</id><n>${key}</n>${tag("Same", content(same))}</R>`,
            { header: `${tag("id", content(id))}<RelatesTo xmlns="${WSA}">${urn}</RelatesTo>` },
          ),
          charset,
        );
      provider.answer(({ headers }) => {
        const body = replyTo(callers[headers["x-caller"]]);
        return {
          body: zips ? gzipSync(body) : body,
          headers: { "Content-Type": `text/xml; charset=${charset}`, ...(zips && { "Content-Encoding": "gzip" }) },
        };
      });
      const calls = callers.map((one, at) => async () => {
        const xml = operation(
          "GetTrackingInfo",
          `<n ref="${attribute(one.ref)}">${key}</n>${tag("Txn", content(one.txn))}`,
          { header: tag("id", content(one.id)) + messageId(one.urn) },
        );
        const body = encoded(xml, one.charset);
        const headers = {
          "X-Caller": at,
          "Content-Type": `text/xml; charset=${one.charset}`,
          ...(one.zips && { "Content-Encoding": "gzip" }),
          ...(one.unzips && { "Accept-Encoding": "gzip" }),
        };
        const answer = await gateway.call(one.zips ? gzipSync(body) : body, { headers });
        const bytes = answer.headers["content-encoding"] ? gunzipSync(answer.bytes) : answer.bytes;
        expect(iconv.decode(bytes, charset), answer.cache).toBe(iconv.decode(replyTo(one), charset));
        answers++;
        if (/hit|collapsed|stale-/.test(answer.cache)) shared++;
      });
      await merged(gateway, provider, ...calls.slice(0, 3));
      await calls[3]();
      world.clock.advance(6 * MINUTE);
      provider.answer({ status: 503, body: "down" });
      await calls[4]();
    }),
    { seed: 14, numRuns: 80, endOnFailure: true },
  );
  expect(shared).toBe((answers * 4) / 5);
});
