import { join } from "node:path";
import type { Sql } from "postgres";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { freePort } from "../support/http.js";
import { envelope, fault, textIn } from "../support/messages.js";
import { ROOT } from "../support/tools.js";
import type { Gateway } from "./support/gateway.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const NS = "http://example.com/tracking/";
const request = (id) =>
  envelope(`<GetTrackingInfo xmlns="${NS}"><TrackingNumber>${id}</TrackingNumber></GetTrackingInfo>`);

function reply({ text }) {
  const id = textIn(text, "TrackingNumber");
  if (id === "unknown") return { status: 500, body: fault("Client") };
  const info =
    `<TrackingNumber>${id}</TrackingNumber><Status>status of ${id}</Status>` +
    "<Location>Köln</Location><UpdatedAt>2020-01-01T00:00:00Z</UpdatedAt>";
  return envelope(
    `<GetTrackingInfoResponse xmlns="${NS}"><GetTrackingInfoResult>${info}</GetTrackingInfoResult></GetTrackingInfoResponse>`,
  );
}

const STATUS_IN_XML = `(xpath('//*[local-name()="Status"]/text()', response))[1]::text`;
const STATUS_IN_JSON = "response #>> '{GetTrackingInfoResult,Status}'";
const argsOf = (id) => `'{"TrackingNumber": "${id}"}'::jsonb`;

/** For each function, a query that gives a parcel's status. */
const QUERIES = {
  call: (id) => `select ${STATUS_IN_XML} from soapcache.call('tracking', '${request(id)}') response`,
  call_many: (id) => `select ${STATUS_IN_XML} from soapcache.call_many('tracking', array['${request(id)}'::xml])`,
  invoke: (id) =>
    `select ${STATUS_IN_JSON} from soapcache.invoke('tracking', 'GetTrackingInfo', ${argsOf(id)}) response`,
  invoke_many: (id) =>
    `select ${STATUS_IN_JSON} from soapcache.invoke_many('tracking', 'GetTrackingInfo', array[${argsOf(id)}])`,
  get_tracking_info: (id) => `select status from tracking.get_tracking_info('${id}')`,
  get_tracking_info_many: (id) => `select status from tracking.get_tracking_info_many(array['${id}'])`,
};
const NAMES = Object.keys(QUERIES);

describe.each(RELEASES)("SQL functions that $name installed", (release) => {
  const site = new Site();
  let shop: Sql;
  let gateway: Gateway;

  const ask = async (sql, name, id) => (await sql.unsafe(QUERIES[name](id)).values()).flat();

  beforeAll(async () => {
    await site.open();
    const services = { tracking: tracking({ wsdl: join(ROOT, "wsdl/tracking.wsdl"), reply }) };
    site.configure(services, { bridge: { listen: `127.0.0.1:${await freePort()}` } });
    const url = await site.createDatabase();
    // This session lasts through the upgrade, as an application's would.
    shop = site.connect(url);
    const old = await site.serve(release);
    await site.cli(release, "sql", "install", "--database", url);
    await site.cli(release, "sql", "functions", "tracking", "--database", url);
    await site.cli(release, "sql", "functions", "tracking");
    for (const name of NAMES) expect(await ask(shop, name, `old-${name}`)).toEqual([`status of old-${name}`]);
    const cache = await site.cacheDatabase(release);
    await rowsLanded(cache, "current_cache", NAMES.length);
    await old.stop();

    gateway = await site.serve(CURRENT);
  });
  afterAll(() => site.close());

  test.each(NAMES)("%s hits the entry that it stored", async (name) => {
    const { calls } = site.provider;
    const id = `old-${name}`;
    await gateway.recall("tracking", { body: request(id), headers: { SOAPAction: `"${NS}GetTrackingInfo"` } });
    expect(await ask(shop, name, id)).toEqual([`status of ${id}`]);
    expect(site.provider.calls).toBe(calls);
  });

  test.each(NAMES)("%s makes a live call", async (name) => {
    const { calls } = site.provider;
    expect(await ask(shop, name, `new-${name}`)).toEqual([`status of new-${name}`]);
    expect(site.provider.calls).toBe(calls + 1);
  });

  test("a fault keeps its SQLSTATE, and its own row among many", async () => {
    await expect(ask(shop, "get_tracking_info", "unknown")).rejects.toMatchObject({ code: "SC001" });
    const rows = await shop`select outcome from tracking.get_tracking_info_many(array['unknown', 'known'])`.values();
    expect(rows.flat()).toEqual(["fault", "live"]);
  });

  test("those in the cache's own database work too", async () => {
    const cache = await site.cacheDatabase(CURRENT);
    for (const name of NAMES) expect(await ask(cache, name, "own"), name).toEqual(["status of own"]);
  });
});
