import iconv from "iconv-lite";
import { describe, expect, vi } from "vitest";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import {
  messageId,
  operation,
  result,
  SIGNATURE,
  textIn,
  track,
  usernameToken,
  WSA,
  WSA_2004,
  WSSE,
  WSU,
} from "../../support/messages.js";

const relatesTo = (id, ns = WSA) => `<a:RelatesTo xmlns:a="${ns}">${id}</a:RelatesTo>`;

describe("WS-Addressing", () => {
  test.for([WSA, WSA_2004])(
    "hits, merged and stale replies relate to their own caller in %s",
    async (ns, { gateway, provider, world }) => {
      const replyTo = (id) => result("é", { header: `<Before>é</Before>${relatesTo(id, ns)}` });
      const ask = async (id) => (await gateway.call(track(42, { header: messageId(id, ns) }))).text;
      provider.answer(({ text }) => replyTo(textIn(text, "MessageID")));
      const joinable = vi.spyOn(gateway.core.cache.lookup.deps.flights, "joinable");
      const held = provider.holdNextReply();
      const both = Promise.all([ask("urn:1"), ask("urn:2")]);
      await expect.poll(() => joinable.mock.calls.length).toBe(2);
      held.release();
      expect(await both).toEqual([replyTo("urn:1"), replyTo("urn:2")]);
      expect(await ask("urn:a&amp;&lt;b&gt;$1")).toBe(replyTo("urn:a&amp;&lt;b&gt;$1"));
      expect(provider.calls).toBe(1);

      await provider.stop();
      world.clock.advance(6 * MINUTE);
      expect(await ask("urn:4")).toBe(replyTo("urn:4"));
      expect(textIn((await gateway.call(track(7, { header: messageId("urn:5", ns) }))).text, "RelatesTo")).toBe(
        "urn:5",
      );
    },
  );

  test("RelatesTo is set in a UTF-16 reply read back from the table, and other relationships stay", async ({
    world,
    provider,
  }) => {
    const other = `<a:RelatesTo xmlns:a="${WSA}" RelationshipType="urn:session">s</a:RelatesTo>`;
    const replyTo = (id) => iconv.encode(result("é", { header: other + relatesTo(id) }), "utf-16");
    provider.answer(replyTo("urn:1"));
    const first = await world.gateway();
    await first.call(track(42, { header: messageId("urn:1") }));
    await first.stop();
    expect((await (await world.gateway()).call(track(42, { header: messageId("urn:22") }))).bytes).toEqual(
      replyTo("urn:22"),
    );
  });

  test("rewriteTo changes wsa:To and nothing else, unless the request is signed", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { rewriteTo: true } });
    const addressed = (to, more = "") => operation("Pay", "\r\n", { header: `<To xmlns="${WSA}"  >${to}</To>${more}` });
    await gateway.call(addressed(gateway.url), { path: "/v2?a=1&b=2" });
    expect(provider.last.text).toBe(addressed(`${provider.url}/v2?a=1&amp;b=2`));
    await gateway.call(addressed(gateway.url, SIGNATURE));
    expect(provider.last.text).toBe(addressed(gateway.url, SIGNATURE));
  });
});

describe("signed and timestamped replies", () => {
  test("a signed reply is reused only where it needs no edit", async ({ gateway, provider }) => {
    provider.answer(({ text }) =>
      result("x", { header: SIGNATURE + (text.includes("MessageID") ? relatesTo("urn:1") : "") }),
    );
    expect((await gateway.call(track(1, { header: messageId("urn:1") }))).cache).toContain("detail=signed");
    await gateway.call(track(1));
    expect((await gateway.call(track(1))).cache).toContain("hit");
  });

  test("a reply past its wsu:Expires is neither fresh nor stale", async ({ gateway, provider, world }) => {
    const expires = new Date(Date.now() + MINUTE).toISOString();
    provider.answer(
      result("x", {
        header: `<Security xmlns="${WSSE}"><Timestamp xmlns="${WSU}"><Expires>${expires}</Expires></Timestamp></Security>`,
      }),
    );
    await gateway.call(track(1));
    expect((await gateway.call(track(1))).cache).toContain("hit");
    world.clock.advance(2 * MINUTE);
    expect((await gateway.call(track(1))).cache).toContain("detail=expired");
    await provider.stop();
    expect((await gateway.call(track(1))).status).toBe(500);
  });
});

describe("privacy", () => {
  test("with partition, others never get a user's reply, and no password reaches the database or the log", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({
      operation: { credentials: "partition", refresh: true },
      manager: { enabled: false },
    });
    const basic = (login) => [track(1), { headers: { Authorization: `Basic ${btoa(login)}` } }];
    const token = (user, password, nonce) => [track(1, { header: usernameToken(user, password, { nonce }) })];
    const callers = (nonce) => [
      basic("ann:hunter2"),
      basic("ann:hunter3"),
      basic("bob:hunter2"),
      token("ann", "hunter2", nonce),
      token("ann", "hunter3", nonce),
      token("bob", "hunter2", nonce),
      [track(1), { headers: { "X-API-Key": "hunter4" } }],
      [track(1), { headers: { Cookie: "s=hunter5" } }],
      [track(1)],
    ];
    provider.answer(({ number, headers }) => ({
      headers: { "X-API-Key": headers["x-api-key"] ?? "" },
      body: result(number),
    }));
    for (const nonce of ["first", "second"]) {
      for (const [index, call] of callers(nonce).entries())
        expect(await gateway.value(...call)).toBe(String(index + 1));
    }
    provider.answer(result("x", { header: usernameToken("eve", "hunter6") }));
    expect((await gateway.call(...token("eve", "hunter6"))).cache).toContain("detail=echoed-credentials");

    await gateway.core.cache.outbox.flush();
    const queued = await dump(world);
    await (await world.gateway()).settle();
    for (const text of [queued, await dump(world)]) expect(text).toContain("<Value>9</Value>");
    for (const text of [queued, await dump(world), world.logs.join("")])
      expect(text).not.toMatch(new RegExp(`hunter|${btoa("ann:hunter2")}`));
  });

  test("private replies are logged once with the option that overrides them", async ({ world, provider }) => {
    provider.answer({ headers: { "Cache-Control": "private, max-age=0" }, body: result("x") });
    const gateway = await world.gateway();
    for (const number of [1, 2, 3]) await gateway.call(track(number));
    expect(world.logs.filter((line) => line.includes("storePrivate"))).toHaveLength(1);
    const overriding = await world.gateway({ service: { storePrivate: true } });
    await overriding.call(track(1));
    expect((await overriding.call(track(1))).cache).toContain("hit");
  });
});

describe("a caller's Cache-Control", () => {
  const asking = (gateway, directive) => gateway.call(track(1), { headers: { "Cache-Control": directive } });

  test("max-age refuses an older entry, also as a stale copy", async ({ gateway, provider, world }) => {
    await gateway.call(track(1));
    world.clock.advance(MINUTE);
    expect((await asking(gateway, "max-age=120")).cache).toContain("hit");
    expect((await asking(gateway, "max-age=30")).cache).toBe("soapcache; fwd=request; stored");
    expect(await gateway.value(track(1))).toBe("1#2");
    await provider.stop();
    expect((await asking(gateway, "max-age=0")).status).toBe(500);
  });

  test("max-stale accepts an expired entry without a call", async ({ gateway, world }) => {
    await gateway.call(track(1));
    world.clock.advance(6 * MINUTE);
    for (const directive of ["max-stale", "max-stale=120"])
      expect((await asking(gateway, directive)).cache).toContain("stale-max-stale");
    expect((await asking(gateway, "max-stale=30")).text).toBe(result("1#2"));
  });

  test("only-if-cached never calls the provider", async ({ gateway, provider }) => {
    expect((await asking(gateway, "only-if-cached")).status).toBe(504);
    expect(provider.calls).toBe(0);
    await gateway.call(track(1));
    expect((await asking(gateway, "only-if-cached")).text).toBe(result("1#1"));
  });

  test.for([
    [false, "1#1"],
    [true, "1#2"],
  ])("with honorNoCache %s, no-cache gives %s", async ([honorNoCache, value], { world }) => {
    const gateway = await world.gateway({ service: { honorNoCache } });
    await gateway.call(track(1));
    expect((await asking(gateway, "no-cache")).text).toBe(result(value));
  });
});
