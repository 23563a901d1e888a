import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { post, send } from "../support/http.js";
import { envelope, invalidate, operation, track } from "../support/messages.js";
import { ROOT } from "../support/tools.js";
import type { Gateway } from "./support/gateway.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { expectSameViews, readViews, rowsLanded } from "./support/views.js";

const SERVICES = {
  versioned: tracking(),
  named: tracking(),
  unnamed: tracking({ operation: { messageKey: undefined } }),
  labelled: tracking({
    operation: { reads: ["parcels.status"] },
    operations: { SetStatus: { writes: ["parcels.status"] }, SetWeight: { writes: ["parcels.weight"] } },
  }),
  expired: tracking({ operation: { ttl: "1ms", staleIfError: "1d" } }),
  described: tracking(),
};
const WSDL_PATH = "/svc/described?wsdl";
const LIVE = { "Cache-Control": "max-age=0" };
const bearer = (token) => ({ Authorization: `Bearer ${token}` });

describe.each(RELEASES)("a dataDir from $name", (release) => {
  const site = new Site();
  const before = { replies: {} };
  const after = {};
  let gateway: Gateway;

  const historyIn = (version) => site.json(version, "history", "versioned", "--key", "42");
  const tokensIn = async (version) => ({
    admin: await site.cli(version, "token"),
    named: await site.cli(version, "token", "named"),
    unnamed: await site.cli(version, "token", "unnamed"),
  });

  async function wsdlFrom({ url }) {
    const { status, text } = await send(`${url}/described?wsdl`);
    return { status, text: text.replaceAll(url, "") };
  }

  async function storeThreeVersions(old, sql) {
    const landed = (versions) => rowsLanded(sql, "historical_cache", versions);
    await old.store("versioned", track("42"));
    await landed(1);
    await old.store("versioned", track("42"), LIVE);
    await landed(2);
    await site.cli(release, "invalidate", "versioned", "--key", "42");
    await old.store("versioned", track("42"), LIVE);
    await landed(3);
  }

  beforeAll(async () => {
    await site.open();
    site.configure(SERVICES);
    site.provider.documents[WSDL_PATH] = readFileSync(join(ROOT, "wsdl/tracking.wsdl"));
    const old = await site.serve(release);
    const sql = await site.cacheDatabase(release);
    before.wsdl = await wsdlFrom(old);
    await storeThreeVersions(old, sql);
    for (const service of ["named", "unnamed", "labelled", "expired"]) {
      before.replies[service] = (await old.store(service, track("42"))).text;
    }
    for (const name of ["prices", "rates"]) {
      expect(await site.runAgent(release, name)).toEqual({ computed: true, whole: true });
    }
    await rowsLanded(sql, "current_cache", 7);
    await site.cli(release, "manager", "set", "batchSize", "123");
    await old.pauseManager();
    before.tokens = await tokensIn(release);
    before.history = await historyIn(release);
    before.views = await readViews(sql);
    await old.stop();

    site.provider.documents[WSDL_PATH] = { status: 503 };
    gateway = await site.serve(CURRENT);
    after.views = await readViews(await site.cacheDatabase(CURRENT));
    after.history = await historyIn(CURRENT);
    after.manager = await site.json(CURRENT, "manager", "status");
    await gateway.drainQueue();
  });
  afterAll(() => site.close());

  test("every view shows what it showed before", () => {
    expectSameViews(after.views, before.views);
  });

  test("the history is the same, and goes on", async () => {
    const endsOf = ({ versions }) => versions.map(({ endReason }) => endReason);
    expect(endsOf(before.history)).toEqual(["replaced", "invalidated", null]);
    expect(after.history).toMatchObject(before.history);

    await gateway.store("versioned", track("42"), LIVE);
    await expect
      .poll(async () => endsOf(await historyIn(CURRENT)))
      .toEqual(["replaced", "invalidated", "replaced", null]);
  });

  test("the manager keeps its pause and its variables", () => {
    expect(after.manager.paused).toBe(true);
    expect(after.manager.variables).toContainEqual(expect.objectContaining({ name: "batchSize", value: "123" }));
  });

  test("the tokens are the same", async () => {
    expect(await tokensIn(CURRENT)).toEqual(before.tokens);
  });

  test.each(["named", "unnamed"])("a provider's old token invalidates an old %s entry", async (service) => {
    expect((await gateway.recall(service, track("42"))).text).toBe(before.replies[service]);
    const url = `${gateway.url}/_soapcache/invalidate/${service}`;
    const reply = await post(url, envelope(invalidate("42")), { headers: bearer(before.tokens[service]) });
    expect(reply.status, reply.text).toBe(200);

    await gateway.call(service, track("42"));
    expect(site.callsTo(service)).toHaveLength(2);
  });

  test("a write outdates an old entry only if that reads what was written", async () => {
    await gateway.call("labelled", operation("SetWeight"));
    expect((await gateway.recall("labelled", track("42"))).text).toBe(before.replies.labelled);
    await gateway.call("labelled", operation("SetStatus"));
    expect((await gateway.call("labelled", track("42"))).text).not.toBe(before.replies.labelled);
  });

  test("a stale copy stands in for a failing provider", async () => {
    site.failing.add("expired");
    const reply = await gateway.recall("expired", track("42"), { stale: true });
    expect(reply).toMatchObject({ status: 200, text: before.replies.expired });
    expect(reply.cache).toMatch(/detail=stale-/);
    expect(site.callsTo("expired")).toHaveLength(2);
  });

  test("the stored WSDL is served while the provider's is not", async () => {
    expect(before.wsdl).toEqual({ status: 200, text: expect.stringContaining("GetTrackingInfo") });
    await expect.poll(() => wsdlFrom(gateway)).toEqual(before.wsdl);
  });

  test("an agent gets the old result, whole", async () => {
    expect(await site.runAgent(CURRENT, "prices")).toEqual({ computed: false, whole: true });
  });

  test("an agent's old result falls when its data changes", async () => {
    expect(await site.runAgent(CURRENT, "rates", "market.rates")).toEqual({ computed: true, whole: true });
  });
});
