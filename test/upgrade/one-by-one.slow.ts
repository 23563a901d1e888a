import { expect, onTestFinished, test } from "vitest";
import { post } from "../support/http.js";
import { envelope, invalidate, textIn, track } from "../support/messages.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

test.each(RELEASES)("a gateway of $name goes on beside an upgraded one", async (release) => {
  const site = new Site();
  await site.open();
  onTestFinished(() => site.close());
  const services = { tracking: tracking({ invalidationToken: "token" }) };
  const database = await site.createDatabase();
  const sql = site.connect(database);
  site.configure(services, { database });
  const old = await site.serve(release);
  const invalidateOn = async ({ url }, key) =>
    expect((await post(`${url}/_soapcache/invalidate/tracking?token=token`, envelope(invalidate(key)))).status).toBe(
      200,
    );
  await invalidateOn(old, "1");
  await old.store("tracking", track("1"));
  await rowsLanded(sql, "current_cache", 1);

  // With the old manager alone, the rows that an invalidation covers stay in the table.
  site.configure(services, { database, manager: { enabled: false } });
  const upgraded = await site.serve(CURRENT);
  await invalidateOn(upgraded, "another");
  expect(await sql`select from soapcache_private.entries`, "an entry from after an old invalidation").toHaveLength(1);
  const valueFrom = async (gateway) => textIn((await gateway.call("tracking", track("1"))).text, "Value");
  for (const [through, other, value] of [
    [upgraded, old, "1#2"],
    [old, upgraded, "1#3"],
  ]) {
    await invalidateOn(through, "1");
    await expect.poll(() => valueFrom(other)).toBe(value);
    await rowsLanded(sql, "current_cache", 1);
  }
  await rowsLanded(sql, "historical_cache", 3);
  expect(await old.health()).toMatchObject({ degraded: [], database: { entries: 1, setAside: 0 } });
});
