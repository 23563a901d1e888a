import { expect, onTestFinished, test } from "vitest";
import { messageId, textIn, track } from "../support/messages.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const SERVICES = {
  table: tracking({ operation: { ttl: "50m", refresh: true } }),
  queue: tracking({ operation: { ttl: "50m", refresh: true } }),
};
/** Within the last tenth of the ttl, when a refresh is due. */
const NEARLY_EXPIRED_MS = 46 * 60_000;
const OLD_ID = "urn:before";
const REQUEST = { body: track("42", { header: messageId(OLD_ID) }), headers: { SOAPAction: '"urn:track"' } };

test.each(RELEASES)("requests that $name kept for a refresh are made again", async (release) => {
  const site = new Site();
  await site.open();
  onTestFinished(() => site.close());
  site.configure(SERVICES);
  const old = await site.serve(release);
  const storeAndUse = async (service) => {
    await old.store(service, REQUEST);
    for (let use = 0; use < 3; use++) await old.call(service, REQUEST);
  };
  await storeAndUse("table");
  const sql = await site.cacheDatabase(release);
  await rowsLanded(sql, "current_cache", 1);
  await old.pauseManager();
  await storeAndUse("queue");
  await old.stop();
  expect(site.provider.calls).toBe(2);

  const gateway = await site.serveAhead(CURRENT, NEARLY_EXPIRED_MS);
  await gateway.drainQueue();

  for (const service of Object.keys(SERVICES)) {
    await expect.poll(() => site.callsTo(service).length, { message: `calls to ${service}` }).toBe(2);
    const { text, headers, number } = site.callsTo(service)[1];
    const newId = textIn(text, "MessageID");
    expect(newId).not.toBe(OLD_ID);
    expect(text).toBe(REQUEST.body.replace(OLD_ID, newId));
    expect(headers.soapaction).toBe(REQUEST.headers.SOAPAction);
    await expect.poll(async () => textIn((await gateway.call(service, REQUEST)).text, "Value")).toBe(`42#${number}`);
  }
  expect(site.provider.calls).toBe(4);
});
