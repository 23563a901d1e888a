import soap from "soap";
import { expect } from "vitest";
import { TrackingProvider } from "../../src/app/demo/tracking-provider.js";
import { TOKEN, test } from "../support/fixtures.js";
import { has } from "../support/tools.js";

// Debian's python3-zeep belongs to Debian's interpreter, which need not be the first on PATH.
const PYTHON = "/usr/bin/python3";
const ZEEP = `import sys, zeep
print(zeep.Client(sys.argv[1]).service.GetTrackingInfo(TrackingNumber="Köln-7").Status, end="")`;
const ZEEP_INVALIDATE = `import sys, zeep
zeep.Client(sys.argv[1]).service.invalidate(serviceKey="http://example.com/tracking/GetTrackingInfo")`;
const PHP = `$client = new SoapClient($argv[1], ["cache_wsdl" => WSDL_CACHE_NONE]);
echo $client->GetTrackingInfo(["TrackingNumber" => "Köln-7"])->GetTrackingInfoResult->Status;`;
const available = has(PYTHON, "-c", "import zeep") && has("php", "--ri", "soap");

test.skipIf(!available)(
  "soap, zeep and PHP load the gateway's WSDL, and their calls share one entry",
  async ({ world }) => {
    const provider = new TrackingProvider();
    await provider.start();
    const service = { upstream: provider.url, providerRules: false, operations: { "Get*": { ttl: "5m" } } };
    const gateway = await world.gateway({ service });
    await provider.serve(gateway.url);
    world.cleanups.push(() => provider.stopCallbacks().then(() => provider.stop()));
    const wsdl = `${gateway.url}/tracking?wsdl`;
    const run = (command, ...args) =>
      world.run(command, args, { env: { PATH: process.env.PATH, LANG: "C.UTF-8" } }).exited;

    const [result] = await (await soap.createClientAsync(wsdl)).GetTrackingInfoAsync({ TrackingNumber: "Köln-7" });
    expect(result.GetTrackingInfoResult.Status).toBe("in transit");
    expect(await run(PYTHON, "-c", ZEEP, wsdl)).toMatchObject({ stdout: "in transit" });
    expect(await run("php", "-r", PHP, wsdl)).toMatchObject({ stdout: "in transit" });
    await gateway.settle();
    expect([provider.calls, await world.rows("current_cache", "hits::int")]).toEqual([1, [{ hits: 2 }]]);

    const invalidation = `${gateway.url}/_soapcache/invalidate/tracking?wsdl&token=${TOKEN}`;
    expect(await run(PYTHON, "-c", ZEEP_INVALIDATE, invalidation)).toMatchObject({ code: 0 });
    expect(await world.rows("current_cache")).toEqual([]);
  },
);
