import assert from "node:assert/strict";
import { packagePath } from "../dist/base/files.js";
import { interleaved, row, target, timed } from "./support/figures.js";
import { CLI, freePort, post } from "./support/lab.js";
import { reply, request } from "./support/messages.js";

export const title = "Calls from SQL: no cache, cache disabled, miss and hit, call and invoke, and their parallelism";

const DELAYS = [10, 200, 400, 1000];

export async function run(lab) {
  const provider = await lab.provider();
  const { url, sql } = await lab.database();
  const service = (ms) => ({
    upstream: `${provider.url}/${ms}/2048`,
    wsdl: packagePath("wsdl/tracking.wsdl"),
    operations: { GetTrackingInfo: { ttl: "1h", messageKey: "//TrackingNumber/text()" } },
  });
  const services = Object.fromEntries(DELAYS.map((ms) => [`ms${ms}`, service(ms)]));
  const gateway = await lab.gateway({ database: url, bridge: { listen: await freePort() }, services });
  await lab.spawn([process.execPath, CLI, "sql", "install", "--config", gateway.file]).ended;

  let number = 0;
  /** The time of one call, in a query that makes `count` of them, one after another. */
  const fromSql = async (ms, count, keyOf, operation) => {
    const keys = Array.from({ length: count }, keyOf);
    const requests = JSON.stringify(keys.map((key) => request(key, { operation })));
    const started = performance.now();
    const rows =
      await sql`select soapcache.call(${`ms${ms}`}, r::xml)::text as reply from jsonb_array_elements_text(${requests}::text::jsonb) r`;
    const each = (performance.now() - started) / count;
    assert.deepEqual(
      rows.map((found) => found.reply),
      keys.map((key) => reply(2048, key)),
    );
    return each;
  };
  await Promise.all(Array.from({ length: 4 }, () => fromSql(10, 500, () => ++number)));
  await fromSql(10, 5000, () => 0);

  await hitsByFunction(sql, "ms10");

  for (const ms of DELAYS) {
    const count = ms === 10 ? 20 : 1;
    await fromSql(ms, 1, () => 0);
    const times = await interleaved(ms === 10 ? 21 : 5, {
      "no cache": async () =>
        (await timed(async () => {
          for (let n = 0; n < count; n++) await post(services[`ms${ms}`].upstream, request(0));
        })) / count,
      disabled: () => fromSql(ms, count, () => 0, "SetStatus"),
      miss: () => fromSql(ms, count, () => ++number),
      hit: () => fromSql(ms, 20, () => 0),
    });
    row(`${ms} ms provider`, times, "ms a call");
    if (ms !== 10) continue;
    target("hit, of no cache", times.hit / times["no cache"], { most: 0.05 });
    target("miss, of no cache", times.miss / times["no cache"], { most: 1.15 });
    target("miss, of disabled", times.miss / times.disabled, { most: 1.15 });
  }

  for (const ms of DELAYS) {
    const many = (parallelism) => () =>
      timed(async () => {
        const requests = JSON.stringify(Array.from({ length: ms === 10 ? 80 : 8 }, () => request(++number)));
        const rows =
          await sql`select outcome from soapcache.call_many(${`ms${ms}`}, array(select jsonb_array_elements_text(${requests}::text::jsonb)::xml), ${parallelism})`;
        assert(rows.every(({ outcome }) => outcome === "live"));
      });
    const times = await interleaved(ms === 10 ? 5 : 1, { 1: many(1), 2: many(2), 4: many(4), 8: many(8) });
    row(
      `speed-up by parallelism, ${ms} ms provider`,
      Object.fromEntries([2, 4, 8].map((n) => [`${n}:`, times[1] / times[n]])),
      "×",
    );
    if (ms === 1000) target("parallelism 8", times[1] / times[8], { least: 7.5 });
  }
}

/** Both functions hit one entry, and each query gives just the count of right answers, so that only the calls differ. */
async function hitsByFunction(sql, service) {
  const count = 200;
  const envelope = request("parcel");
  const args = JSON.stringify({ TrackingNumber: "parcel", LicenseKey: "0123456789abcdef" });
  const each = (query) => async () => {
    const started = performance.now();
    const [{ right }] = await query();
    assert.equal(right, count);
    return (performance.now() - started) / count;
  };
  const contenders = {
    call: each(
      () => sql`select count(*)::int as right from generate_series(1, ${count}::int)
        where soapcache.call(${service}, ${envelope}::text::xml)::text like '%<Number>parcel<%'`,
    ),
    invoke: each(
      () => sql`select count(*)::int as right from generate_series(1, ${count}::int)
        where soapcache.invoke(${service}, 'GetTrackingInfo', ${args}::text::jsonb) ->> 'Number' = 'parcel'`,
    ),
  };
  await interleaved(15, contenders);
  const times = await interleaved(21, contenders);
  row("a hit of 2 KB", times, "ms a call");
  target("invoke, of call", times.invoke / times.call, { most: 1.5 });
}
