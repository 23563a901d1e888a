import { describe, expect } from "vitest";
import { MINUTE, TOKEN, test } from "../../support/fixtures.js";
import { post } from "../../support/http.js";
import {
  BY_NUMBER,
  envelope,
  operation,
  responseCache,
  result,
  SERVICE_KEY,
  textIn,
  track,
} from "../../support/messages.js";

const SERVICE_EXPRESSION = `concat(namespace-uri(/*/*[local-name()='Body']/*),
local-name(/*/*[local-name()='Body']/*))`;
const FIGURE_5 = `<ResponseCache>
<serviceKey>
${SERVICE_EXPRESSION}
</serviceKey>
<messageKey>//TrackingNumber/text()</messageKey>
<coherence>
<delta-freshness>300</delta-freshness>
</coherence>
</ResponseCache>`;
const NO_OPERATIONS = { service: { operations: {} } };

function saying(provider, header) {
  provider.answer(({ number }) => result(number, { header }));
}

describe("ResponseCache", () => {
  test.for([
    [{ "*": { ttl: "5m" } }, "fwd=miss; stored"],
    [{}, "fwd=bypass"],
  ])(
    "a rule from format 1 keys no reply of an upstream that does not state it: %j",
    async ([operations, status], { world, provider }) => {
      saying(provider, FIGURE_5);
      await (await world.gateway(NO_OPERATIONS)).call(track(42));
      await expect.poll(() => world.rows("message_expressions", "set_by")).toEqual([{ set_by: "provider" }]);
      await world.sql`update soapcache_private.learnt_rules set rule = rule #- '{provider,statedBy}'`;

      const next = await world.anotherProvider();
      const moved = await world.gateway({ service: { upstream: next.url, operations } });
      await moved.call(track(42, { licence: "a" }));
      expect((await moved.call(track(42, { licence: "b" }))).cache).toContain(status);
      expect(next.calls).toBe(2);
    },
  );

  test("a rule does not hold for another upstream until that has stated it too", async ({ world, provider }) => {
    saying(provider, FIGURE_5);
    const first = await world.gateway(NO_OPERATIONS);
    await first.call(track(42));
    await expect.poll(() => world.rows("message_expressions", "set_by")).toEqual([{ set_by: "provider" }]);

    const next = await world.anotherProvider();
    const moved = await world.gateway({ service: { upstream: next.url, operations: {} } });
    expect((await moved.call(track(42))).cache).toContain("fwd=bypass");
    const timed = await world.gateway({ service: { upstream: next.url, operations: { "*": { ttl: "5m" } } } });
    for (const licence of ["a", "b"]) await timed.call(track(42, { licence }));
    expect(next.calls).toBe(3);

    saying(next, FIGURE_5);
    for (const licence of ["c", "d"]) for (const one of [moved, first]) await one.call(track(42, { licence }));
    expect([next.calls, provider.calls]).toEqual([4, 1]);
  });

  test("an upstream with another query is another provider, unless only a secret differs", async ({
    world,
    provider,
  }) => {
    const at = (query) => world.gateway({ service: { upstream: `${provider.url}?${query}`, operations: {} } });
    saying(provider, FIGURE_5);
    await (await at("service=track&password=first-secret")).call(track(42));
    await expect.poll(() => world.rows("message_expressions", "set_by")).toEqual([{ set_by: "provider" }]);

    saying(provider, "");
    expect((await (await at("service=track&password=later-secret")).call(track(43))).cache).toContain("fwd=miss");
    expect((await (await at("service=pay&password=first-secret")).call(track(43))).cache).toContain("fwd=bypass");
  });

  test("Figure 5 caches that very reply, for all gateways, and shows in the views", async ({ world, provider }) => {
    const [gateway, other] = [await world.gateway(NO_OPERATIONS), await world.gateway(NO_OPERATIONS)];
    saying(provider, FIGURE_5);
    const first = await gateway.call(track(42));
    expect(first.cache).toBe("soapcache; fwd=miss; stored");
    expect(first.text).not.toContain("ResponseCache");
    expect((await gateway.call(track(42, { licence: "other" }))).text).toBe(first.text);

    await gateway.settle();
    await expect
      .poll(() => world.rows("message_expressions", "operation, service_key, expression, ttl::text, set_by"))
      .toEqual([
        {
          operation: "GetTrackingInfo",
          service_key: SERVICE_KEY,
          expression: BY_NUMBER,
          ttl: "00:05:00",
          set_by: "provider",
        },
      ]);
    expect(await world.rows("service_expressions", "expression, set_by")).toEqual([
      { expression: SERVICE_EXPRESSION, set_by: "provider" },
    ]);
    await expect
      .poll(
        () =>
          other.core.services.get("tracking").rules.learnt({ expandedName: "{http://fedex.com/}GetTrackingInfo" })
            .provider,
      )
      .toBeDefined();
    expect(await other.value(track(42))).toBe("1");
    expect(await (await world.gateway(NO_OPERATIONS)).value(track(42))).toBe("1");

    await gateway.invalidate("42");
    expect(await gateway.value(track(42))).toBe("2");
    world.clock.advance(5 * MINUTE);
    expect(await gateway.value(track(42))).toBe("3");
  });

  test("each reply has its own freshness, and none without the header", async ({ world, provider }) => {
    const gateway = await world.gateway(NO_OPERATIONS);
    const headers = [
      responseCache({ seconds: 600 }),
      responseCache({ seconds: 30 }),
      responseCache({ seconds: 0 }),
      "",
    ];
    provider.answer(({ text }) => result("x", { header: headers[textIn(text, "TrackingNumber")] }));
    const hits = async () => {
      const found = [];
      for (const number of headers.keys()) found.push((await gateway.call(track(number))).cache.includes("hit"));
      return found;
    };
    await hits();
    expect(await hits()).toEqual([true, true, false, false]);
    world.clock.advance(MINUTE);
    expect(await hits()).toEqual([true, false, false, false]);
  });

  test("it is read in any namespace, with the prefixes that are in scope", async ({ world, provider }) => {
    const gateway = await world.gateway(NO_OPERATIONS);
    saying(
      provider,
      responseCache({ messageKey: "//f:TrackingNumber" }).replace(">", ' xmlns="urn:x" xmlns:f="http://fedex.com/">'),
    );
    await gateway.call(track(1));
    expect(await gateway.value(track(1, { licence: "other" }))).toBe("1");
  });

  test("the operator's settings win, and the provider's invalidations still reach the entries", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({ operation: { ttl: "1m", messageKey: "//LicenseKey/text()" } });
    saying(provider, responseCache({ seconds: 3600 }));
    await gateway.call(track(1));
    expect(await gateway.value(track(2))).toBe("1");
    world.clock.advance(MINUTE);
    expect(await gateway.value(track(1))).toBe("2");
    await gateway.invalidate("1");
    expect(await gateway.value(track(1))).toBe("3");
    expect(await world.rows("message_expressions", "expression, set_by")).toEqual([
      { expression: "//LicenseKey/text()", set_by: "operator" },
    ]);
  });

  test.for([
    ["providerRules: false", { service: { operations: {}, providerRules: false } }, {}],
    ["ttl: 0", { operation: { ttl: 0 } }, {}],
    ["credentials", NO_OPERATIONS, { Authorization: "Basic eDp5" }],
  ])("it does not override %s", async ([, settings, headers], { world, provider }) => {
    const gateway = await world.gateway(settings);
    saying(provider, FIGURE_5);
    await gateway.call(track(1), { headers });
    expect((await gateway.call(track(1), { headers })).text).toBe(result(2, { header: " " }).replace("> <", "><"));
  });

  test("entries keyed the old way are not served, even if the expression comes back", async ({ world, provider }) => {
    const gateway = await world.gateway(NO_OPERATIONS);
    saying(provider, responseCache());
    await gateway.call(track(1, { licence: "2" }));
    saying(provider, responseCache({ messageKey: "//LicenseKey/text()" }));
    await gateway.call(track(5, { licence: "5" }));
    expect(await gateway.value(track(9, { licence: "1" }))).toBe("3");
    saying(provider, responseCache());
    await gateway.call(track(6, { licence: "6" }));
    expect(await gateway.value(track(1, { licence: "2" }))).toBe("5");
  });

  test("the same holds for the operator's expression", async ({ world }) => {
    for (const [messageKey, value] of [
      [BY_NUMBER, "1#1"],
      ["//LicenseKey", "1#2"],
      [BY_NUMBER, "1#3"],
      [BY_NUMBER, "1#3"],
    ]) {
      const gateway = await world.gateway({ operation: { messageKey } });
      expect(await gateway.value(track(1))).toBe(value);
      await gateway.stop();
    }
  });

  test.for([
    ["broken", responseCache({ messageKey: "//TrackingNumber/tert()" })],
    ["without freshness", "<ResponseCache><messageKey>//a</messageKey></ResponseCache>"],
    ["too costly", responseCache({ messageKey: `${"//node()[".repeat(14)}1${"]".repeat(14)}` })],
  ])("one that is %s is logged, and the reply relayed uncached", async ([, header], { world, provider }) => {
    const gateway = await world.gateway(NO_OPERATIONS);
    saying(provider, header);
    await gateway.call(track(1));
    const second = await gateway.call(track(1));
    expect([textIn(second.text, "Value"), second.cache]).toEqual(["2", "soapcache; fwd=bypass; detail=bad-expression"]);
    expect(world.logs.filter((line) => line.includes("cannot be used"))).toHaveLength(1);
  });
});

describe("subscriptions", () => {
  const subscriptionIn = (text) => /<InvalidationSubscription.*<\/InvalidationSubscription>/s.exec(text)?.[0];

  test("Figure 11: a provider posts the message to the URI, and needs nothing else", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { subscribe: true } });
    await gateway.call(track("a&amp;é"), { headers: { Host: "elsewhere.example" } });
    const block = subscriptionIn(provider.last.text);
    const uri = textIn(block, "serviceURI");
    expect(uri).toBe(`${gateway.url}/_soapcache/invalidate/tracking?token=${TOKEN}`);
    expect(Date.parse(textIn(block, "expires"))).toBeGreaterThan(Date.now() + 5 * MINUTE);
    expect((await gateway.call(track("a&amp;é"))).cache).toContain("hit");

    const message = /<message>(.*)<\/message>/s.exec(block)[1];
    expect((await post(uri, envelope(message), { headers: { SOAPAction: textIn(block, "action") } })).status).toBe(200);
    expect((await gateway.call(track("a&amp;é"))).cache).toContain("fwd=miss");
  });

  test("the rest of the request's bytes stay as they are, and uncached calls carry none", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({ service: { subscribe: true }, publicUrl: "https://soap.example.com/x/" });
    const request = `\uFEFF<?xml version='1.0'?>\r\n${track("é", { header: "<A  b='1' />\r\n" })}`;
    await gateway.call(request);
    expect(provider.last.text.replace(subscriptionIn(provider.last.text), "")).toBe(request);
    expect(provider.last.text).toContain("<serviceURI>https://soap.example.com/x/_soapcache/invalidate/tracking?");
    await gateway.call(track(2).replace("<s:Body>", "<s:Header/><s:Body>"));
    expect(provider.last.text).toBe(track(2, { header: subscriptionIn(provider.last.text) }));
    await gateway.call(operation("Pay"));
    expect(provider.last.text).toBe(operation("Pay"));
  });

  test("no reply is fresh for longer than a lease covers it", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { subscribe: true, operations: {} } });
    saying(provider, responseCache({ seconds: 60 }));
    expect((await gateway.call(track(1))).cache).toContain("detail=not-subscribed");
    saying(provider, responseCache({ seconds: 3600 }));
    await gateway.call(track(1));
    const leaseEnd = Date.parse(textIn(provider.last.text, "expires"));
    const ttl = Number(/hit; ttl=(\d+)/.exec((await gateway.call(track(1))).cache)[1]);
    expect(Date.now() + ttl * 1000).toBeLessThan(leaseEnd);
  });
});
