import { once } from "node:events";
import { request } from "node:http";
import { describe, expect } from "vitest";
import { checkConfig } from "../../src/config/load.js";
import { HOUR, MINUTE, test } from "../support/fixtures.js";
import { operation, result, textIn, track } from "../support/messages.js";

const detailOf = ({ cache }) => /detail=(\S+)/.exec(cache)?.[1] ?? /hit|stored/.exec(cache)?.[0];
const stateOf = async (gateway) => (await gateway.api("/api/health")).json.providers[0];
const waiting = (gateway, count) =>
  expect.poll(() => gateway.core.calls.deps.guards.of("tracking").throttle.status.waiting).toBe(count);

async function withStaleCopy(world, settings) {
  const gateway = await world.gateway(settings);
  await gateway.call(track("stale"));
  world.clock.advance(6 * MINUTE);
  return gateway;
}

describe("a provider that asks for fewer calls", () => {
  const slowDown = (headers) => ({ status: 429, headers, body: "slow down" });

  test.for([
    ["seconds", { "Retry-After": "120" }, 120],
    [
      "a date by its own clock",
      { "Retry-After": "Mon, 01 Jan 2001 00:02:00 GMT", Date: "Mon, 01 Jan 2001 00:00:00 GMT" },
      120,
    ],
    ["a day, which is bounded", { "Retry-After": "86400" }, 600],
  ])("gets no cacheable ones for %s", async ([, headers, seconds], { world, provider }) => {
    const gateway = await withStaleCopy(world);
    provider.answer(slowDown(headers));
    expect(detailOf(await gateway.call(track("stale")))).toBe("stale-provider-throttled");
    provider.answer();
    world.clock.advance((seconds - 30) * 1000);

    expect(detailOf(await gateway.call(track("stale")))).toBe("stale-held-off");
    const refused = await gateway.call(track(2));
    expect([refused.status, textIn(refused.text, "faultstring")]).toEqual([
      503,
      expect.stringContaining("was not sent"),
    ]);
    expect(Number(refused.headers["retry-after"])).toBeGreaterThan(15);
    expect(Number(refused.headers["retry-after"])).toBeLessThanOrEqual(30);
    expect((await gateway.api("/metrics")).text).toMatch(/hold_off_tenants\S* 1\n/);
    expect(provider.calls).toBe(2);

    expect((await gateway.call(operation("Pay"))).status).toBe(200);
    world.clock.advance(30_000);
    expect(detailOf(await gateway.call(track(2)))).toBe("stored");
  });

  test("and states no time is backed off from, for longer each time", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { replies: { when: "//Value = 'limit'", is: "throttled" } } });
    // The clock stands still, so that a slow machine cannot outlast the first back-off.
    const start = Date.now();
    world.clock.now = () => start + world.ahead;
    provider.answer(result("limit"));
    for (const seconds of [1, 2, 4]) {
      expect(detailOf(await gateway.call(track(1)))).toBe("provider-throttled");
      expect((await gateway.call(track(1))).headers["retry-after"]).toBe(String(seconds));
      world.clock.advance(seconds * 1000);
    }
    world.clock.advance(MINUTE);
    await gateway.call(track(1));
    expect((await gateway.call(track(1))).headers["retry-after"]).toBe("1");
  });

  test("holds off only the tenant that it said so to, also after an uncached call", async ({ world, provider }) => {
    const gateway = await world.gateway({
      operation: { credentials: "partition" },
      service: { credentialSoapHeaders: "Login", perCallFields: "//nonce", keyHeaders: "X-Tenant" },
    });
    let nonce = 0;
    const login = (key) => ({ header: `<Login><key>${key}</key><nonce>n-${++nonce}</nonce></Login>` });
    provider.answer(slowDown({ "Retry-After": "120" }));
    await gateway.call(operation("Pay", "", login("ann-1")));
    provider.answer();
    expect(detailOf(await gateway.call(track(1, login("ann-1"))))).toBe("held-off");
    expect(detailOf(await gateway.call(track(1, login("bob-1"))))).toBe("stored");
    expect(detailOf(await gateway.call(track(1, login("ann-1")), { headers: { "X-Tenant": "b" } }))).toBe("stored");
  });

  test("is heeded by every gateway that shares its throttle", async ({ world, provider }) => {
    const settings = { service: { throttle: { concurrent: 5 } } };
    const [one, other] = [await world.gateway(settings), await world.gateway(settings)];
    provider.answer(slowDown({ "Retry-After": "120" }));
    await one.call(track(1));
    await one.core.calls.deps.guards.of("tracking").throttle.report();
    expect([detailOf(await other.call(track(2))), provider.calls]).toEqual(["held-off", 1]);
  });
});

describe("throttle", () => {
  test("concurrent holds across gateways: a call waits, one with a copy takes that, and hits are free", async ({
    world,
    provider,
  }) => {
    const settings = { service: { throttle: { concurrent: 1, wait: "1m" } } };
    const [one, other] = [await world.gateway(settings), await withStaleCopy(world, settings)];
    await other.call(track("fresh"));
    await other.core.calls.deps.guards.of("tracking").throttle.report();
    const held = provider.holdNextReply();
    const first = one.call(operation("Pay"));
    await held.arrived;

    const second = other.value(track(2));
    await waiting(other, 1);
    expect((await other.api("/metrics")).text).toMatch(/throttle_waiting_calls\S* 1\n/);
    expect([detailOf(await other.call(track("stale"))), detailOf(await other.call(track("fresh")))]).toEqual([
      "stale-throttle",
      "hit",
    ]);
    expect(provider.calls).toBe(3);
    held.release();
    expect([(await first).status, await second]).toEqual([200, "2#4"]);
  });

  test("a call that has waited its time gets a fault that names the limit, and changes nothing", async ({
    world,
    provider,
  }) => {
    const operations = { GetTrackingInfo: { ttl: "5m", reads: "parcels" }, Move: { writes: "parcels" } };
    const gateway = await world.gateway({ service: { operations, throttle: { concurrent: 1, wait: "50ms" } } });
    await gateway.call(track(1));
    const held = provider.holdNextReply();
    const first = gateway.call(track(2));
    await held.arrived;
    const refused = await gateway.call(operation("Move"));
    expect(textIn(refused.text, "faultstring")).toBe(
      "soapcache: the call was not sent: it is over throttle.concurrent (1)",
    );
    expect([detailOf(await gateway.call(track(1))), provider.calls]).toEqual(["hit", 2]);
    held.release();
    await first;
  });

  test("perSecond holds in any second, across gateways", async ({ world, provider }) => {
    const settings = { service: { throttle: { perSecond: 3, wait: "1m" } } };
    const gateways = [await world.gateway(settings), await world.gateway(settings)];
    const arrivals = [];
    provider.answer(() => result(arrivals.push(performance.now())));
    await Promise.all(Array.from({ length: 7 }, (_, at) => gateways[at % 2].call(operation("Pay"))));
    expect(arrivals).toHaveLength(7);
    // A stall of this process, which is the provider too, can make an arrival seem later than it was.
    expect(Math.min(...arrivals.slice(3).map((time, at) => time - arrivals[at]))).toBeGreaterThan(700);
  });

  test("perDay outlasts a restart, and begins anew at midnight in its zone", async ({ world, provider }) => {
    world.clock.advance(Date.parse("2031-05-05T13:00:00Z") - Date.now());
    const settings = { service: { throttle: { perDay: 3, timezone: "Asia/Tokyo", wait: "1m" } } };
    const before = await world.gateway(settings);
    for (const number of [1, 2, 1]) await before.call(track(number));
    await before.stop();

    const gateway = await world.gateway(settings);
    expect((await stateOf(gateway)).throttle).toMatchObject({ dayCalls: 2, perDay: 3 });
    expect(detailOf(await gateway.call(track(3)))).toBe("stored");
    const refused = await gateway.call(track(4));
    expect(refused.text).toContain("throttle.perDay (3)");
    expect(Math.round(refused.headers["retry-after"] / 60)).toBe(120);
    world.clock.advance(2 * HOUR);
    expect([detailOf(await gateway.call(track(4))), provider.calls]).toEqual(["stored", 4]);
  });

  test("a call that never connected costs no quota", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { throttle: { perDay: 1 } } });
    await provider.stop();
    await gateway.call(track(1));
    await provider.start();
    expect(await gateway.value(track(1))).toBe("1#1");
  });

  test("a preload yields to a caller who came later, and a caller who has left is not served", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({ service: { throttle: { concurrent: 1, wait: "1m" } } });
    const held = provider.holdNextReply();
    const first = gateway.call(track("first"));
    await held.arrived;
    const request = {
      path: "",
      headers: ["Content-Type", "text/xml"],
      body: Buffer.from(track("preload")),
      inBackground: true,
    };
    const preloaded = gateway.core.calls.call(gateway.core.services.get("tracking"), request);
    const leaving = new AbortController();
    gateway.call(track("gone"), { signal: leaving.signal }).catch(() => undefined);
    await waiting(gateway, 2);
    leaving.abort();
    await waiting(gateway, 1);
    const later = gateway.call(track("later"));
    await waiting(gateway, 2);
    held.release();
    await Promise.all([first, preloaded, later]);
    expect(provider.requests.map(({ text }) => textIn(text, "TrackingNumber"))).toEqual(["first", "later", "preload"]);
  });

  test("an uncached call goes out though its caller has left, however full the gateway is", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({
      service: { throttle: { concurrent: 1, wait: "1m" } },
      limits: { inFlight: "1MB" },
    });
    const held = provider.holdNextReply();
    const first = gateway.call(track(1));
    await held.arrived;
    const leaving = new AbortController();
    gateway.call(operation("Pay", "x".repeat(400_000)), { signal: leaving.signal }).catch(() => undefined);
    await waiting(gateway, 1);
    leaving.abort();
    await expect.poll(() => gateway.core.cache.lookup.deps.flights.background.size).toBe(1);
    held.release();
    await first;
    await expect.poll(() => provider.last.text.length).toBeGreaterThan(400_000);
  });

  test("a caller who stops reading a streamed reply gives its place up", async ({ world, provider }) => {
    const limits = { reply: "1MB", slowSender: "300ms" };
    const gateway = await world.gateway({ service: { throttle: { concurrent: 1, wait: "20s" } }, limits });
    provider.answer(({ number }) => result(number === 1 ? "x".repeat(2 ** 25) : "next"));
    const [stalled] = await once(request(`${gateway.url}/tracking`, { method: "POST" }).end(track(1)), "response");
    world.cleanups.push(() => stalled.destroy());
    expect(await gateway.value(track(2))).toBe("next");
  });

  test("a key is fetched once across gateways", async ({ world, provider }) => {
    const settings = { service: { throttle: { concurrent: 5 } }, manager: { enabled: false } };
    const [one, other] = [await world.gateway(settings), await world.gateway(settings)];
    const held = provider.holdNextReply();
    const first = one.value(track(1));
    await held.arrived;
    const others = [other.value(track(1)), other.value(track(1))];
    await expect.poll(() => other.core.cache.lookup.deps.flights.count).toBe(1);
    held.release();
    expect([...(await Promise.all([first, ...others])), provider.calls]).toEqual(["1#1", "1#1", "1#1", 1]);
  });

  test("with the database down each gateway keeps to its part, and its calls are counted afterwards", async ({
    world,
    provider,
  }) => {
    const link = await world.link();
    const settings = { database: link.url, service: { throttle: { perDay: 8 } } };
    const gateways = [await world.gateway(settings), await world.gateway(settings)];
    for (const _call of [1, 2]) await gateways[0].call(operation("Pay"));
    for (const { core } of [...gateways, ...gateways]) await core.calls.deps.guards.of("tracking").throttle.report();
    await link.cut();
    for (const gateway of gateways) {
      const statuses = [];
      for (const _call of [1, 2, 3, 4]) statuses.push((await gateway.call(operation("Pay"))).status);
      expect(statuses).toEqual([200, 200, 200, 503]);
    }
    await link.open();
    await expect.poll(async () => (await stateOf(gateways[1])).throttle.dayCalls).toBe(8);
    expect(provider.calls).toBe(8);
  });

  test("a reload changes the limits and keeps the count, and one that removes them frees the waiting", async ({
    world,
    provider,
  }) => {
    const gateway = await world.gateway({ service: { throttle: { perDay: 5 } } });
    const reload = (throttle) =>
      gateway.core.reload(checkConfig(world.config({ service: { throttle } }), world.dir, () => "test"));
    const held = provider.holdNextReply();
    const first = gateway.call(track(1));
    await held.arrived;
    await reload({ concurrent: 1, wait: "1m" });
    const second = gateway.value(track(2));
    await waiting(gateway, 1);
    await reload(undefined);
    expect(await second).toBe("2#2");
    held.release();
    await first;
  });
});

describe("a provider that is plainly down", () => {
  const settings = { service: { timeout: "1s", operations: { "*": { ttl: "5m" }, Pay: {} } } };
  const timeOut = (gateway, ...requests) => Promise.all(requests.map((request) => gateway.call(request)));

  test("gets one trial call at a time, while callers fail fast or take their copy", async ({ world, provider }) => {
    const gateway = await withStaleCopy(world, settings);
    provider.answer(() => undefined);
    await timeOut(gateway, track(1), track(2), track(3));
    await gateway.core.reload(
      checkConfig(world.config({ service: { ...settings.service, timeout: "1m" } }), world.dir, () => "test"),
    );

    provider.answer();
    const held = provider.holdNextReply();
    const details = [];
    for (const number of [4, 5, "stale", 6]) details.push(detailOf(await gateway.call(track(number))));
    expect(details).toEqual(["provider-down", "provider-down", "stale-provider-failing", "provider-down"]);
    expect([provider.calls, (await stateOf(gateway)).down]).toEqual([5, true]);

    held.release();
    await expect.poll(async () => (await stateOf(gateway)).down).toBe(false);
    expect([detailOf(await gateway.call(track(4))), detailOf(await gateway.call(track(5)))]).toEqual(["hit", "stored"]);
  });

  test("is not taken to be so for one slow operation", async ({ world, provider }) => {
    const gateway = await world.gateway(settings);
    provider.answer(({ text }) => (text.includes("Report") ? undefined : result("x")));
    await timeOut(gateway, ...[1, 2, 3].map((number) => operation("Report", number)));
    expect(detailOf(await gateway.call(operation("Report", 4)))).toBe("provider-down");
    expect(detailOf(await gateway.call(track(1)))).toBe("stored");
  });

  test("nor for one key that hangs, and no longer once an uncached call is answered", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { ...settings.service, timeout: "400ms" } });
    provider.answer(({ text }) => (text.includes("bad") ? undefined : result("x")));
    for (const _call of [1, 2, 3]) await gateway.call(track("bad"));
    expect([detailOf(await gateway.call(track("bad"))), detailOf(await gateway.call(track(1)))]).toEqual([
      "provider-down",
      "stored",
    ]);

    await timeOut(gateway, track("bad 1"), track("bad 2"), track("bad 3"));
    expect((await stateOf(gateway)).down).toBe(true);
    await gateway.call(operation("Pay"));
    expect((await stateOf(gateway)).down).toBe(false);
  });

  test("nor for one tenant's calls", async ({ world, provider }) => {
    const gateway = await world.gateway({ operation: { credentials: "partition" } });
    const as = (user, number) => gateway.call(track(number), { headers: { Cookie: `sid=${user}` } });
    provider.answer(({ headers }) => (headers.cookie === "sid=ann" ? { status: 503 } : result("x")));
    for (const number of [1, 2, 3]) await as("ann", number);
    const held = provider.holdNextReply();
    const trial = as("ann", 4);
    await held.arrived;
    expect(detailOf(await as("bob", 1))).toBe("stored");
    held.release();
    await trial;
  });

  test("and fails at once costs no caller anything when it is back", async ({ gateway, provider }) => {
    await provider.stop();
    for (const number of [1, 2, 3, 4]) expect(detailOf(await gateway.call(track(number)))).toBe("provider-unreachable");
    await provider.start();
    expect((await timeOut(gateway, track(1), track(2), track(3))).map(detailOf)).toEqual(Array(3).fill("stored"));
  });
});
