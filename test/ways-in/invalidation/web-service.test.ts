import soap from "soap";
import { describe, expect } from "vitest";
import { TOKEN, test } from "../../support/fixtures.js";
import { post } from "../../support/http.js";
import { envelope, invalidate, operation, SERVICE_KEY, SOAP12, textIn, track } from "../../support/messages.js";

const sendTo = (gateway, body, { query = `?token=${TOKEN}`, service = "tracking", headers } = {}) =>
  post(`${gateway.url}/_soapcache/invalidate/${service}${query}`, body, { headers });

/** Which of these requests go to the provider after `change`, when all were cached before it. */
async function refetched(gateway, requests, change) {
  for (const request of requests) await gateway.call(...[request].flat());
  await gateway.settle();
  await change();
  const missed = [];
  for (const [index, request] of requests.entries()) {
    if (!(await gateway.call(...[request].flat())).cache.includes("hit")) missed.push(index);
  }
  return missed;
}

describe("what an invalidation covers", () => {
  const parcels = [track(1), track(2), track(3)];

  test.for([
    ["a bare key", envelope(invalidate(1)), [0]],
    ["Figure 12's wrapped key", envelope(`<InvalidationRequest>\n${invalidate(2)}\n</InvalidationRequest>`), [1]],
    [
      "many keys",
      envelope(`<x:InvalidationRequest xmlns:x="urn:any">${invalidate(1)}${invalidate(3)}</x:InvalidationRequest>`),
      [0, 2],
    ],
    ["pretty-printed keys", envelope(invalidate("\n  2\n", `\n  ${SERVICE_KEY}\n`)), [1]],
    ["SOAP 1.2", envelope(invalidate(3), { ns: SOAP12 }), [2]],
    ["no message key", envelope(invalidate()), [0, 1, 2]],
    ["another service key", envelope(invalidate(1, "urn:other")), []],
  ])("%s", async ([, message, expected], { gateway }) => {
    const change = async () => {
      const reply = await sendTo(gateway, message);
      expect([reply.status, reply.text.includes(SOAP12)]).toEqual([200, message.includes(SOAP12)]);
    };
    expect(await refetched(gateway, parcels, change)).toEqual(expected);
  });

  test("every variant, and entries that may be about the key without being named by it", async ({ gateway }) => {
    const multiRef = operation("GetTrackingInfo", '<TrackingNumber href="#a"/><v id="a">1</v>');
    const two = track("1</TrackingNumber><TrackingNumber>2");
    const requests = [
      track(1),
      track(1, { ns: SOAP12 }),
      [track(1), { path: "?x" }],
      multiRef,
      two,
      track(" 1 "),
      track(11),
    ];
    expect(await refetched(gateway, requests, () => gateway.invalidate("1"))).toEqual([0, 1, 2, 3, 4, 5]);
  });

  test("it is idempotent, and the next reply is cached again", async ({ gateway, world }) => {
    await gateway.call(track(1));
    await gateway.invalidate("1");
    await gateway.invalidate("1");
    await gateway.call(track(1));
    await gateway.settle();
    expect(await gateway.value(track(1))).toBe("1#2");
    expect(await world.rows("current_cache")).toHaveLength(1);
  });

  test("a soap client built from the served WSDL invalidates an entry", async ({ gateway }) => {
    const client = await soap.createClientAsync(`${gateway.url}/_soapcache/invalidate/tracking?wsdl`);
    client.setSecurity(new soap.BearerSecurity(TOKEN));
    const change = () => client.invalidateAsync({ serviceKey: SERVICE_KEY, messageKey: "2" });
    expect(await refetched(gateway, parcels, change)).toEqual([1]);
  });

  test("the command invalidates by key, by default key, by operation or a whole service", async ({ world }) => {
    const settings = {
      service: {
        operations: { GetTrackingInfo: { ttl: "5m", messageKey: "//TrackingNumber" }, GetRate: { ttl: "5m" } },
      },
    };
    world.writeConfig(settings);
    const gateway = await world.gateway(settings);
    const requests = [track(1), track(2), operation("GetRate", "a"), operation("GetRate", "b")];
    const missedAfter = (...args) =>
      refetched(gateway, requests, async () =>
        expect((await world.cli("invalidate", "tracking", ...args)).code).toBe(0),
      );
    const explained = await world.cli("explain", "tracking", world.write("rate.xml", requests[3]), "--json");

    expect(await missedAfter("--operation", "GetTrackingInfo", "--key", "2")).toEqual([1]);
    expect(await missedAfter("--key", JSON.parse(explained.stdout).messageKey)).toEqual([3]);
    expect(await missedAfter("--operation", "GetRate")).toEqual([2, 3]);
    expect(await missedAfter()).toEqual([0, 1, 2, 3]);
  });
});

describe("bad input", () => {
  test("a missing or wrong token, or another service's, gets 401 and changes nothing", async ({ world, provider }) => {
    const { services } = world.config();
    const settings = { services: { ...services, other: { upstream: provider.url } } };
    world.writeConfig(settings);
    const gateway = await world.gateway(settings);
    const generated = (await world.cli("token", "other")).stdout.trim();
    const message = envelope(invalidate(1));
    const attempts = async () => {
      for (const query of ["", "?token=", "?token=wrong", `?token=${generated}`])
        expect((await sendTo(gateway, message, { query })).status).toBe(401);
      expect((await sendTo(gateway, message, { service: "other" })).status).toBe(401);
      expect((await sendTo(gateway, message, { service: "other", query: `?token=${generated}` })).status).toBe(200);
    };
    expect(await refetched(gateway, [track(1)], attempts)).toEqual([]);
  });

  test.for([
    [envelope("<invalidate><messageKey>1</messageKey></invalidate>"), "serviceKey"],
    [envelope(`${invalidate(1)}<invalidate/>`), "serviceKey"],
    [envelope("<InvalidationRequest/>"), "no invalidate element"],
    ["<s:Envelope", "not well-formed"],
  ])("a malformed message gets a Client fault that names the part: %#", async ([message, part], { gateway }) => {
    const attempt = async () => {
      const { text } = await sendTo(gateway, message);
      expect([textIn(text, "faultcode"), textIn(text, "faultstring")]).toEqual([
        "soap:Client",
        expect.stringContaining(part),
      ]);
    };
    expect(await refetched(gateway, [track(1)], attempt)).toEqual([]);
  });

  test("one that cannot be made durable gets a Server fault", async ({ world }) => {
    const link = await world.link();
    const gateway = await world.gateway({ database: link.url });
    await link.cut();
    const reply = await sendTo(gateway, envelope(invalidate(1)));
    expect([reply.status, textIn(reply.text, "faultcode")]).toEqual([500, "soap:Server"]);
    await link.open();
  });
});
