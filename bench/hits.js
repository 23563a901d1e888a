import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { geometricMean, interleaved, row, target, targetOfCopies } from "./support/figures.js";
import { pausedExceptFor, post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";
import { startNginx, startVarnish, startWiring, wrk } from "./support/peers.js";
import { releaseCli } from "./support/release.js";

export const title = "Hits a second, beside nginx, Varnish and a bare node:http server";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 40);
/** For the rows whose results are far from their targets. */
const FEWER_ROUNDS = Math.ceil(ROUNDS / 3);
/** For its first seconds, a new process shares its core with V8's compiler. */
const [SECONDS, WARM_UP_SECONDS] = [1, 4];

export async function run(lab) {
  const provider = await lab.provider({ core: 1 });
  const service = (settings) => ({
    upstream: provider.url,
    operations: { GetTrackingInfo: { ttl: "1h", ...settings } },
  });
  const s = service({ messageKey: "//TrackingNumber/text()" });
  const services = { s, t: service({ perCallFields: "//TransactionId" }) };
  const gateway = await lab.gateway({ services }, { core: 0 });
  const again = await lab.gateway({ services }, { core: 0 });
  const release = await lab.gateway({ services: { s } }, { core: 0, cli: releaseCli(lab) });
  const urls = {
    soapcache: `${gateway.url}/s`,
    nginx: (await startNginx(lab, provider)).url,
    "soapcache again": `${again.url}/s`,
    release: `${release.url}/s`,
    Varnish: (await startVarnish(lab, provider)).url,
    bare: (await lab.provider({ kind: "bare", core: 0 })).url,
  };
  const wiring = await startWiring(lab);

  /**
   * `fresh` names the value that is new in each call, if there is one. The reply is checked before and after each
   * load, and a hit must not have reached the provider.
   */
  const rateOf = async (base, bytes, fresh, seconds) => {
    const url = `${base}/20/${bytes}`;
    const check = async () => {
      const values = { [fresh]: `urn:uuid:${crypto.randomUUID()}` };
      assert.equal((await post(url, request(1, values))).text, reply(bytes, "1", values.id, values.transaction));
    };
    await check();
    // Misses of the load before may still be on their way.
    await delay(200);
    const before = await provider.calls();
    const { rate } = await wrk(lab, url, request(1, { [fresh]: "urn:uuid:3f2b8c1e-7d4a-4e9b-a1c5-%d" }), seconds);
    await check();
    const mustMiss = fresh && [urls.nginx, urls.Varnish].includes(base);
    if (!mustMiss) assert.equal(await provider.calls(), before, `${base} missed`);
    return rate;
  };
  const load = (base, bytes, fresh) => (seconds) =>
    pausedExceptFor(
      [gateway, again, release].find(({ url }) => base.startsWith(`${url}/`)),
      () => rateOf(base, bytes, fresh, seconds),
    );
  const all = (bytes) => Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, load(url, bytes)]));

  const small = await meansOf(ROUNDS, { "the wiring alone": load(wiring.url, 2048), ...all(2048) });
  row("identical bytes, 2 KB", small, "a second");
  target("of bare node:http", small.soapcache / small.bare, { least: 0.8 });
  target("of Varnish", small.soapcache / small.Varnish, { least: 0.9 });
  target("of nginx", small.soapcache / small.nginx, { least: 0.85 });
  target("of the release", small.soapcache / small.release, { least: 1 });

  const { same, ids, releaseIds, bodyIds, nginxIds, varnishIds } = await meansOf(FEWER_ROUNDS, {
    nginxIds: load(urls.nginx, 2048, "id"),
    bodyIds: load(`${gateway.url}/t`, 2048, "transaction"),
    same: load(urls.soapcache, 2048),
    ids: load(urls.soapcache, 2048, "id"),
    releaseIds: load(urls.release, 2048, "id"),
    varnishIds: load(urls.Varnish, 2048, "id"),
  });
  row(
    "a new MessageID in each call, 20 ms provider",
    { soapcache: ids, "with identical bytes": same, nginx: nginxIds, Varnish: varnishIds },
    "a second",
  );
  target("of the faster peer", ids / Math.max(nginxIds, varnishIds), { least: 10 });
  target("of our identical-bytes rate", ids / same, { least: 0.5 });
  target("of the release", ids / releaseIds, { least: 1 });
  row("a new id in each Body, repeated in the reply", { soapcache: bodyIds }, "a second");
  target("of our identical-bytes rate", bodyIds / same, { least: 0.7 });

  const large = await meansOf(FEWER_ROUNDS, all(102_400));
  row("identical bytes, 100 KB", large, "a second");
  target("of the faster peer", large.soapcache / Math.max(large.nginx, large.Varnish), { least: 0.9 });
}

/** By contender, its mean rate. Our two copies count as one. */
async function meansOf(rounds, loads) {
  for (const load of Object.values(loads)) await load(WARM_UP_SECONDS);
  const measures = Object.fromEntries(Object.entries(loads).map(([name, load]) => [name, () => load(SECONDS)]));
  const { "soapcache again": again, ...means } = await interleaved(rounds, measures, geometricMean);
  if (!again) return means;
  targetOfCopies(means.soapcache, again);
  return { ...means, soapcache: geometricMean([means.soapcache, again]) };
}
