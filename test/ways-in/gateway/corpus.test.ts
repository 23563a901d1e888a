import { readdirSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { SOAP12 } from "../../support/messages.js";
import { CORPUS, hasCorpus, noteIfNoCorpus } from "../../support/tools.js";

noteIfNoCorpus();

test.skipIf(!hasCorpus)(
  "every recorded exchange replays twice, from the cache unless a rule forbids it",
  async ({ world, provider }) => {
    const gateway = await world.gateway({ service: { operations: { "*": { ttl: "5m" } } } });
    const names = readdirSync(`${CORPUS}/exchanges`);
    let cached = 0;
    for (const name of names) {
      const [request, response] = ["request", "response"].map((file) =>
        readFileSync(`${CORPUS}/exchanges/${name}/${file}.xml`),
      );
      const isFault = /<(\w+:)?Fault[ >]/.test(response);
      const forbidden = isFault || /:Security\b/.test(request);
      const headers = {
        "Content-Type": request.includes(SOAP12) ? "application/soap+xml" : "text/xml",
        SOAPAction: name,
      };
      provider.answer({ status: isFault ? 500 : 200, body: response });
      const before = provider.calls;

      await gateway.call(request, { headers });
      const second = await gateway.call(request, { headers });
      expect(provider.last.bytes, name).toEqual(request);
      expect(second.bytes, name).toEqual(response);
      expect(provider.calls - before, `${name}: ${second.cache}`).toBe(forbidden ? 2 : 1);
      if (!forbidden) cached++;
    }
    expect(cached).toBeGreaterThan(names.length / 2);
    await gateway.settle();
    expect(await world.rows("current_cache where xpath_exists('/*', response)", "1")).toHaveLength(cached);
  },
);
