import fc from "fast-check";
import { expect, vi } from "vitest";
import { ReadOnlyWatch } from "../../../../src/storage/database/connect/wire.js";
import { test } from "../../../support/fixtures.js";
import { freePort } from "../../../support/http.js";
import { track } from "../../../support/messages.js";

test("words, a host that is down and a name of the operator's serve both drivers", async ({ world }) => {
  const { port, username, password, pathname } = new URL(world.url);
  vi.stubEnv("PGPASSWORD", password);
  world.cleanups.push(() => vi.unstubAllEnvs());
  const place = `host=127.0.0.1,127.0.0.1 port=${await freePort()},${port} dbname=${pathname.slice(1)}`;
  const database = `${place} user=${username} application_name=ours keepalives_count=3 options='-c search_path=x'`;
  const [gateway] = [await world.gateway({ database }), await world.gateway({ database })];
  await gateway.call(track(1));
  await gateway.settle();
  expect(await world.rows("current_cache")).toHaveLength(1);
  expect(await gateway.core.database.sql`show application_name`).toEqual([{ application_name: "ours" }]);
  await expect.poll(() => gateway.core.cache.follower.hadPeers).toBe(true);
  expect(world.logs.join()).toContain("keepalives_count has no effect");
});

test("require_auth keeps the password from a method that it rules out", async ({ world }) => {
  expect(await world.connect(`${world.url}?require_auth=scram-sha-256`)`select`).toHaveLength(1);
  await expect(world.connect(`${world.url}?require_auth=!scram-sha-256`)`select`).rejects.toThrow("require_auth");
});

test("a query that runs too long is cancelled, and its connection goes on", async ({ world }) => {
  const sql = world.connect(world.url, { max: 1, cancel_timeout: 10 });
  const before = await sql`select pg_backend_pid()`;
  const sleeping = sql`select pg_sleep(60)`.execute();
  const asleep = () =>
    world.sql`select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'`;
  await expect.poll(asleep).toHaveLength(1);
  sleeping.cancel();
  await expect(sleeping).rejects.toMatchObject({ code: "57014" });
  expect(await sql`select pg_backend_pid()`).toEqual(before);
});

test("a connection that has become read-only is replaced, and a read-only server is not taken", async ({ world }) => {
  const sql = world.connect(world.url, { max: 1, needs: "writes" });
  await sql`set default_transaction_read_only = on`;
  await expect.poll(() => sql`show transaction_read_only`).toEqual([{ transaction_read_only: "off" }]);

  const readOnly = `${world.url}?default_transaction_read_only=on`;
  await expect(world.connect(readOnly, { needs: "writes" })`select`).rejects.toThrow("the server is read-only");
  expect(await world.connect(readOnly)`select`).toHaveLength(1);
});

test("the sign of a read-only server is found wherever the bytes are cut, and never in a row", () => {
  const message = (type, body) =>
    Buffer.concat([Buffer.from([type.charCodeAt(0), 0, 0, 0, body.length + 4]), Buffer.from(body)]);
  const refusal = "SERROR\0C25006\0\0";
  const answers = [message("D", refusal), message("E", "SERROR\0C42P01\0\0"), message("Z", "I")];
  const bytes = Buffer.concat([...answers, message("E", refusal), message("Z", "I")]);
  const property = fc.property(fc.uniqueArray(fc.integer({ min: 1, max: bytes.length - 1 })), (cuts) => {
    const ends = [...cuts.sort((a, b) => a - b), bytes.length];
    const watch = new ReadOnlyWatch();
    const verdicts = ends.map((end, index) => watch.read(bytes.subarray(ends[index - 1] ?? 0, end)));
    expect(verdicts.indexOf(true)).toBe(cuts.length);
  });
  fc.assert(property, { seed: 1 });
});

test("health is degraded for as long as the log refuses an invalidation", async ({ world, gateway }) => {
  const failure = async () => (await gateway.api("/api/health")).json.database.failure;
  await world.sql.unsafe(`
    create function refuse() returns trigger language plpgsql as $$ begin raise disk_full; end $$;
    create trigger refuse before insert on soapcache_private.invalidations execute function refuse()`);
  await expect(gateway.invalidate("1")).rejects.toThrow();
  await expect.poll(failure).toBe("an invalidation cannot be written: disk_full");
  expect((await gateway.api("/readyz?strict")).status).toBe(503);
  await world.sql`drop function refuse cascade`;
  await expect.poll(failure).toBeNull();
});
