import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { interleaved, row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";
import { startNginx, startVarnish, wrk } from "./support/peers.js";

export const title = "Hits a second, beside nginx, Varnish and a bare node:http server";

const [ROUNDS, SECONDS] = [7, 3];

export async function run(lab) {
  const provider = await lab.provider({ core: 1 });
  const operations = { GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber/text()" } };
  const gateway = await lab.gateway({ services: { s: { upstream: provider.url, operations } } }, { core: 0 });
  const urls = {
    soapcache: `${gateway.url}/s`,
    nginx: (await startNginx(lab, provider)).url,
    Varnish: (await startVarnish(lab, provider)).url,
    bare: (await lab.provider({ kind: "bare", core: 0 })).url,
    "bare, answering in a row": (await lab.provider({ kind: "batched", core: 0 })).url,
  };

  /** The reply is checked before and after each load, and a hit must not have reached the provider. */
  const load = (name, bytes, withIds) => async () => {
    const url = `${urls[name]}/20/${bytes}`;
    const check = async () => {
      const id = withIds ? `urn:uuid:${crypto.randomUUID()}` : undefined;
      assert.equal((await post(url, request(1, { id }))).text, reply(bytes, "1", id));
    };
    await check();
    // Misses of the load before may still be on their way.
    await delay(200);
    const before = await provider.calls();
    const { rate } = await wrk(lab, url, request(1, { id: withIds && "urn:uuid:3f2b8c1e-7d4a-4e9b-a1c5-%d" }), SECONDS);
    await check();
    if (name === "soapcache" || !withIds) assert.equal(await provider.calls(), before, `${name} missed`);
    return rate;
  };
  const all = (bytes) => Object.fromEntries(Object.keys(urls).map((name) => [name, load(name, bytes)]));

  const { ids, nginxIds, varnishIds, ...small } = await interleaved(ROUNDS, {
    nginxIds: load("nginx", 2048, true),
    ...all(2048),
    ids: load("soapcache", 2048, true),
    varnishIds: load("Varnish", 2048, true),
  });
  row("identical bytes, 2 KB", small, "a second");
  target("of bare node:http", small.soapcache / small.bare, { least: 0.8 });
  target("of Varnish", small.soapcache / small.Varnish, { least: 0.9 });
  row(
    "a new MessageID in each call, 20 ms provider",
    { soapcache: ids, nginx: nginxIds, Varnish: varnishIds },
    "a second",
  );
  target("of the faster peer", ids / Math.max(nginxIds, varnishIds), { least: 10 });
  target("of our identical-bytes rate", ids / small.soapcache, { least: 0.5 });

  const large = await interleaved(ROUNDS, all(102_400));
  row("identical bytes, 100 KB", large, "a second");
  target("of the faster peer", large.soapcache / Math.max(large.nginx, large.Varnish), { least: 0.9 });
}
