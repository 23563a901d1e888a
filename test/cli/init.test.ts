import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { looksLikeRead } from "../../src/advice/names.js";
import { dump } from "../support/dump.js";
import { client, test } from "../support/fixtures.js";
import { read } from "../support/manual.js";
import { CLI } from "../support/processes.js";

const WSDL = read("wsdl/tracking.wsdl");
const configIn = (world) => readFileSync(join(world.dir, "soapcache.yaml"), "utf8");

test("a login in the WSDL's URL fetches the WSDL alone, and its password stays out of the file", async ({
  world,
  provider,
}) => {
  const login = `Basic ${btoa("al:p@ss")}`;
  provider.documents["/svc?wsdl"] = ({ headers }) => (headers.authorization === login ? WSDL : { status: 401 });
  const { stdout, stderr } = await world.cli("init", `${provider.url.replace("//", "//al:p%40ss@")}?wsdl`);
  expect(stdout).toContain("TRACKING_WSDL_PASSWORD");
  expect(stdout + stderr + configIn(world)).not.toMatch(/p(%40|@)ss/);
  expect(configIn(world)).toContain(`upstream: ${provider.url}\n`);

  world.write("soapcache.yaml", `${configIn(world)}database: ${world.url}\n`);
  const env = { ...process.env, TRACKING_WSDL_PASSWORD: "p%40ss" };
  const gateway = client(await world.run(process.execPath, [CLI, "serve", "--listen", "0"], { env }).ready());
  expect((await gateway.get("/tracking?wsdl")).status).toBe(200);
  await gateway.call("<a/>");
  expect(provider.last.headers.authorization).toBeUndefined();
});

test("nor does a key that the WSDL repeats in its address go into upstream, or into the database", async ({
  world,
  provider,
}) => {
  const path = "/svc?wsdl&apikey=k-9f8e7d";
  provider.documents[path] = WSDL.replace(/location="[^"]*"/, `location="${provider.url}?v=2&amp;apikey=k-9f8e7d"`);
  const url = new URL(path, provider.url).href;
  await world.cli("init", url.replace("//", "//token-9f8e7d:X@"));
  expect(configIn(world)).toContain(`upstream: ${provider.url}?v=2\n`);
  expect(configIn(world)).not.toContain("9f8e7d");

  const served = await (await world.gateway({ service: { wsdl: url } })).get("/tracking?wsdl");
  expect(served.status).toBe(200);
  expect(served.text + (await dump(world))).not.toContain("9f8e7d");
});

test("init proposes credentialFields, rewriteTo and storePrivate only where the WSDL gives cause", async ({
  world,
}) => {
  await world.cli("init", world.write("plain.wsdl", WSDL));
  expect(configIn(world)).not.toMatch(/credential|rewriteTo|storePrivate/);

  const addressing = '<w:UsingAddressing xmlns:w="http://www.w3.org/2006/05/addressing/wsdl"/>';
  const telling = WSDL.replace('name="LicenseKey"', 'name="UserPassword"')
    .replace(/<(\w+:)?binding name=[^>]*>/, `$&${addressing}`)
    .replace(/location="[^"]*"/, 'location="http://127.0.0.1:1/Tracking.asmx"');
  await world.cli("init", world.write("telling.wsdl", telling), "--force", "--cache", "Get*");
  expect(configIn(world)).toMatch(
    /\n +rewriteTo: true\n.*\n +credentialFields: \[\/\/UserPassword\]\n.*# storePrivate: true.*ttl: 5m\n +credentials: partition/s,
  );
  expect(await world.cli("check")).toMatchObject({ code: 0, stderr: "" });
});

test("actions on a query, and cursors, are not taken for reads", () => {
  const reads = ["GetRate", "checkVat", "ItemSearch", "describeSObject", "query"];
  const others = [
    "cancelQuery",
    "ExecuteQuery",
    "asyncSearch",
    "queryMore",
    "searchNext",
    "GetAsyncResult",
    "getSessionToken",
  ];
  expect([...reads, ...others].filter((name) => looksLikeRead(name))).toEqual(reads);
});
