import assert from "node:assert/strict";
import { interleaved, row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";
import { releaseCli } from "./support/release.js";

export const title = "The time of a miss and of a bypassed call, against a direct call to a 10 ms provider";

export async function run(lab) {
  const upstream = `${(await lab.provider()).url}/10/2048`;
  const operations = { GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber/text()" } };
  const gateway = await lab.gateway({ services: { s: { upstream, operations } } });
  const release = await lab.gateway({ services: { s: { upstream, operations } } }, { cli: releaseCli(lab) });
  let number = 0;
  const call = (url, operation, expected) => async () => {
    const key = ++number;
    const { ms, text, cache } = await post(url, request(key, { operation }));
    assert.deepEqual([text, cache.includes(expected)], [reply(2048, key), true]);
    return ms;
  };
  const contenders = {
    direct: call(upstream, "GetTrackingInfo", ""),
    miss: call(`${gateway.url}/s`, "GetTrackingInfo", "stored"),
    bypass: call(`${gateway.url}/s`, "Pay", "bypass"),
    "the release's miss": call(`${release.url}/s`, "GetTrackingInfo", "stored"),
    "its bypass": call(`${release.url}/s`, "Pay", "bypass"),
  };
  await Promise.all(Array.from({ length: 16 }, () => interleaved(600, contenders)));
  const times = await interleaved(600, contenders);
  row("one caller, a new key each time", times, "ms");
  target("miss", times.miss / times.direct, { most: 1.15 });
  target("bypass", times.bypass / times.direct, { most: 1.08 });
}
