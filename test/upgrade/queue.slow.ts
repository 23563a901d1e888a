import type { Sql } from "postgres";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { operation, piggyback, result, track } from "../support/messages.js";
import { has } from "../support/tools.js";
import { eventually } from "./support/eventually.js";
import type { Gateway } from "./support/gateway.js";
import { numbered, tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const BACKENDS = has("redis-server", "--version") ? ["postgres", "redis"] : ["postgres"];
const SERVICES = {
  tracking: tracking({
    reply: (call) =>
      call.text.includes("SetStatus") ? result("set", { header: piggyback("changed") }) : numbered(call),
  }),
};

describe.each(RELEASES)("jobs that $name left", (release) => {
  describe.each(BACKENDS)("in a queue on %s", (backend) => {
    const site = new Site();
    const replies = {};
    let gateway: Gateway;
    let sql: Sql;

    const hitsByKey = async () =>
      Object.fromEntries(await sql`select message_key, hits::int from soapcache.current_cache`.values());

    async function fillTable() {
      const old = await site.serve(release);
      for (const key of ["used", "changed"]) await old.store("tracking", track(key));
      await rowsLanded(sql, "current_cache", 2);
      await old.stop();
    }

    async function queueEntryAndUsage() {
      const old = await site.serve(release);
      replies.queued = (await old.store("tracking", track("queued"))).text;
      const cachedStatus = async () =>
        (await old.call("tracking", track("used"), { "Cache-Control": "only-if-cached" })).status;
      for (let hit = 0; hit < 3; hit++) await eventually(cachedStatus, 200);
      await old.stop();
    }

    /** An invalidation goes to the table as well as the queue. Here the gateway dies while it waits for the table. */
    async function queueInvalidation() {
      const old = await site.serve(release);
      const depth = await old.queueDepth();
      await sql.begin(async (held) => {
        await held`select pg_advisory_xact_lock(hashtext('soapcache'), 1)`;
        await old.call("tracking", operation("SetStatus"));
        await eventually(async () => (await old.queueDepth()) > depth, true);
        await old.crash();
        await held`select pg_terminate_backend(pid, 10000) from pg_stat_activity
                   where datname = current_database() and pid <> pg_backend_pid()`;
      });
    }

    beforeAll(async () => {
      await site.open();
      const stores = {
        database: await site.createDatabase(),
        redis: backend === "redis" ? await site.redis() : undefined,
      };
      sql = site.connect(stores.database);
      site.configure(SERVICES, stores);
      await fillTable();
      site.configure(SERVICES, { ...stores, manager: { enabled: false } });
      await queueEntryAndUsage();
      await queueInvalidation();
      expect(await hitsByKey(), "the table, before any job has landed").toEqual({ used: 0, changed: 0 });

      site.configure(SERVICES, stores);
      gateway = await site.serve(CURRENT);
      await gateway.drainQueue();
    });
    afterAll(() => site.close());

    test("none is set aside", async () => {
      expect(await gateway.health()).toMatchObject({ queue: { backend }, database: { setAside: 0 } });
    });

    test("hits and calls are counted once", async () => {
      expect(await hitsByKey()).toMatchObject({ used: 3 });
      const [{ calls }] = await sql`select sum(calls)::int as calls from soapcache.call_stats where outcome = 'fresh'`;
      expect(calls).toBe(3);
    });

    test("an entry lands, and hits", async () => {
      const { calls } = site.provider;
      expect((await gateway.recall("tracking", track("queued"))).text).toBe(replies.queued);
      expect(site.provider.calls).toBe(calls);
    });

    test("an invalidation takes effect", async () => {
      const ends = await sql`select end_reason from soapcache.historical_cache where message_key = 'changed'`.values();
      expect(ends.flat()).toEqual(["invalidated"]);
      const { calls } = site.provider;
      const cacheStatus = async () => (await gateway.call("tracking", track("changed"))).cache;
      await expect.poll(cacheStatus).toMatch(/fwd=miss/);
      expect(site.provider.calls).toBe(calls + 1);
    });
  });
});
