import assert from "node:assert/strict";
import { interleaved, row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";

export const title = "A hit from PostgreSQL, among 1,000,000 entries and among 100,000";

/** A gateway that keeps nothing in memory, on a table filled with copies of one real entry under other keys. */
async function filled(lab, upstream, entries) {
  const { url, sql } = await lab.database();
  const operations = { GetTrackingInfo: { ttl: "1d", messageKey: "//TrackingNumber/text()" } };
  const gateway = await lab.gateway({ database: url, cache: { memory: 0 }, services: { s: { upstream, operations } } });
  await post(`${gateway.url}/s`, request(0));
  await gateway.settle();
  await sql`
    insert into soapcache_private.stored_entries
    select sha256(convert_to(format('["%s","%s","%s","%s"]', service, service_key, k, variant), 'UTF8')), service, operation,
           service_key, k, variant, reach, reads, requested_at, stored_at, expires_at, stale_until, meta,
           convert_to(replace(convert_from(body, 'UTF8'), '<Number>0<', '<Number>' || k || '<'), 'UTF8')
    from soapcache_private.entries, generate_series(1, ${entries - 1}::int) k`;
  await sql`vacuum analyze`;
  await sql`checkpoint`;
  return async () => {
    const key = Math.floor(Math.random() * entries);
    const { ms, text, cache } = await post(`${gateway.url}/s`, request(key));
    assert.deepEqual([text, cache.includes("; hit")], [reply(2048, key), true]);
    return ms;
  };
}

export async function run(lab) {
  const upstream = `${(await lab.provider()).url}/0/2048`;
  const contenders = {
    "100,000": await filled(lab, upstream, 100_000),
    "1,000,000": await filled(lab, upstream, 1_000_000),
  };
  await interleaved(3000, contenders);
  const times = await interleaved(5000, contenders);
  row("one caller, random keys, 2 KB replies", times, "ms");
  target("ten times the entries", times["1,000,000"] / times["100,000"], { most: 1.5 });
}
