import { randomBytes } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { expect } from "vitest";
import { MINUTE, test } from "../../support/fixtures.js";
import { deferred } from "../../support/http.js";
import { messageId, operation, piggyback, responseCache, result, textIn, track, WSA } from "../../support/messages.js";
import { include, mtom } from "../../support/multipart.js";

const send = (gateway, { body, headers }, more) => gateway.call(body, { headers: { ...headers, ...more } });
const upload = (files, order = (...urls) => urls, options = {}) =>
  mtom(
    (...urls) =>
      operation(
        "GetTrackingInfo",
        order(...urls)
          .map((url) => `<file>${include(url)}</file>`)
          .join(""),
      ),
    files,
    options,
  );

test("MTOM both ways hits with the provider's bytes, stands in, and shows its root part", async ({
  world,
  gateway,
  provider,
}) => {
  const blob = randomBytes(300_000);
  const reply = () => mtom((url) => result(include(url)), [blob]);
  const first = reply();
  provider.answer(first);
  const request = mtom(track(1));
  await send(gateway, request);
  expect(provider.last.bytes).toEqual(request.body);
  const hit = await send(gateway, mtom(track(1)));
  expect([hit.bytes.equals(first.body), hit.headers["content-type"], provider.calls]).toEqual([
    true,
    first.headers["Content-Type"],
    1,
  ]);

  for (const [next, versions] of [
    [reply(), 1],
    [mtom((url) => result(include(url)), ["other"]), 2],
  ]) {
    world.clock.advance(6 * MINUTE);
    provider.answer(next);
    await send(gateway, mtom(track(1)));
    await gateway.settle();
    expect(await world.rows("historical_cache")).toHaveLength(versions);
  }
  expect((await world.rows("current_cache"))[0].response).toMatch(/^<s:Envelope.*xop:Include.*Envelope>$/);
  world.clock.advance(6 * MINUTE);
  await provider.stop();
  expect((await send(gateway, mtom(track(1)))).text).toContain("other");
});

test("the key is the envelope and the attachments' contents", async ({ world, provider }) => {
  const gateway = await world.gateway({ operation: { messageKey: undefined } });
  provider.answer(({ number }) => result(number));
  const asked = [
    [upload(["a", "b"]), "1"],
    [upload(["a", "b"], undefined, { rootLast: true }), "1"],
    [upload(["b", "a"], (b, a) => [a, b]), "1"],
    [upload(["b", "a"]), "2"],
    [upload(["a", "c"]), "3"],
    [upload(["a", "b", "unreferenced"], (a, b) => [a, b]), "4"],
    [upload(["a", "b", "unreferenced"], (a, b) => [a, b]), "4"],
    [upload(["a", "b", ""], (a, b) => [a, b]), "5"],
    [upload(["a", "b", ""], (a, b) => [a, b]), "5"],
  ];
  for (const [at, [request, value]] of asked.entries())
    expect(textIn((await send(gateway, request)).text, "Value"), at).toBe(value);
});

test("a multipart reply goes only to callers who would get that form", async ({ gateway, provider }) => {
  provider.answer(({ headers }) =>
    /multipart/.test(headers.accept + headers["content-type"]) ? mtom(result("x")) : result("x"),
  );
  const accepting = { Accept: "text/xml, multipart/related" };
  const plain = { body: track(1) };
  for (const _round of [1, 2, 3]) {
    for (const [request, more, form] of [
      [plain, {}, "text/xml"],
      [plain, accepting, "multipart/"],
      [mtom(track(1)), {}, "multipart/"],
    ])
      expect((await send(gateway, request, more)).headers["content-type"]).toContain(form);
  }
  const before = provider.calls;
  for (const more of [{}, accepting]) await send(gateway, plain, more);
  expect(provider.calls).toBe(before);
});

test("the root part is mended, and the cache's own blocks count and are taken out", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations: {} } });
  const relatesTo = (id) => `<RelatesTo xmlns="${WSA}">${id}</RelatesTo>`;
  const reply = mtom(result("é", { header: responseCache() + relatesTo("urn:1") }), [randomBytes(100)], {
    rootLast: true,
  });
  provider.answer(({ text }) => (text.includes("Pay") ? mtom(result("", { header: piggyback(1) })) : reply));
  const ask = (id) => send(gateway, mtom(track(1, { header: messageId(id) })));
  await ask("urn:1");
  const expected = reply.body.toString("latin1").replace(responseCache(), "").replace("urn:1", "urn:22");
  expect((await ask("urn:22")).bytes.toString("latin1")).toBe(expected);
  await gateway.call(operation("Pay"));
  expect((await ask("urn:3")).cache).toContain("fwd=miss");
});

test("a root part that states its length is not mended", async ({ gateway, provider }) => {
  const xml = result("x", { header: `<RelatesTo xmlns="${WSA}">urn:1</RelatesTo>` });
  provider.answer(mtom(xml, [], { rootHeaders: `Content-Length: ${xml.length}\r\n` }));
  expect((await send(gateway, mtom(track(1, { header: messageId("urn:1") })))).cache).toContain("detail=signed");
});

const cut = ({ body, headers }) => ({ body: body.subarray(0, -10), headers });
test.for([
  ["cut off", cut(mtom(track(1), ["a"])), "attachments"],
  ["with no boundary", { body: track(1), headers: { "Content-Type": "multipart/related" } }, "attachments"],
  ["with too many parts", mtom(track(1), Array(1001).fill("a")), "attachments"],
  ["nested too deeply", mtom(operation("Get", "<a>".repeat(300))), "attachments"],
  [
    "in Fast Infoset",
    { body: Buffer.from([0xe0, 0, 0, 1]), headers: { "Content-Type": "application/fastinfoset" } },
    "fast-infoset",
  ],
  [
    "in WCF's encoding",
    { body: Buffer.from([0x56, 2, 11, 1]), headers: { "Content-Type": "application/soap+msbin1" } },
    "wcf-binary",
  ],
])("a request %s is forwarded as it is", async ([, request, detail], { gateway, provider }) => {
  expect((await send(gateway, request)).cache).toBe(`soapcache; fwd=bypass; detail=${detail}`);
  expect(provider.last.bytes).toEqual(Buffer.from(request.body));
});

test("a request that turns out too large is streamed whole", async ({ world, provider }) => {
  const gateway = await world.gateway({ limits: { request: "100KB" } });
  const request = mtom(track(1), [randomBytes(2 ** 20)]);
  expect((await send(gateway, request, { "Transfer-Encoding": "chunked" })).cache).toContain("detail=attachments");
  expect(provider.last.bytes.equals(request.body)).toBe(true);
});

test("a slow reply to an uncached call is passed on before it has ended", async ({ gateway, provider }) => {
  const [{ body, headers }, started] = [mtom(result("x"), [randomBytes(5000)]), deferred()];
  provider.answer(async (_call, response) => {
    response.writeHead(200, headers).write(body.subarray(0, 2000));
    await started.promise;
    response.end(body.subarray(2000));
  });
  const [response] = await once(
    http.request(`${gateway.url}/tracking`, { method: "POST" }).end(operation("Pay")),
    "response",
  );
  started.resolve();
  expect(Buffer.concat(await response.toArray()).equals(body)).toBe(true);
});
