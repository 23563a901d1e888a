import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import iconv from "iconv-lite";
import { describe, expect } from "vitest";
import { loadConfig } from "../../../src/config/load.js";
import { test } from "../../support/fixtures.js";
import { post, send } from "../../support/http.js";
import { result, track } from "../../support/messages.js";
import { CORPUS, hasCorpus, noteIfNoCorpus } from "../../support/tools.js";

const XS = 'xmlns:xs="http://www.w3.org/2001/XMLSchema"';
const schema = (content = "") => `<xs:schema ${XS} targetNamespace="urn:é">${content}</xs:schema>`;
const include = (location, how = "include") => `<xs:${how} schemaLocation = '${location}'/>`;
const port = (name, address, prefix = "soap") =>
  `<port name="${name}"><${prefix}:address location="${address}"/></port>`;
const wsdl = ({ imports = "", types = "", ports = port("P", "http://inner.invalid/svc") } = {}) =>
  `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/" xmlns:soap12="http://schemas.xmlsoap.org/wsdl/soap12/" targetNamespace="http://inner.invalid/svc">${imports}<types>${schema(types)}</types><service name="S">${ports}</service></definitions>`;

const withoutComments = (text) => text.replace(/<!--.*?-->/gs, "");
const matches = (text, pattern) =>
  [...withoutComments(text).matchAll(pattern)].map((match) => match.at(-1).replaceAll("&amp;", "&"));
const importsIn = (text) =>
  matches(text, /<(?:[\w-]+:)?(?:import|include|redefine)\s[^>]*?(?:schemaL|l)ocation\s*=\s*["']([^"']*)/g);
const addressesIn = (text) => matches(text, /<(?!http:)(?:[\w-]+:)?address\s[^>]*?location\s*=\s*["']([^"']*)/g);

/** Follows every import that points at the gateway. Any other is only reported, never fetched. */
async function crawl(gateway, service = "tracking") {
  const [documents, foreign] = [new Map(), []];
  const queue = new Set([`${gateway.url}/${service}?wsdl`]);
  for (const url of queue) {
    const { status, text } = await send(url);
    expect(status, `${url}: ${text.slice(0, 400)}`).toBe(200);
    documents.set(url, text);
    for (const location of importsIn(text))
      location.startsWith(`${gateway.url}/`) ? queue.add(location) : foreign.push(location);
  }
  return { texts: [...documents.values()], foreign };
}

test("the WSDL is served in any letter case, with only its addresses changed", async ({ gateway, provider }) => {
  const ports = (address) => port("P", address) + port("P12", address, "soap12");
  provider.documents["/svc?wsdl"] = wsdl({ ports: ports("http://inner.invalid/other") });
  for (const query of ["wsdl", "WSDL", "Wsdl=", "singleWsdl"]) {
    expect((await gateway.get(`/tracking?${query}`)).text).toBe(wsdl({ ports: ports(`${gateway.url}/tracking`) }));
  }
  expect(provider.gets).toEqual(["/svc?wsdl", "/svc?singleWsdl"]);
});

test("WCF's endpoint reference and flattened WSDL point at the gateway too", async ({ gateway, provider }) => {
  const reference = (address) =>
    port("P", address).replace(
      "</port>",
      `<a:EndpointReference xmlns:a="http://www.w3.org/2005/08/addressing"><a:Address>${address}</a:Address></a:EndpointReference></port>`,
    );
  provider.documents["/svc?singleWsdl"] = wsdl({ ports: reference(provider.url) });
  expect((await gateway.get("/tracking?singleWsdl")).text).toBe(wsdl({ ports: reference(`${gateway.url}/tracking`) }));
});

test("ports with different addresses each reach their own endpoint, with entries of their own", async ({
  gateway,
  provider,
  world,
}) => {
  const other = await world.anotherProvider();
  other.answer(result("other host"));
  provider.answer(({ url }) => result(url));
  provider.documents["/svc?wsdl"] = wsdl({
    ports: port("A", "http://inner.invalid/svc") + port("B", "http://inner.invalid/v2?x=1") + port("C", other.url),
  });
  const addresses = addressesIn((await gateway.get("/tracking?wsdl")).text);
  expect(addresses).toEqual(["", "/_port/B", "/_port/C"].map((suffix) => `${gateway.url}/tracking${suffix}`));
  const replies = await Promise.all(addresses.map((address) => post(address, track(1))));
  expect(replies.map(({ text }) => text)).toEqual(["/svc", "/v2?x=1", "other host"].map((value) => result(value)));
  expect((await gateway.call(track(1), { path: "/_port/D" })).status).toBe(404);
});

test("imports of every kind are served, and also after a restart with the provider down", async ({
  world,
  provider,
}) => {
  const stranger = await world.anotherProvider();
  const types = `${include("http://inner.invalid/svc?xsd=1&amp;v=2", "import")}<xs:import namespace="urn:no-location"/>${include(stranger.url)}`;
  provider.documents = {
    "/svc?wsdl": { status: 302, headers: { Location: "/meta/main.wsdl" } },
    "/meta/main.wsdl": wsdl({ imports: '<import namespace="urn:x" location="parts/b.wsdl"/>', types }),
    "/meta/parts/b.wsdl": `\uFEFF${wsdl({ imports: '<import location="../parts/b.wsdl"/>', ports: "" })}`,
    "/svc?xsd=1&v=2": {
      headers: { "Content-Encoding": "gzip" },
      body: gzipSync(schema(include("/c.xsd", "redefine"))),
    },
    "/c.xsd": iconv.encode(`<?xml version="1.0" encoding="UTF-16"?>${schema(include("d.xsd"))}`, "utf-16"),
    "/d.xsd": iconv.encode(`<?xml version="1.0" encoding="ISO-8859-1"?>${schema(include("c.xsd"))}`, "latin1"),
  };
  for (const round of ["provider up", "provider down"]) {
    const gateway = await world.gateway();
    const { texts, foreign } = await crawl(gateway);
    expect([texts.length, foreign], round).toEqual([5, [stranger.url]]);
    for (const text of texts)
      expect(text).toMatch(/^(<\?xml version="1.0" encoding="UTF-8"\?>)?<[dx].*targetNamespace="urn:é"/);
    await gateway.stop();
    await provider.stop();
  }
  expect(stranger.gets).toEqual([]);
});

test("nothing that a caller names is fetched", async ({ gateway, provider, world }) => {
  const stranger = await world.anotherProvider();
  provider.documents["/svc?wsdl"] = wsdl();
  for (const path of [`?xsd=${stranger.url}`, "?xsd=../secret", "?wsdl=1", "/secret", "?secret"]) {
    expect([404, 405], path).toContain((await gateway.get(`/tracking${path}`)).status);
  }
  expect([provider.gets, stranger.gets]).toEqual([["/svc?wsdl"], []]);
});

test("a WSDL file imports from its own folder only, and a provider's from no file", async ({ world, provider }) => {
  mkdirSync(join(world.dir, "api"));
  const secret = world.write("secret.xsd", schema());
  symlinkSync(secret, join(world.dir, "api/link.xsd"));
  world.write("api/a b.xsd", schema());
  const outside = ["../secret.xsd", "link.xsd", `file://${secret}`];
  const file = world.write(
    "api/main.wsdl",
    wsdl({ types: ["a b.xsd", ...outside].map((name) => include(name)).join("") }),
  );
  expect(await crawl(await world.gateway({ service: { wsdl: file } }))).toMatchObject({
    texts: { length: 2 },
    foreign: outside,
  });
  provider.documents["/svc?wsdl"] = wsdl({ types: include(outside[2]) });
  expect((await crawl(await world.gateway())).foreign).toEqual([outside[2]]);
});

test("publicUrl is honoured with its scheme, port and prefix, and otherwise the caller's Host", async ({
  world,
  provider,
  gateway,
}) => {
  provider.documents = { "/svc?wsdl": wsdl({ types: include("a.xsd") }), "/a.xsd": schema() };
  const behindProxy = await world.gateway({ publicUrl: "https://soap.example.com:8443/gw/" });
  for (const path of ["/tracking?wsdl", "/gw/tracking?wsdl"]) {
    const { text } = await behindProxy.get(path);
    expect([...addressesIn(text), ...importsIn(text)].map((url) => url.split("?")[0])).toEqual(
      Array(2).fill("https://soap.example.com:8443/gw/tracking"),
    );
  }
  const asHost = async (Host) => addressesIn((await gateway.get("/tracking?wsdl", { headers: { Host } })).text);
  expect(await asHost("gw.example:81")).toEqual(["http://gw.example:81/tracking"]);
  expect(await asHost('x"><evil')).toEqual([`${gateway.url}/tracking`]);
});

test("a WSDL behind a password is served only to those who give it", async ({ gateway, provider }) => {
  provider.documents["/svc?wsdl"] = ({ headers }) =>
    headers.authorization === "Basic ok" ? wsdl() : { status: 401, headers: { "WWW-Authenticate": "Basic" } };
  expect((await gateway.get("/tracking?wsdl", { headers: { Authorization: "Basic ok" } })).status).toBe(200);
  expect(await gateway.get("/tracking?wsdl")).toMatchObject({ status: 401, headers: { "www-authenticate": "Basic" } });
});

test("a page that is no WSDL gets a fault that says so", async ({ gateway, provider }) => {
  provider.documents["/svc?wsdl"] = "<html/>";
  expect(await gateway.get("/tracking?wsdl")).toMatchObject({
    status: 502,
    text: expect.stringContaining("not a WSDL"),
  });
});

describe.skipIf(!hasCorpus)("the real WSDLs", () => {
  noteIfNoCorpus();
  const readme = hasCorpus ? readFileSync(`${CORPUS}/README.md`, "utf8").split("## wsdl/")[1] : "";
  const rows = [...readme.matchAll(/^\| (\S+) \| `(.+?)` \| (\d+) \| (\d+)/gm)].map((row) => row.slice(1));

  /** Serves a corpus folder with every third-party host replaced by the mock's own address. */
  function mock(provider, name) {
    const folder = `${CORPUS}/wsdl/${name}`;
    const { origin } = new URL(provider.url);
    const local = (file) =>
      Buffer.from(
        readFileSync(join(folder, file), "latin1").replace(/(ocation\s*=\s*["'])https?:\/\/[^/"']+/g, `$1${origin}`),
        "latin1",
      );
    const files = readdirSync(folder, { recursive: true }).filter((file) => /\.(wsdl|xsd|xml)$/.test(file));
    for (const file of files)
      provider.documents[`/${file}`] = { headers: { "Content-Type": "text/xml" }, body: local(file) };
    const urls = existsSync(`${folder}/urls.json`) ? JSON.parse(readFileSync(`${folder}/urls.json`, "utf8")) : {};
    for (const [url, file] of Object.entries(urls))
      provider.documents[url.replace(/^https?:\/\/[^/]+/, "")] = local(file);
    return origin;
  }

  test("are all listed", () => expect(rows).toHaveLength(readdirSync(`${CORPUS}/wsdl`).length));

  test.for(rows)(
    "%s is served pointing at the gateway, and init gives a valid config",
    async ([name, entry], { world, provider }) => {
      const origin = mock(provider, name);
      const init = await world.cli("init", `${origin}/${entry}`, "--name", "tracking", "--cache", "*");
      expect(init.code, init.stderr).toBe(0);
      const { upstream, wsdl, operations } = loadConfig(join(world.dir, "soapcache.yaml")).services.tracking;
      expect(Object.keys(operations).length).toBeGreaterThan(0);

      const gateway = await world.gateway({
        service: { wsdl, upstream: upstream.startsWith(origin) ? upstream : provider.url },
      });
      const { texts, foreign } = await crawl(gateway);
      const addresses = texts.flatMap(addressesIn);
      expect(addresses.length).toBeGreaterThan(0);
      expect([...foreign, ...addresses.filter((address) => !address.startsWith(`${gateway.url}/tracking`))]).toEqual(
        [],
      );
    },
  );
});
