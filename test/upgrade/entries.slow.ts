import { gunzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { send } from "../support/http.js";
import type { Gateway } from "./support/gateway.js";
import { KINDS } from "./support/kinds.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { expectSameViews, readViews, rowsLanded } from "./support/views.js";

const NAMES = Object.keys(KINDS);

/** What a client makes of a reply. As latin1, its text is equal only if its bytes are. */
function received({ status, headers, bytes }) {
  const encoding = headers["content-encoding"];
  const body = (encoding === "gzip" ? gunzipSync(bytes) : bytes).toString("latin1");
  return { status, type: headers["content-type"], encoding, body };
}

describe.each(RELEASES)("entries from $name", (release) => {
  const site = new Site();
  const replies = { table: {}, queue: {} };
  const views = {};
  let gateway: Gateway;

  async function storeEveryKind(old, place) {
    for (const name of NAMES) replies[place][name] = received(await old.store(name, KINDS[name].request(place)));
  }

  beforeAll(async () => {
    await site.open();
    site.configure(KINDS);
    const old = await site.serve(release);
    const oldSql = await site.cacheDatabase(release);
    await storeEveryKind(old, "table");
    await rowsLanded(oldSql, "current_cache", NAMES.length);
    await rowsLanded(oldSql, "call_stats", NAMES.length);
    // The pause outlasts the upgrade, so only the upgrade itself can change the views.
    await old.pauseManager();
    await storeEveryKind(old, "queue");
    views.before = await readViews(oldSql);
    await old.stop();

    gateway = await site.serve(CURRENT);
    const sql = await site.cacheDatabase(CURRENT);
    views.after = await readViews(sql);
    await gateway.drainQueue();
    views.drained = await readViews(sql);
  });
  afterAll(() => site.close());

  test("every view shows what it showed before", () => {
    expect(views.before.current_cache).toHaveLength(NAMES.length);
    expectSameViews(views.after, views.before);
  });

  test("every queued entry lands, with its history", async () => {
    expect(views.drained.current_cache).toHaveLength(2 * NAMES.length);
    expect(views.drained.historical_cache).toHaveLength(2 * NAMES.length);
    expect(await gateway.health()).toMatchObject({ database: { setAside: 0 } });
  });

  test("no part is degraded", async () => {
    await expect.poll(async () => JSON.parse((await send(`${gateway.adminUrl}/readyz`)).text).status).toBe("ok");
  });

  describe.each(["table", "queue"])("left in the %s", (place) => {
    test.each(NAMES)("%s still hits", async (name) => {
      const { request, later = request, expected, status = /; hit/ } = KINDS[name];
      const calls = site.callsTo(name).length;
      const reply = await gateway.recall(name, later(place));

      expect(site.callsTo(name).length - calls, "calls at the provider").toBe(0);
      expect(reply.cache).toMatch(status);
      const before = replies[place][name];
      const body = expected ? Buffer.from(expected(place)).toString("latin1") : before.body;
      expect(received(reply)).toEqual({ ...before, body });
    });
  });

  test.each(NAMES.filter((name) => KINDS[name].other))("%s does not answer a different request", async (name) => {
    const calls = site.callsTo(name).length;
    await gateway.call(name, KINDS[name].other("table"));
    expect(site.callsTo(name).length - calls, "calls at the provider").toBe(1);
  });
});
