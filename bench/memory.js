import { figure, target } from "./support/figures.js";
import { residentMb } from "./support/lab.js";
import { request } from "./support/messages.js";
import { wrk } from "./support/peers.js";

export const title = "Resident memory over 1,000,000 distinct keys, with cache.memory at 256MB and the manager inside";

const KEYS = Number(process.env.BENCH_KEYS ?? 1_000_000);
const LIMIT_MB = 256;

export async function run(lab) {
  const upstream = `${(await lab.provider()).url}/0/2048`;
  const operations = { GetTrackingInfo: { ttl: "1d", messageKey: "//TrackingNumber/text()" } };
  const gateway = await lab.gateway({ cache: { memory: `${LIMIT_MB}MB` }, services: { s: { upstream, operations } } });
  const peaks = [0, 0, 0, 0, 0];
  let keys = 0;
  const sampling = setInterval(() => {
    const fifth = Math.min(4, Math.floor((5 * keys) / KEYS));
    peaks[fifth] = Math.max(peaks[fifth], residentMb(gateway));
  }, 250);
  for (let rounds = 0; keys < KEYS && rounds < 1000; rounds++) {
    keys += (await wrk(lab, `${gateway.url}/s`, request("%d"), 10)).count;
    if (rounds % 12 === 11) console.error(`  ... ${figure(keys)} keys, ${figure(residentMb(gateway))} MB`);
  }
  clearInterval(sampling);
  console.log(`  the peak in each fifth of ${figure(keys)} keys: ${peaks.map(figure).join(", ")} MB`);
  target("the highest, above cache.memory", Math.max(...peaks) - LIMIT_MB, { most: 250, unit: " MB" });
  target("the last fifth, of the second", peaks[4] / peaks[1], { most: 1.1 });
}
