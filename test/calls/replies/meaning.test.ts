import { setTimeout as delay } from "node:timers/promises";
import { describe, expect } from "vitest";
import { classify } from "../../../src/calls/replies/meaning.js";
import { readReply } from "../../../src/calls/replies/reading.js";
import { HOUR, MINUTE, test } from "../../support/fixtures.js";
import { envelope, fault, operation, result, SOAP12, textIn, track, WSA } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const WCF = "http://schemas.microsoft.com/net/2005/12/windowscommunicationfoundation/dispatcher";
const faultWith = (detail, code = "s:Server", ns = "urn:x") =>
  envelope(
    `<s:Fault><faultcode xmlns:a="${ns}">${code}</faultcode><faultstring>no</faultstring><detail>${detail}</detail></s:Fault>`,
  );
const axis = (name, text) => `<a:${name} xmlns:a="http://xml.apache.org/axis/">${text}</a:${name}>`;
const JAVA_TRACE = "java.lang.NullPointerException\n\tat com.example.Shop.get(Shop.java:12)";
const NOT_FOUND = { status: 500, body: faultWith("<NotFound/>") };

test.for([
  ["a declared fault", faultWith("<NotFound/>"), "refusal"],
  [
    "one beside JAX-WS's trace",
    faultWith('<NotFound/><e:exception xmlns:e="http://jax-ws.dev.java.net/"><message>x</message></e:exception>'),
    "refusal",
  ],
  ["one after a long trace", faultWith(`<stackTrace>${"<frame/>".repeat(300)}</stackTrace><NotFound/>`), "refusal"],
  ["a detail in words", faultWith("No such item"), "refusal"],
  ["Axis's userException", faultWith(axis("hostname", "app1"), "s:Server.userException"), "refusal"],
  [
    "a declared fault in SOAP 1.2",
    fault("Receiver", { ns: SOAP12 }).replace("</s:Fault>", "<s:Detail><NotFound/></s:Detail></s:Fault>"),
    "refusal",
  ],
  ["a declared fault that is not well-formed", faultWith("<NotFound>a & b</NotFound>"), "refusal"],
  ["WCF's DeserializationFailed", faultWith("", "a:DeserializationFailed", WCF), "refusal"],
  ["WS-Addressing's ActionNotSupported", faultWith("", "a:ActionNotSupported", WSA), "refusal"],
  [
    "prose that is no trace",
    faultWith("<message>No account at example.com (id 7), at order line 3</message>"),
    "refusal",
  ],
  ["a declared fault about a host", faultWith("<NoSuchHost><hostName>web7</hostName></NoSuchHost>"), "refusal"],
  ["a time", faultWith("<NotFound>Deleted at 2026-12-19 10:15:30, in dbo.Items(id=7)</NotFound>"), "refusal"],
  ["a dotted code", faultWith("<Error>item.unknown.404</Error>"), "refusal"],
  ["a message key", faultWith("item.not.found"), "refusal"],
  ["a refused login", faultWith("", "s:Server.Unauthenticated"), "refusal"],
  [
    "an application's subcode",
    fault("Receiver", { ns: SOAP12 }).replace(
      "</s:Code>",
      '<s:Subcode><s:Value xmlns:a="urn:x">a:NotFound</s:Value></s:Subcode>$&',
    ),
    "refusal",
  ],
  ["its own code in the wrong encoding", Buffer.from(faultWith("não", "a:NotFound"), "latin1"), "refusal"],
  ["an empty exception", faultWith("<exception/>"), "failure"],
  ["a wrapped host name", faultWith("<ServerInfo><hostName>web7</hostName></ServerInfo>"), "failure"],
  ["a German .NET trace", faultWith("System.Exception: x\n   bei Shop.Service.Get(String id)"), "failure"],
  ["a Node trace", faultWith("TypeError: x\n    at get (/app/x.js:1:2)"), "failure"],
  ["a Ruby trace", faultWith("app/x.rb:12:in `get'"), "failure"],
  ["Perl's die", faultWith("no database at lib/Shop.pm line 3."), "failure"],
  ["Axis's NoService", faultWith("", "a:Server.NoService", "http://xml.apache.org/axis/"), "failure"],
  ["an empty detail", faultWith("\n"), "failure"],
  [
    "Axis's host and trace",
    faultWith(axis("hostname", "app1") + axis("stackTrace", "x"), "s:Server.generalException"),
    "failure",
  ],
  [
    "JAX-WS's trace",
    faultWith('<e:exception xmlns:e="http://jax-ws.dev.java.net/"><message>x</message></e:exception>'),
    "failure",
  ],
  ["a trace in an element", faultWith(`<Exception>${JAVA_TRACE}</Exception>`), "failure"],
  ["a trace as text", faultWith("Traceback (most recent call last):\n  File x"), "failure"],
  ["a host name", faultWith("app1.prod.example.com"), "failure"],
  [
    "WCF's InternalServiceFault",
    faultWith("<ExceptionDetail><Message>x</Message></ExceptionDetail>", "a:InternalServiceFault", WCF),
    "failure",
  ],
  [
    "WS-Addressing's EndpointUnavailable",
    faultWith("<RetryAfter>5</RetryAfter>", "a:EndpointUnavailable", WSA),
    "failure",
  ],
  ["a vendor's code with 503", faultWith("<Busy/>", "a:Busy"), "failure", 503],
  ["any fault with 429", fault("Client"), "throttled", 429],
  ["a Server fault with 401", fault("Server"), "refusal", 401],
])("by default, %s", async ([, body, meaning, status = 500]) => {
  const plan = await planner().plan(track(1));
  const read = await readReply({ status, headers: ["Content-Type", "text/xml"], body: Buffer.from(body) }, plan);
  expect(classify(read, plan.rule).meaning).toBe(meaning);
});

async function expired(world, settings) {
  const gateway = await world.gateway(settings);
  await gateway.call(track(1));
  world.clock.advance(6 * MINUTE);
  return gateway;
}

test("a declared fault reaches the caller, and WCF's failure gets the stale copy and counts", async ({
  world,
  provider,
}) => {
  const gateway = await expired(world);
  const failures = async () => /provider_failures_total\S* (\d+)/.exec((await gateway.api("/metrics")).text)[1];
  provider.answer(NOT_FOUND);
  expect(await gateway.call(track(1))).toMatchObject({ status: 500, text: NOT_FOUND.body });
  expect(await failures()).toBe("0");
  provider.answer({ status: 500, body: faultWith("", "a:InternalServiceFault", WCF) });
  expect(await gateway.value(track(1))).toBe("1#1");
  expect(await failures()).toBe("1");
});

test("once a revalidation is refused, callers get the refusal", async ({ world, provider }) => {
  const gateway = await expired(world, { operation: { staleWhileRevalidate: "1h" } });
  provider.answer(NOT_FOUND);
  expect(await gateway.value(track(1))).toBe("1#1");
  await expect.poll(() => gateway.core.cache.lookup.deps.flights.count).toBe(0);
  expect((await gateway.call(track(1))).text).toBe(NOT_FOUND.body);
});

test("slow faults for other keys do not make a working key stale", async ({ world, provider }) => {
  const gateway = await expired(world);
  // The provider's slowness is the subject: it must outlast the grace that a failing one gets.
  provider.answer(async ({ text }) => {
    await delay(250);
    return textIn(text, "TrackingNumber") === "1" ? result("live") : { status: 500, body: fault("Server") };
  });
  for (const number of [2, 3]) await gateway.call(track(number));
  expect(await gateway.value(track(1))).toBe("live");
});

describe("reply rules", () => {
  const severity = (level) => result(`<HighestSeverity>${level}</HighestSeverity>`);
  const replies = [
    { when: "//HighestSeverity = 'FAILURE'", is: "failure" },
    { when: "contains(//faultstring, 'no')", is: "throttled" },
    { when: "//HighestSeverity", is: "refusal" },
  ];

  test("decide what a stale copy stands in for, and no error displaces it", async ({ world, provider }) => {
    const gateway = await expired(world, { service: { replies } });
    for (const [reply, text, detail] of [
      [severity("FAILURE"), result("1#1"), "stale-provider-failure"],
      [severity("ERROR"), severity("ERROR"), "refusal"],
      [{ status: 500, body: fault("Client") }, result("1#1"), "stale-provider-throttled"],
    ]) {
      provider.answer(reply);
      expect(await gateway.call(track(1))).toMatchObject({ text, cache: expect.stringContaining(`detail=${detail}`) });
    }
    // Past the hold-off.
    world.clock.advance(MINUTE);
    provider.answer(severity("FAILURE"));
    expect((await gateway.call(track(2))).text).toBe(severity("FAILURE"));
    provider.answer(result("back"));
    expect([await gateway.value(track(1)), await gateway.value(track(2))]).toEqual(["back", "back"]);
  });

  test.for([
    ["30s", 0.4 * MINUTE, 0.2 * MINUTE],
    ["1h", 50 * MINUTE, 11 * MINUTE],
  ])(
    "can cache a fault for %s, the operation's before the service's",
    async ([ttl, within, past], { world, provider }) => {
      const gateway = await expired(world, {
        service: { replies },
        operation: { replies: { when: "//detail/NotFound", is: "result", ttl } },
      });
      provider.answer(NOT_FOUND);
      await gateway.call(track(1));
      world.clock.advance(within);
      expect(await gateway.call(track(1))).toMatchObject({
        status: 500,
        text: NOT_FOUND.body,
        cache: expect.stringContaining("hit"),
      });
      world.clock.advance(past);
      expect((await gateway.call(track(1))).cache).toContain("fwd=stale");
    },
  );

  test("and ttlFrom see the values behind references, even in a circle", async ({ world, provider }) => {
    const gateway = await world.gateway({
      operation: { replies: { when: "//R/status/code = 99", is: "refusal" }, ttlFrom: "//ttl" },
    });
    const encoded = (code) =>
      envelope(
        `<R><status href="#a"/><ttl href="#c"/></R><multiRef id="a"><code href="#b"/><self href="#a"/></multiRef>` +
          `<multiRef id="b">${code}</multiRef><multiRef id="c">20</multiRef>`,
      );
    provider.answer(encoded(99));
    expect((await gateway.call(track(1))).cache).toContain("detail=refusal");
    provider.answer(encoded(0));
    await gateway.call(track(1));
    expect((await gateway.call(track(1))).cache).toMatch(/hit; ttl=1?\d$/);
  });

  test("make no operation cacheable", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { replies: { when: "//Value", is: "result", ttl: "1h" } } });
    for (const _call of [1, 2]) expect((await gateway.call(operation("Pay"))).cache).toContain("detail=no-ttl");
    expect(provider.calls).toBe(2);
  });

  test("see a large reply, and past their limit it is relayed and not stored", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { replies: { when: "//Bad", is: "refusal" } } });
    const detailWith = async (number, rows, last) => {
      provider.answer(result("<r>1</r>".repeat(rows) + last));
      return (await gateway.call(track(number))).cache.split("; ").at(-1);
    };
    expect(await detailWith(1, 20_000, "")).toBe("stored");
    expect(await detailWith(2, 20_000, "<Bad/>")).toBe("detail=refusal");
    expect(await detailWith(3, 60_000, "")).toBe("detail=too-large");
  });

  test("that fail on a reply mean a live, unstored call and one warning", async ({ world }) => {
    const when = `${"//node()[".repeat(14)}false()${"]".repeat(14)}`;
    const gateway = await world.gateway({ service: { replies: { when, is: "failure" } } });
    for (const number of [1, 2])
      expect(await gateway.call(track(1))).toMatchObject({
        text: result(`1#${number}`),
        cache: "soapcache; fwd=miss; detail=bad-expression",
      });
    expect(world.logs.filter((line) => line.includes("cannot be used"))).toHaveLength(1);
  });
});

describe("lifetime", () => {
  const goTo = (world, time) => world.clock.advance(Date.parse(time) - world.clock.now());
  const isHit = async (gateway, number = 1) => (await gateway.call(track(number))).cache.includes("hit");

  test("ttlFrom takes a time or seconds, and only shortens", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: { ttlFrom: "//Until" } });
    goTo(world, "2031-05-05T10:00:00Z");
    const stated = [
      "2031-05-05T12:01:00+02:00",
      " 60 ",
      "86400",
      "",
      "2031-05-06",
      "2031-05-05T09:00:00Z",
      "0",
      "soon",
    ];
    provider.answer(({ text }) => result(`<Until>${stated[textIn(text, "TrackingNumber")]}</Until>`));
    const each = async (ask) => {
      const answers = [];
      for (const number of stated.keys()) answers.push(await ask(number));
      return answers;
    };
    expect(await each(async (number) => (await gateway.call(track(number))).cache.split("; ").at(-1))).toEqual([
      ...Array(5).fill("stored"),
      "detail=expired",
      "detail=expired",
      "detail=bad-expression",
    ]);
    expect(await each((number) => isHit(gateway, number))).toEqual([true, true, true, true, true, false, false, false]);
    world.clock.advance(2 * MINUTE);
    expect((await each((number) => isHit(gateway, number))).slice(0, 5)).toEqual([false, false, true, true, true]);
    world.clock.advance(4 * MINUTE);
    expect(await isHit(gateway, 2)).toBe(false);
  });

  test.for([
    ["the start of summer time", "0 16 * * 1-5", "2031-03-28T15:30:00Z", "2031-03-31T14:00:00Z"],
    ["its end", "0 16 * * 1-5", "2031-10-24T14:30:00Z", "2031-10-27T15:00:00Z"],
    ["an hour that is skipped", "30 2 * * *", "2031-03-29T12:00:00Z", "2031-03-30T01:00:00Z"],
    ["the end of the month", "0 0 1 * *", "2032-02-10T12:00:00Z", "2032-02-29T23:00:00Z"],
  ])("expireOn holds across %s", async ([, cron, fetched, expires], { world, provider }) => {
    const gateway = await world.gateway({ operation: { ttl: "60d", expireOn: { cron, timezone: "Europe/Berlin" } } });
    goTo(world, fetched);
    await gateway.call(track(1));
    await gateway.settle();
    expect((await world.rows("current_cache"))[0].expires_at).toEqual(new Date(expires));
    goTo(world, expires);
    await provider.stop();
    expect((await gateway.call(track(1))).cache).toContain("stale-provider");
    world.clock.advance(HOUR);
    expect((await gateway.call(track(1))).status).toBe(500);
  });

  test("a reply that was on its way at the time is not kept for another day", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: { ttl: "1d", expireOn: { cron: "0 16 * * *" } } });
    goTo(world, "2031-05-05T15:59:00Z");
    const held = provider.holdNextReply();
    const reply = gateway.call(track(1));
    await held.arrived;
    world.clock.advance(2 * MINUTE);
    held.release();
    expect((await reply).cache).toContain("detail=expired");
  });
});
