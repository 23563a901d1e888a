import { describe, expect } from "vitest";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { merged } from "../../support/merging.js";
import {
  fault,
  invalidate,
  operation,
  responseCache,
  result,
  SERVICE_KEY,
  textIn,
  track,
} from "../../support/messages.js";

const session = (token, more = "") => `<Session><Token>${token}</Token>${more}</Session>`;

describe("a reply that repeats a secret", () => {
  test.for(["shared", "partition"])(
    "is kept from others and from the history under %s",
    async (credentials, { world, provider }) => {
      const gateway = await world.gateway({
        operation: { credentials },
        service: { credentialSoapHeaders: "Session" },
      });
      provider.answer(({ text }) => result("x", { header: session(textIn(text, "Token")) }));
      for (const token of ["ann-1", "bob-1"]) {
        const reply = await gateway.call(track(1, { header: session(token) }));
        expect([textIn(reply.text, "Token"), reply.cache]).toEqual([
          token,
          "soapcache; fwd=miss; detail=echoed-credentials",
        ]);
      }
      await gateway.settle();
      expect(await dump(world)).not.toMatch(/ann-1|bob-1/);
    },
  );

  test("a user name or an account number is none", async ({ world, provider }) => {
    const gateway = await world.gateway({
      operation: { credentials: "partition" },
      service: { credentialSoapHeaders: "Session" },
    });
    provider.answer(result("annabel 510087020"));
    const header = session("s3cr3t-token", "<UserName>annabel</UserName><AccountNumber>510087020</AccountNumber>");
    const headers = { Authorization: `Basic ${btoa("annabel:hunter2")}`, Username: "annabel" };
    await gateway.call(track(1, { header }), { headers });
    expect((await gateway.call(track(1, { header }), { headers })).cache).toContain("hit");
  });

  test("nor is the session that the reply opens handed on", async ({ gateway, provider }) => {
    provider.answer({
      headers: { "Set-Cookie": "JSESSIONID=A1B2C3D4E5; Path=/" },
      body: result("/next;jsessionid=A1B2C3D4E5"),
    });
    expect((await gateway.call(track(1))).cache).toContain("detail=echoed-credentials");
  });
});

describe("a caller who waited", () => {
  const as =
    (gateway, user, request = track(1)) =>
    () =>
      gateway.call(request, { headers: { Authorization: `Bearer ${user}` } });

  test.for([
    ["a private fault", { status: 500, headers: { "Cache-Control": "private" }, body: fault("Server") }],
    ["a fault that may be about another's credentials", { status: 500, body: fault("Server") }],
    ["an error page with another's token", { status: 502, body: "<html>Bearer token-of-ann failed" }],
    ["a page that names another", { status: 500, body: "<html>Account annabel is locked" }],
    ["another's throttling", { status: 429, body: "slow down" }],
  ])("makes their own call in place of %s", async ([, reply], { world, provider }) => {
    const gateway = await world.gateway({ operation: { credentials: "shared" } });
    provider.answer(({ number }) => (number === 1 ? reply : result("bob's")));
    const [ann, bob] = await merged(gateway, provider, as(gateway, "token-of-ann"), as(gateway, "token-of-bob"));
    expect([ann.text, bob.text]).toEqual([reply.body, result("bob's")]);
  });

  test("makes their own call if the other's session was in an ignored block", async ({ world, provider }) => {
    const gateway = await world.gateway({
      operation: { messageKey: undefined },
      service: { ignoreSoapHeaders: "Session" },
    });
    provider.answer(({ number }) => (number === 1 ? { status: 500, body: fault("Server") } : result("bob's")));
    const [ann, bob] = ["ann-1", "bob-1"].map((token) => () => gateway.call(track(1, { header: session(token) })));
    expect((await merged(gateway, provider, ann, bob))[1].text).toBe(result("bob's"));
  });

  test.for([
    ["an outage page", { status: 503, body: "<html>down" }, track(1, { licence: "other" })],
    ["a fault for the same request", { status: 500, body: fault("Server") }, track(1)],
  ])("takes %s", async ([, reply, request], { gateway, provider }) => {
    provider.answer(reply);
    const [, waiter] = await merged(
      gateway,
      provider,
      () => gateway.call(track(1)),
      () => gateway.call(request),
    );
    expect([waiter.status, waiter.text, provider.calls]).toEqual([reply.status, reply.body, 1]);
  });
});

describe("HTTP headers", () => {
  test("those whose names suggest a secret or a user bypass, unless they are exempt", async ({ world }) => {
    const gateway = await world.gateway({ service: { ignoreHeaders: "X-Trace-*" } });
    const statusWith = async (name) => (await gateway.call(track(1), { headers: { [name]: "a" } })).cache;
    await gateway.call(track(1));
    for (const name of [
      "AccessToken",
      "Username",
      "Password",
      "X-Session-Id",
      "sessionid",
      "X-Client-Secret",
      "JWT",
      "X-Auth",
    ])
      expect(await statusWith(name), name).toBe("soapcache; fwd=bypass; detail=credentials");
    for (const name of ["User-Agent", "X-Request-Id", "X-Trace-Token", "X-Author", "Proxy-Authorization", "Keep-Alive"])
      expect(await statusWith(name), name).toContain("hit");
  });

  test("Accept-Language and keyHeaders keep replies apart with no Vary", async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { keyHeaders: ["X-Tenant", "X-Tenant-Key"] } });
    const asked = [
      {},
      { "Accept-Language": "de" },
      { "accept-language": "es" },
      { "X-Tenant": "a" },
      { "X-Tenant": "b" },
      { "X-Tenant-Key": "k1" },
      { "X-Tenant-Key": "k2" },
    ];
    for (const _round of [1, 2])
      for (const [at, headers] of asked.entries())
        expect(await gateway.value(track(1), { headers })).toBe(`1#${at + 1}`);
    expect(await gateway.value(track(1), { headers: { "Accept-Language": "*" } })).toBe("1#1");
    expect(await gateway.value(track(1), { headers: { "X-Tenant": "a", Connection: "close, X-Tenant" } })).toBe("1#1");
    expect(provider.calls).toBe(asked.length);
  });

  test("a refresh repeats the headers that are in the key", async ({ world, provider }) => {
    const gateway = await world.gateway({
      operation: { refresh: true },
      service: { keyHeaders: "X-Tenant" },
      manager: { refreshInterval: "20ms" },
    });
    const headers = { "X-Tenant": "a", "Accept-Language": "de" };
    await gateway.call(track(1), { headers });
    await gateway.settle();
    world.clock.advance(4.8 * MINUTE);
    await gateway.call(track(1), { headers });
    await expect.poll(() => provider.calls).toBe(2);
    expect(provider.last.headers).toMatchObject({ "x-tenant": "a", "accept-language": "de" });
  });

  test("ignoreCookies takes a pattern", async ({ world }) => {
    const gateway = await world.gateway({ service: { ignoreCookies: "incap_ses_*" } });
    expect(await gateway.value(track(1), { headers: { Cookie: "incap_ses_1=a" } })).toBe("1#1");
    expect(await gateway.value(track(1), { headers: { Cookie: "incap_ses_22=b" } })).toBe("1#1");
    expect(await gateway.value(track(1), { headers: { Cookie: "incap=b" } })).toBe("1#2");
  });
});

describe("after a change of settings", () => {
  test.for([
    ["storePrivate", { service: { storePrivate: true } }, {}],
    ["an operation's storePrivate", { operation: { storePrivate: true } }, {}],
    [
      "replies",
      { service: { storePrivate: true } },
      { service: { storePrivate: true, replies: { when: "//Value", is: "refusal" } } },
    ],
    ["subscribe", { service: { storePrivate: true } }, { service: { storePrivate: true, subscribe: true } }],
  ])("of %s, an entry is neither fresh nor a stale copy", async ([, before, after], { world, provider }) => {
    provider.answer({ headers: { "Cache-Control": "private" }, body: result("old") });
    const first = await world.gateway(before);
    expect((await first.call(track(1))).cache).toContain("stored");
    await first.stop();
    await provider.stop();
    expect((await (await world.gateway(after)).call(track(1))).cache).toBe(
      "soapcache; fwd=miss; detail=provider-unreachable",
    );
  });

  test("that have no bearing on it, an entry still hits", async ({ world }) => {
    const first = await world.gateway();
    await first.call(track(1));
    await first.stop();
    const second = await world.gateway({
      operation: { ttl: "1h", history: 3, volatileFields: "//At" },
      service: { timeout: "5s" },
    });
    expect(await second.value(track(1))).toBe("1#1");
  });
});

test("where a parameter stands is part of a query", async ({ world, provider }) => {
  const gateway = await world.gateway({
    service: { operations: { SearchBooks: { ttl: "5m", containment: BOOKS_RULE } } },
  });
  provider.answer(bookList([{ genre: "sf", price: 5 }]));
  const derives = async (xml) => (await gateway.call(operation("SearchBooks", xml))).cache.includes("derived");
  const within = (name) => `<${name}><genre>sf</genre></${name}>`;
  expect(await derives(within("include"))).toBe(false);
  for (const name of ["exclude", "avoid"]) expect(await derives(within(name)), name).toBe(false);
  expect(await derives(`${within("include")}<maxPrice>9</maxPrice>`)).toBe(true);
  await gateway.call(search());
  expect(await derives(`${within("exclude")}<maxPrice>9</maxPrice>`)).toBe(false);
  expect(await derives(within("include") + within("other"))).toBe(false);
  expect(await derives(within("filter"))).toBe(true);
  expect(await derives(within("BookCriteria"))).toBe(true);
  for (const name of ["skip", "ohne", "EXCLUDE_FILTER", "filterOut", "deselect"])
    expect(await derives(within(name)), name).toBe(false);

  const modes = (first, second) => `<f mode="in">${first}</f><f mode="out">${second}</f>`;
  await derives(modes("<genre>sf</genre>", ""));
  expect(await derives(modes("", "<genre>sf</genre>"))).toBe(false);
  expect(await derives(`${modes("<genre>sf</genre>", "")}<maxPrice>9</maxPrice>`)).toBe(true);
});

describe("under the operator's serviceKey", () => {
  const declaring = responseCache({ more: "<serviceKey>concat('parcels-', //LicenseKey)</serviceKey>" });

  test.for([
    ["the one it declared", declaring, "parcels-L1", {}],
    ["the default", "", SERVICE_KEY, {}],
    ["the operator's", declaring, "mine", {}],
    ["one that was never read", declaring, "parcels-L1", { providerRules: false }],
  ])("a provider's invalidation works by %s", async ([, header, serviceKey, settings], { world, provider }) => {
    provider.answer(({ number }) => result(number, { header }));
    const config = { service: { serviceKey: "'mine'", ...settings } };
    const gateway = await world.gateway(config);
    const values = async (one) => [await one.value(track(1)), await one.value(track(2))];
    expect(await values(gateway)).toEqual(["1", "2"]);
    await gateway.settle();
    await gateway.invalidate("1", serviceKey);
    expect(await values(gateway)).toEqual(["3", "2"]);
    await gateway.invalidate(undefined, serviceKey);
    await gateway.stop();
    expect(await values(await world.gateway(config))).toEqual(["4", "5"]);
  });
});

test.for([
  ["held whole", {}],
  ["streamed", { limits: { reply: "64KB" } }],
])(
  "too many invalidations to read, in a reply that is %s, drop the service",
  async ([, settings], { world, provider }) => {
    const gateway = await world.gateway(settings);
    await gateway.call(track(4099));
    const header = `<InvalidationRequest>${Array.from({ length: 4100 }, (_, key) => invalidate(key)).join("")}</InvalidationRequest>`;
    provider.answer(({ text }) => (text.includes("Pay") ? result("paid", { header }) : result("new")));
    await gateway.call(operation("Pay"));
    expect(await gateway.value(track(4099))).toBe("new");
    expect(world.logs.filter((line) => line.includes("invalidation cannot be read"))).toHaveLength(1);
  },
);
