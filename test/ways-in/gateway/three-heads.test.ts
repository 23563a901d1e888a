import { describe, expect, vi } from "vitest";
import { HOUR, MINUTE, test } from "../../support/fixtures.js";
import { post, send } from "../../support/http.js";
import { fault, operation, result, SOAP12, textIn, track } from "../../support/messages.js";

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** Starts the calls and resolves, with the promise of their replies, once each has led or joined a live call. */
async function allWaiting(gateway, count, make) {
  const joinable = vi.spyOn(gateway.core.cache.lookup.deps.flights, "joinable");
  const replies = times(count, make);
  await expect.poll(() => joinable.mock.calls.length).toBe(count);
  return { replies };
}

describe("fresh", () => {
  test("a repeated call gets the provider's bytes, status and headers from the cache", async ({
    gateway,
    provider,
    world,
  }) => {
    const headers = { "Content-Type": "Text/XML;charset=UTF-8", "X-Custom": "1", "Set-Cookie": "session=1" };
    provider.answer({ status: 203, headers, body: `${result("é")}\r\n` });
    const first = await gateway.call(track(42));
    world.clock.advance(MINUTE);
    const second = await gateway.call(track(42, { licence: "other" }));

    expect(provider.calls).toBe(1);
    expect(first).toMatchObject({
      cache: "soapcache; fwd=miss; stored",
      headers: { age: "0", "set-cookie": ["session=1"] },
    });
    expect(second).toMatchObject({
      status: 203,
      bytes: first.bytes,
      headers: { "content-type": headers["Content-Type"] },
    });
    expect(second.cache).toMatch(/^soapcache; hit; ttl=2[34]\d$/);
    expect(Number(second.headers.age)).toBeGreaterThanOrEqual(60);
    expect(second.rawHeaders).toContain("X-Custom");
    expect(second.headers["set-cookie"]).toBeUndefined();
  });

  test("past its ttl an entry is fetched again", async ({ gateway, world }) => {
    await gateway.call(track(42));
    world.clock.advance(5 * MINUTE);
    expect((await gateway.call(track(42))).cache).toBe("soapcache; fwd=stale; stored");
    expect(await gateway.value(track(42))).toBe("42#2");
  });

  test("a request seen before is answered without parsing XML", async ({ gateway }) => {
    const { SaxesParser } = await import("saxes");
    await gateway.call(track(42));
    const write = vi.spyOn(SaxesParser.prototype, "write");
    expect(await gateway.value(track(42), { headers: { traceparent: "new" } })).toBe("42#1");
    expect(write).not.toHaveBeenCalled();
    await gateway.call(track(42, { licence: "new" }));
    expect(write).toHaveBeenCalled();
    write.mockRestore();
  });

  test("the same bytes with credentials or another action are not taken for the remembered request", async ({
    gateway,
  }) => {
    await gateway.call(track(42));
    expect(await gateway.value(track(42), { headers: { Authorization: "Basic eDp5" } })).toBe("42#2");
    expect(await gateway.value(track(42), { headers: { SOAPAction: "other" } })).toBe("42#3");
  });

  test("entries survive a restart, and show in current_cache", async ({ world, provider }) => {
    const first = await world.gateway();
    await times(4, () => first.call(track(42)));
    await first.call(track(42));
    await first.stop();
    const [row] = await world.rows("current_cache");
    expect(row).toMatchObject({
      service: "tracking",
      operation: "GetTrackingInfo",
      message_key: "42",
      response: result("42#1"),
    });
    expect(row.expires_at - row.stored_at).toBe(5 * MINUTE);
    expect(Number(row.hits)).toBeGreaterThan(0);

    expect(await (await world.gateway()).value(track(42))).toBe("42#1");
    expect(provider.calls).toBe(1);
  });

  test("a shorter ttl applies to entries stored under the longer one", async ({ world }) => {
    const first = await world.gateway({ operation: { ttl: "forever" } });
    await first.call(track(42));
    world.clock.advance(10 * HOUR);
    expect(await first.value(track(42))).toBe("42#1");
    await first.stop();
    expect(await (await world.gateway()).value(track(42))).toBe("42#2");
  });

  test("memory stays within its bound, and the table answers for the rest", async ({ world, provider }) => {
    const gateway = await world.gateway({ cache: { memory: "64KB" } });
    provider.answer(({ text }) => result(textIn(text, "TrackingNumber").repeat(2000)));
    for (let number = 0; number < 60; number++) await gateway.call(track(number));
    await gateway.settle();
    expect(gateway.core.cache.memory.bytes + gateway.core.calls.memo.bytes).toBeLessThanOrEqual(64 * 1024);
    for (let number = 0; number < 60; number++)
      expect(await gateway.value(track(number))).toBe(String(number).repeat(2000));
    expect(provider.calls).toBe(60);
  });
});

describe("live", () => {
  test("100 concurrent identical calls reach the provider once", async ({ gateway, provider }) => {
    const held = provider.holdNextReply();
    const { replies } = await allWaiting(gateway, 100, () => gateway.call(track(42)));
    held.release();
    expect(new Set((await replies).map(({ text }) => text))).toEqual(new Set([result("42#1")]));
    expect((await replies).filter(({ cache }) => cache.includes("collapsed"))).toHaveLength(99);
    expect(provider.calls).toBe(1);
  });

  test("100 concurrent different calls each get their own reply", async ({ gateway, provider }) => {
    for (let round = 0; round < 2; round++) {
      const values = await times(100, (number) => gateway.value(track(number)));
      expect(values.map((value) => Number(value.split("#")[0]))).toEqual([...Array(100).keys()]);
    }
    expect(provider.calls).toBe(100);
  });

  test("an operation without a ttl is forwarded byte for byte, never merged", async ({ gateway, provider }) => {
    const payment = ` ${operation("Pay", "<!-- x -->\r\n<Amount >1</Amount>")}`;
    const holds = [provider.holdNextReply(), provider.holdNextReply()];
    const replies = times(2, () => gateway.call(payment));
    await Promise.all(holds.map(({ arrived }) => arrived));
    for (const { release } of holds) release();
    expect((await replies).map(({ cache }) => cache)).toEqual(Array(2).fill("soapcache; fwd=bypass; detail=no-ttl"));
    expect(provider.requests.map(({ text }) => text)).toEqual([payment, payment]);
  });

  test("an uncached call is not retried when a pooled connection is reset", async ({ gateway, provider }) => {
    await gateway.call(operation("Pay"));
    provider.answer(({ socket }) => void socket.destroy());
    expect((await gateway.call(operation("Pay"))).text).toContain("<faultcode>soap:Server</faultcode>");
    expect(provider.calls).toBe(2);
    expect(provider.requests[0].socket).toBe(provider.requests[1].socket);
  });

  test.for([
    ["a Client fault about an unkeyed value", { status: 500, body: fault("Client") }],
    ["a private reply", { headers: { "Cache-Control": "private" }, body: result("mine") }],
  ])("callers who waited do not get %s", async ([, reply], { gateway, provider }) => {
    provider.answer(({ text }) => (text.includes("BAD") ? reply : result("good")));
    const held = provider.holdNextReply();
    const leader = gateway.call(track(42, { licence: "BAD" }));
    await held.arrived;
    const { replies } = await allWaiting(gateway, 3, () => gateway.value(track(42)));
    held.release();
    expect((await leader).text).toBe(reply.body);
    expect(await replies).toEqual(["good", "good", "good"]);
  });

  test("a caller that hangs up does not fail those who wait for its call", async ({ gateway, provider }) => {
    const held = provider.holdNextReply();
    const hangUp = new AbortController();
    const leader = gateway.call(track(42), { signal: hangUp.signal }).catch(() => "gone");
    await held.arrived;
    const { replies } = await allWaiting(gateway, 1, () => gateway.value(track(42)));
    hangUp.abort();
    expect(await leader).toBe("gone");
    held.release();
    expect(await replies).toEqual(["42#1"]);
  });

  test.for([
    ["a fault with status 200", { body: fault("Client") }, "fault"],
    ["an HTML page", { body: "<html><body>Sign in</body></html>" }, "not-soap"],
    ["a cut-off envelope", { body: result("x").slice(0, -5) }, "malformed"],
    ["a one-way receipt", { status: 202, body: "" }, "status"],
    ["a redirect", { status: 307, headers: { Location: "http://127.0.0.1:1/new" }, body: "" }, "status"],
    ["a no-store reply", { headers: { "Cache-Control": "no-store" }, body: result("x") }, "private"],
    ["a reply that varies by anything", { headers: { Vary: "*" }, body: result("x") }, "vary"],
  ])("%s is relayed and not stored", async ([, reply, detail], { gateway, provider }) => {
    provider.answer(reply);
    await gateway.call(track(42));
    const second = await gateway.call(track(42));
    expect(second).toMatchObject({
      status: reply.status ?? 200,
      text: reply.body,
      cache: `soapcache; fwd=miss; detail=${detail}`,
    });
    expect(second.headers.location).toBe(reply.headers?.Location);
    expect(provider.calls).toBe(2);
  });

  test("replies that vary by a header are kept apart, also after a restart", async ({ world, provider }) => {
    provider.answer(({ headers }) => ({
      headers: { Vary: "Accept-Language" },
      body: result(headers["accept-language"]),
    }));
    const inLanguage = (gateway, language) => gateway.value(track(42), { headers: { "Accept-Language": language } });
    for (const round of [1, 2]) {
      const gateway = await world.gateway();
      for (const language of ["de", "fr", "de", "fr"])
        expect(await inLanguage(gateway, language), `round ${round}`).toBe(language);
      await gateway.stop();
    }
    expect(provider.calls).toBe(2);
  });
});

describe("stale", () => {
  const expired = async (world, settings) => {
    const gateway = await world.gateway(settings);
    await gateway.call(track(42));
    world.clock.advance(6 * MINUTE);
    return gateway;
  };
  const cutOff = (_call, response) =>
    void response.writeHead(200, { "Content-Length": 999 }).write("<s:Env", () => response.destroy());

  test.for([
    ["a reset", ({ socket }) => void socket.destroy(), "reset"],
    ["a reply cut short", cutOff, "reset"],
    ["a timeout", () => undefined, "timeout"],
    ["a 503 page", { status: 503, body: "<html>busy" }, "error"],
    ["a Server fault", { status: 500, body: fault("Server.Busy") }, "fault"],
    ["a Server fault with status 200", { body: fault("Server") }, "fault"],
    ["a Receiver fault", { status: 500, body: fault("Receiver", { ns: SOAP12 }) }, "fault"],
  ])("stands in for %s", async ([, failure, cause], { world, provider }) => {
    const gateway = await expired(world, { service: { timeout: "500ms" } });
    provider.answer(failure);
    const reply = await gateway.call(track(42));
    expect(reply).toMatchObject({ status: 200, text: result("42#1") });
    expect(reply.cache).toMatch(new RegExp(`^soapcache; fwd=stale; ttl=-6\\d; detail=stale-provider-${cause}$`));
  });

  test.for([
    ["a Client fault", { status: 500, body: fault("Client") }],
    ["a Sender fault", { status: 400, body: fault("Sender", { ns: SOAP12 }) }],
    [
      "an application's own code",
      { status: 500, body: fault("Server").replace("<faultcode>s:", '<faultcode xmlns:x="urn:x">x:') },
    ],
    ["a malformed Client fault", { status: 500, body: fault("Client").replace("no<", "a & b<") }],
    ["a 403", { status: 403, body: "no" }],
  ])("does not hide %s, which does not displace it either", async ([, refusal], { world, provider }) => {
    const gateway = await expired(world);
    provider.answer(refusal);
    expect(await gateway.call(track(42))).toMatchObject({ status: refusal.status, text: refusal.body });
    await provider.stop();
    expect(await gateway.value(track(42))).toBe("42#1");
  });

  test("comes from the table after a restart, and only within staleIfError", async ({ world, provider }) => {
    await (await expired(world)).stop();
    await provider.stop();
    const gateway = await world.gateway();
    expect(await gateway.value(track(42))).toBe("42#1");
    world.clock.advance(HOUR);
    expect((await gateway.call(track(42))).status).toBe(500);
  });

  test("staleIfError: 0 keeps none, and the provider's fault is relayed untouched", async ({ world, provider }) => {
    const gateway = await expired(world, { operation: { staleIfError: 0 } });
    provider.answer({ status: 503, body: fault("Server") });
    expect(await gateway.call(track(42))).toMatchObject({ status: 503, text: fault("Server") });
  });

  test("with no copy and no provider, the gateway's fault is in the caller's version", async ({
    gateway,
    provider,
  }) => {
    await provider.stop();
    const old = await gateway.call(track(42));
    expect(old).toMatchObject({ status: 500, cache: "soapcache; fwd=miss; detail=provider-unreachable" });
    expect(textIn(old.text, "faultcode")).toBe("soap:Server");
    const recent = await gateway.call(track(42, { ns: SOAP12 }), {
      headers: { "Content-Type": "application/soap+xml" },
    });
    expect(recent.headers["content-type"]).toContain("application/soap+xml");
    expect(textIn(recent.text, "Value")).toBe("soap:Receiver");
  });

  test("is given at once while the provider keeps timing out, until it answers again", async ({ world, provider }) => {
    const gateway = await expired(world, { service: { timeout: "1500ms" } });
    provider.answer(() => undefined);
    await gateway.call(track(42));

    provider.answer();
    const held = provider.holdNextReply();
    for (let call = 0; call < 3; call++)
      expect((await gateway.call(track(42))).cache).toContain("detail=stale-provider-failing");
    expect(provider.calls).toBe(3);
    held.release();
    await expect.poll(() => gateway.value(track(42))).toBe("42#3");
  });

  test("staleWhileRevalidate answers at once and refreshes once", async ({ world, provider }) => {
    const gateway = await expired(world, { operation: { staleWhileRevalidate: "2m" } });
    const held = provider.holdNextReply();
    expect(await times(5, () => gateway.value(track(42)))).toEqual(Array(5).fill("42#1"));
    held.release();
    await expect.poll(() => gateway.value(track(42))).toBe("42#2");
    expect(provider.calls).toBe(2);
    world.clock.advance(8 * MINUTE);
    expect(await gateway.value(track(42))).toBe("42#3");
  });
});

test("an unknown service gets a fault that says so, and /healthz needs no token", async ({ gateway }) => {
  const reply = await post(`${gateway.url}/<nope>`, track(1));
  expect(reply.status).toBe(404);
  expect(textIn(reply.text, "faultstring")).toContain("unknown service");
  expect((await send(`${gateway.adminUrl}/healthz`)).status).toBe(200);
});
