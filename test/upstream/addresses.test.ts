import { createHash } from "node:crypto";
import { expect } from "vitest";
import { test } from "../support/fixtures.js";
import { post } from "../support/http.js";
import { read } from "../support/manual.js";
import { operation, result, textIn, track } from "../support/messages.js";

const originOf = (provider) => new URL(provider.url).origin;

test.for([
  ["a=1; Path=/svc; HttpOnly", ["a=1; Path=/tracking; HttpOnly"]],
  ["a=1; Domain=.127.0.0.1; path=/svc/; Secure; SameSite=None", ["a=1; path=/tracking"]],
  ["a=1; Path=/", ["a=1; Path=/ws/Data", "a=1; Path=/data", "a=1; Path=/tracking"]],
  ["a=1", ["a=1; Path=/ws/Data", "a=1; Path=/data", "a=1; Path=/tracking"]],
  ["a=1; Path=/elsewhere", ["a=1; Path=/tracking"]],
])(
  "the cookie %s comes back to the services that it would reach directly",
  async ([cookie, expected], { world, provider }) => {
    const services = {
      tracking: { upstream: provider.url },
      data: { upstream: `${originOf(provider)}/data`, path: "/ws/Data" },
      stranger: { upstream: "http://localhost:1/svc" },
    };
    provider.answer({ headers: { "Set-Cookie": cookie }, body: result("x") });
    expect((await (await world.gateway({ services })).call(operation("Login"))).headers["set-cookie"]).toEqual(
      expected,
    );
  },
);

test("the default service's cookie does not go to another provider", async ({ world, provider }) => {
  const services = { default: { upstream: provider.url }, stranger: { upstream: "http://localhost:1/svc" } };
  provider.answer({ headers: { "Set-Cookie": "a=1; Path=/svc" }, body: result("x") });
  const { headers } = await post(`${(await world.gateway({ services })).url}/svc`, operation("Login"));
  expect(headers["set-cookie"]).toEqual(["a=1; Path=/default", "a=1; Path=/svc"]);
});

test("behind TLS and a prefix, a cookie stays Secure and gets the prefix", async ({ world, provider }) => {
  const gateway = await world.gateway({ publicUrl: "https://example.com/soap" });
  provider.answer({ headers: { "Set-Cookie": "a=1; Path=/svc; Secure" }, body: result("x") });
  expect((await gateway.call(operation("Login"))).headers["set-cookie"]).toEqual(["a=1; Path=/soap/tracking; Secure"]);
});

test.for([
  ["svc/v2?a=1", "/svc/v2?a=1"],
  ["/svc/", "/svc/"],
  ["../moved/Service.svc?a=b%20c", "/moved/Service.svc?a=b%20c"],
  ["ORIGIN/svc2", "/svc2"],
])(
  "a redirect to %s is followed through the gateway, and cached there",
  async ([location, path], { gateway, provider }) => {
    const moved = { status: 307, headers: { Location: location.replace("ORIGIN", originOf(provider)) } };
    provider.answer(({ url }) => (url === "/svc" ? moved : result(url)));
    const { location: next } = (await gateway.call(track(1))).headers;
    expect(next.startsWith(`${gateway.url}/tracking/`)).toBe(true);
    expect((await post(next, track(1))).text).toBe(result(path));
    expect((await post(next, track(1))).cache).toContain("hit");
  },
);

test("a redirect to a stranger is left alone, and a caller cannot make an address up", async ({
  gateway,
  provider,
}) => {
  const locationFor = async (Location) => {
    provider.answer({ status: 307, headers: { Location } });
    return (await gateway.call(track(1))).headers.location;
  };
  expect(await locationFor("http://127.0.0.1:1/svc")).toBe("http://127.0.0.1:1/svc");
  const encoded = (path) => Buffer.from(originOf(provider) + path).toString("base64url");
  const forged = (await locationFor("/moved")).replace(encoded("/moved"), encoded("/admin"));
  expect([(await post(forged, track(1))).status, provider.calls]).toEqual([400, 2]);
});

test("rewriteUrls gives each caller the gateway as they know it, live and cached, and changes nothing else", async ({
  world,
  provider,
}) => {
  const gateway = await world.gateway({ service: { rewriteUrls: ["//serverUrl", "//@at"] } });
  const reply = (base) =>
    result(
      `<serverUrl>${base}/u/60?a=1&amp;b=2</serverUrl><a at="${base}"/><note>${provider.url}</note><serverUrl>http://127.0.0.1:1/x</serverUrl>`,
    );
  provider.answer(reply(provider.url));
  for (const [request, Host, outcome] of [
    [operation("login"), "one.example", "bypass"],
    [track(1), "one.example", "stored"],
    [track(1), "two.example:81", "hit"],
  ]) {
    expect(await gateway.call(request, { headers: { Host } })).toMatchObject({
      text: reply(`http://${Host}/tracking`),
      cache: expect.stringContaining(outcome),
    });
  }
  expect(world.logs.filter((line) => line.includes("no service has an upstream at"))).toHaveLength(2);

  provider.answer(({ url }) => result(`<serverUrl>${originOf(provider)}/data/7</serverUrl><got>${url}</got>`));
  const serverUrl = textIn((await gateway.call(operation("login"))).text, "serverUrl");
  expect(serverUrl).toContain(gateway.url);
  expect(textIn((await post(serverUrl, operation("query"))).text, "got")).toBe("/data/7");
});

test("Digest authentication, which signs the path, works at the service's path, where the WSDL points too", async ({
  world,
  provider,
}) => {
  const gateway = await world.gateway({ service: { path: "/svc" } });
  const digest = (uri) =>
    `Digest uri="${uri}", response="${createHash("md5").update(`secret:POST:${uri}`).digest("hex")}"`;
  provider.answer(({ url, headers }) => (headers.authorization === digest(url) ? result("in") : { status: 400 }));
  const statusAt = async (path) =>
    (await post(gateway.url + path, track(1), { headers: { Authorization: digest(path) } })).status;
  expect([
    await statusAt("/tracking"),
    await statusAt("/svc"),
    await statusAt("/svc/a?b=1"),
    await statusAt("/svcx"),
  ]).toEqual([400, 200, 200, 404]);

  provider.documents["/svc?wsdl"] = read("wsdl/tracking.wsdl");
  expect((await gateway.get("/svc?wsdl")).text).toContain(`location="${gateway.url}/svc"`);
});

test.for([
  [{ a: "/ws/Rate", b: "/ws/Rate/" }, /services.a.path collides with \/ws\/Rate, where the service "b"/],
  [{ a: "/ws", b: "/ws/Rate" }, /collides with \/ws\/Rate/],
  [{ a: "/b/Rate", b: undefined }, /collides with \/b,/],
  [{ a: "/_soapcache/x" }, /gateway's own/],
  [{ a: "/svc", default: undefined }, /where the service "default"/],
  [{ a: "ws/Rate" }, /must be a path such as/],
])("a path that collides with another route is refused: %j", async ([paths, message], { world, provider }) => {
  const services = Object.fromEntries(
    Object.entries(paths).map(([name, path]) => [name, { upstream: provider.url, path }]),
  );
  await expect(world.gateway({ services })).rejects.toThrow(message);
});
