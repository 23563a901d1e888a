import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { loadConfig } from "../../src/config/load.js";
import { startGateway } from "../../src/index.js";
import { Cluster } from "../../src/storage/database/embedded/cluster.js";
import { test } from "../support/fixtures.js";
import { freePort, post, send } from "../support/http.js";
import { operation, result, SERVICE_KEY, track } from "../support/messages.js";
import { CLI } from "../support/processes.js";
import { has, ROOT } from "../support/tools.js";

const WSDL = `${ROOT}/wsdl/tracking.wsdl`;

describe("serve", () => {
  test("runs from flags alone, and db-url finds its database", async ({ world, provider }) => {
    const { url } = await world.serve(
      "--upstream",
      provider.url,
      "--cache",
      "Get*",
      "--ttl",
      "5m",
      "--listen",
      "127.0.0.1:0",
    );
    for (const path of ["/default", "/", "/svc"]) expect((await post(url + path, track(1))).text).toBe(result("1#1"));
    const { stdout } = await world.cli("db-url");
    expect(stdout).toMatch(/^postgres:\S+\n$/);
    await expect.poll(() => world.connect(stdout.trim())`select from soapcache.current_cache`).toHaveLength(1);
  });

  test("on SIGTERM finishes the call under way, drains, and exits 0", async ({ world, provider }) => {
    world.writeConfig();
    const gateway = await world.serve();
    const held = provider.holdNextReply();
    const reply = gateway.value(track(1));
    await held.arrived;
    const exited = gateway.kill();
    await expect.poll(() => gateway.get("/").catch(({ code }) => code)).toBe("ECONNREFUSED");
    held.release();
    expect([await reply, (await exited).code]).toEqual(["1#1", 0]);
    expect(await world.rows("current_cache")).toHaveLength(1);
    for (const line of gateway.stdout.trim().split("\n")) expect(JSON.parse(line)).toHaveProperty("level");
  });

  test.for([
    ["a bad config", () => ({ lisen: 1 }), /soapcache.yaml:\d+: lisen .*"listen"/],
    [
      "a taken port",
      ({ provider }) => ({ listen: `127.0.0.1:${provider.port}`, database: undefined }),
      /already in use; change listen/,
    ],
    [
      "an unreachable database",
      ({ port }) => ({ database: `postgres://u:hunter2@127.0.0.1:${port}/d` }),
      /database postgres:\/\/127.*ECONNREFUSED/,
    ],
    [
      "an unreachable Redis",
      ({ port }) => ({ redis: `redis://127.0.0.1:${port}`, database: undefined }),
      /Redis.*ECONNREFUSED/,
    ],
    ["a missing certificate", () => ({ tls: { cert: "no.crt", key: "no.key" } }), /no.crt: there is no such file/],
  ])("%s ends in one line, with no process left", async ([, settings, message], { world, provider }) => {
    world.writeConfig(settings({ provider, port: await freePort() }));
    const { code, stdout, stderr } = await world.cli("serve");
    expect([code, stdout, stderr.split("\n").length]).toEqual([1, "", 2]);
    expect(stderr).toMatch(message);
    expect(new Cluster(join(world.dir, "data")).server()).toBeUndefined();
  });

  test("can be started from code", async ({ world }) => {
    const gateway = await startGateway(world.config({ logLevel: "silent" }));
    world.cleanups.push(gateway.stop);
    expect((await post(`${gateway.url}/tracking`, track(1))).text).toBe(result("1#1"));
    expect((await send(`${gateway.adminUrl}/healthz`)).status).toBe(200);
  });
});

test.skipIf(!has("curl", "--version"))("the demo shows each outcome, and its curl line works", async ({ world }) => {
  // The demo checks one hit in twenty against the provider. Here it checks them all, which must not upset the tour.
  const unlucky = world.write(
    "unlucky.mjs",
    'const { random } = Math; Math.random = () => (new Error().stack.includes("Verifier.sample") ? 0 : random());',
  );
  const demo = world.run(process.execPath, ["--import", unlucky, CLI, "demo", "--listen", "127.0.0.1:0"]);
  await demo.printed(/Ctrl-C/);
  expect(demo.stdout).toMatch(
    /first call +miss.*same call +hit.*invalidation +miss[^\n]*delivered.*provider stopped +stale/s,
  );
  expect(demo.stdout).toMatch(/get_tracking_info.*1 \| \(285982392432,delivered/s);
  expect(demo.stdout).toMatch(/GetRate:\n +ttl: .*perCallFields:\n +- \/\/TransactionId/s);
  const [curl] = /curl .*/.exec(demo.stdout);
  expect((await world.run("sh", ["-c", `${curl}; ${curl}`]).exited).stdout).toMatch(
    /fwd=miss.*1042.*soapcache; hit.*1042/s,
  );
  expect(await demo.kill("SIGINT")).toMatchObject({ code: 0, stderr: "" });
  expect(JSON.parse((await world.cli("advise", "--json")).stdout).operations).toEqual([]);
});

describe("init", () => {
  const operationsIn = (world) => loadConfig(join(world.dir, "soapcache.yaml")).services.tracking.operations;

  test("lists every operation, suggests the reads, and turns on only those named", async ({ world, provider }) => {
    provider.documents["/svc?wsdl"] = readFileSync(WSDL);
    await world.cli("init", `${provider.url}?wsdl`);
    const text = readFileSync(join(world.dir, "soapcache.yaml"), "utf8");
    expect(text).toContain(`upstream: ${provider.url}\n`);
    expect(text).toContain("GetTrackingInfo: # looks like a read\n        # ttl: 5m\n      SetStatus:\n");
    expect(Object.values(operationsIn(world)).map(({ ttl }) => ttl)).toEqual([undefined, undefined]);

    expect((await world.cli("init", WSDL)).stderr).toContain("--force");
    await world.cli("init", WSDL, "--force", "--cache", "Get*", "--ttl", "1h");
    expect(Object.values(operationsIn(world)).map(({ ttl }) => ttl)).toEqual([3_600_000, undefined]);
    expect(await world.cli("check")).toMatchObject({ code: 0, stderr: "" });
  });

  test("writes nothing for a misspelt operation or a file that is no WSDL", async ({ world }) => {
    expect((await world.cli("init", WSDL, "--cache", "GetTrakingInfo")).stderr).toContain(
      'did you mean "GetTrackingInfo"',
    );
    expect((await world.cli("init", world.write("a.xml", track(1)))).stderr).toContain("not a WSDL");
    expect(existsSync(join(world.dir, "soapcache.yaml"))).toBe(false);
  });
});

test("check names an operation that the WSDL lacks, and only warns if the WSDL is out of reach", async ({ world }) => {
  const operations = { GetTrakingInfo: { ttl: "1m" } };
  world.writeConfig({ service: { wsdl: WSDL, operations } });
  expect(await world.cli("check")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/GetTrakingInfo.*did you mean "GetTrackingInfo"/),
  });
  world.writeConfig({ service: { operations } });
  expect(JSON.parse((await world.cli("check", "--json")).stdout)).toMatchObject({
    ok: true,
    warnings: [expect.stringContaining("HTTP 404")],
  });
});

test("explain shows the keys that the gateway uses, or why there are none, and calls nobody", async ({
  world,
  provider,
  gateway,
}) => {
  world.writeConfig({ service: { wsdl: WSDL } });
  const explain = async (body, ...args) =>
    (await world.cli("explain", "tracking", world.write("r.xml", body), ...args)).stdout;
  const explained = JSON.parse(await explain(track(42), "--json"));
  expect(await explain(operation("Pay"))).toMatch(/cached +no\nreason +no-ttl/);
  expect(await explain(track(1), "-H", "Cookie: a=1")).toMatch(/reason +credentials/);
  expect(await explain("<a>")).toMatch(/reason +malformed.*unclosed tag/s);
  expect(provider.calls).toBe(0);

  await gateway.call(track(42), { headers: { SOAPAction: "http://example.com/tracking/GetTrackingInfo" } });
  await gateway.settle();
  const [{ variant }] = await world.rows("current_cache");
  expect(explained).toMatchObject({ cached: true, ttl: "5m", serviceKey: SERVICE_KEY, messageKey: "42", variant });
});
