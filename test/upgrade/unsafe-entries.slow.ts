import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { textIn, track } from "../support/messages.js";
import type { Gateway } from "./support/gateway.js";
import { numbered, tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const session = (token) => `<Session xmlns="urn:sessions"><Token>${token}</Token></Session>`;
const trace = (id) => `<Trace xmlns="urn:trace"><Id>${id}</Id></Trace>`;

function servicesWith({ storePrivate }) {
  return {
    private: tracking({
      storePrivate,
      reply: (call) => ({ headers: { "Cache-Control": "private" }, body: numbered(call) }),
    }),
    shared: tracking({
      credentialSoapHeaders: ["Session"],
      operation: { credentials: "shared" },
      reply: (call) => numbered(call, { header: session(textIn(call.text, "Token")) }),
    }),
    ignored: tracking({
      ignoreSoapHeaders: ["Trace"],
      reply: (call) => numbered(call, { header: trace(textIn(call.text, "Id")) }),
    }),
  };
}

const REQUESTS = {
  private: (id) => track(id),
  shared: (id, caller) => track(id, { header: session(`token-of-${caller}`) }),
  ignored: (id, caller) => track(id, { header: trace(`trace-of-${caller}`) }),
};
const NAMES = Object.keys(REQUESTS);

// Only the first release stored such entries. Later ones keep them out.
describe.each(RELEASES.slice(0, 1))("entries that $name stored unsafely", (release) => {
  const site = new Site();
  const replies = { table: {}, outage: {}, queue: {} };
  let gateway: Gateway;

  async function storeAnns(old, id) {
    for (const name of NAMES) replies[id][name] = (await old.store(name, REQUESTS[name](id, "ann"))).text;
  }

  const askAsBob = (name, id, options) => gateway.recall(name, REQUESTS[name](id, "bob"), options);

  beforeAll(async () => {
    await site.open();
    site.configure(servicesWith({ storePrivate: true }));
    const old = await site.serve(release);
    await storeAnns(old, "table");
    await storeAnns(old, "outage");
    const sql = await site.cacheDatabase(release);
    await rowsLanded(sql, "current_cache", 2 * NAMES.length);
    // These land after the migrations have run.
    await old.pauseManager();
    await storeAnns(old, "queue");
    await old.stop();

    site.configure(servicesWith({ storePrivate: false }));
    gateway = await site.serve(CURRENT);
    await gateway.drainQueue();
  });
  afterAll(() => site.close());

  describe.each(["table", "queue"])("left in the %s", (place) => {
    test("a private reply is not served once storePrivate is off", async () => {
      const calls = site.callsTo("private").length;
      const { text } = await askAsBob("private", place);
      expect(site.callsTo("private").length - calls, "calls at the provider").toBe(1);
      expect(textIn(text, "Value")).toBe(`${place}#${site.provider.last.number}`);
    });

    test("a shared reply that repeats a token does not go to another caller", async () => {
      expect(textIn((await askAsBob("shared", place)).text, "Token")).toBe("token-of-bob");
    });

    test("a reply that repeats an ignored header block has each caller's own", async () => {
      expect(textIn((await askAsBob("ignored", place)).text, "Id")).toBe("trace-of-bob");
    });
  });

  test.each(NAMES)("the %s one does not stand in for a failing provider", async (name) => {
    site.failing.add(name);
    const { text } = await askAsBob(name, "outage", { stale: true }).finally(() => site.failing.delete(name));
    expect(text).not.toBe(replies.outage[name]);
    expect(text).not.toContain("-of-ann");
  });
});
