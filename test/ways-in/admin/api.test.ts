import { Validator } from "@seriousme/openapi-schema-validator";
import { expect } from "vitest";
import * as shapes from "../../../src/ways-in/admin/shapes.js";
import { ADMIN_TOKEN, MINUTE, test } from "../../support/fixtures.js";
import { send } from "../../support/http.js";
import { fault, operation, track } from "../../support/messages.js";

test("the description is valid OpenAPI; its routes need the token and are not on the gateway's port", async ({
  gateway,
}) => {
  const { json: description } = await gateway.api("/api/openapi.json");
  expect(await new Validator().validate(description)).toEqual({ valid: true });
  const routes = Object.entries(description.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method, path]),
  );
  expect(routes).toHaveLength(12);
  for (const [method, path] of [...routes, ["get", "/"], ["get", "/metrics"], ["get", "/api/openapi.json"]]) {
    const status = async (base, token) =>
      (await send(base + path, { method, headers: { Authorization: `Bearer ${token}` } })).status;
    expect([await status(gateway.adminUrl, "wrong"), await status(gateway.url, ADMIN_TOKEN)], path).toEqual([401, 404]);
  }
  for (const path of ["/healthz", "/readyz", `/?token=${ADMIN_TOKEN}`])
    expect((await send(gateway.adminUrl + path)).status).toBe(200);
});

test("the overview counts outcomes, savings and reasons", async ({ gateway }) => {
  for (const request of [track(1), track(1), track(1), track(2), operation("Pay")]) await gateway.call(request);
  await gateway.settle();
  const { totals, timeline, operations, reasons } = shapes.overview.parse(
    (await gateway.api("/api/overview?minutes=5")).json,
  );
  expect(totals).toMatchObject({ calls: 5, hits: 2, hitRatio: 0.5, providerCalls: 3, savedCalls: 2 });
  expect(timeline.map(({ calls }) => calls.fresh ?? 0).reduce((sum, fresh) => sum + fresh)).toBe(2);
  expect(operations[0].savedMs).toBeCloseTo(operations[0].providerMs);
  expect(reasons).toMatchObject([
    { reason: "no-ttl", calls: 1, setting: "operations.<name>.ttl", operations: ["tracking Pay"] },
  ]);
});

test("entries are paged, searched as text, compared and invalidated", async ({ world, gateway }) => {
  const keys = ["100%", "a'b", ...["1", "2", "3"].map((end) => "k".repeat(300) + end)];
  for (const key of keys) await gateway.call(track(key));
  world.clock.advance(10 * MINUTE);
  await gateway.call(track("100%"));
  await gateway.settle();
  const seen = [];
  for (let after = ""; after !== undefined; ) {
    const page = shapes.entryPage.parse((await gateway.api(`/api/entries?limit=2${after}`)).json);
    seen.push(...page.entries.map(({ messageKey }) => messageKey));
    after = page.next ? `&after=${page.next}` : undefined;
  }
  expect(seen.sort()).toEqual(keys);

  const { entries } = (await gateway.api("/api/entries?search=%25")).json;
  expect(entries).toMatchObject([{ messageKey: "100%", fresh: true }]);
  const path = `/api/entries/${entries[0].id}`;
  const { reply, versions } = shapes.entryDetail.parse((await gateway.api(path)).json);
  expect(reply).toContain("\n      <Value>100%#6</Value>\n");
  const { lines } = (await gateway.api(`${path}/diff?from=${versions[0].version}&to=${versions[1].version}`)).json;
  expect(lines.filter((line) => /^[+-]/.test(line)).join()).toMatch(/^-.*#1.*\+.*#6/);
  expect((await gateway.api(path, { method: "DELETE" })).json).toEqual({ removed: 1 });
  expect([(await gateway.api(path)).status, await gateway.value(track("100%"))]).toEqual([404, "100%#7"]);
});

test.for([
  ["/api/entries?limit=0", {}, 400, "limit must be a whole number from 1 to 500"],
  ["/api/entries?after=x", {}, 400, "after must be"],
  ["/api/entries?search=%00", {}, 400, "NUL"],
  ["/api/invalidations", { body: { service: "tracking", mesageKey: "1" } }, 400, 'did you mean "messageKey"'],
  ["/api/invalidations", { body: { service: "x" } }, 404, 'no service "x"'],
  ["/api/invalidations", {}, 405, "takes POST"],
  ["/api/manager/variables/batchSize", { method: "PUT", body: { value: 0 } }, 400, "from 1 to 10000"],
])("%s %j is refused with its cause", async ([path, options, status, cause], { gateway }) => {
  expect(await gateway.api(path, options)).toMatchObject({ status, json: { error: expect.stringContaining(cause) } });
});

test("/readyz names the degraded parts, also when the database hangs", async ({ world, provider }) => {
  const link = await world.link();
  const gateway = await world.gateway({ database: link.url });
  const ready = async (query = "") => {
    const { status, json } = await gateway.api(`/readyz${query}`);
    return [status, ...json.degraded];
  };
  expect(await ready("?strict")).toEqual([200]);
  await provider.stop();
  await gateway.call(track(1));
  await gateway.api("/api/manager/pause", { method: "POST" });
  expect(await ready()).toEqual([200, "manager", "provider:tracking"]);
  link.freeze();
  expect(await ready("?strict")).toEqual([503, "database", "queue", "provider:tracking"]);
  expect(shapes.health.parse((await gateway.api("/api/health")).json).database.failure).toBe("it does not answer");
  await link.open();
});

test("metrics count each outcome, and made-up operations add no labels", async ({ gateway, provider }) => {
  await gateway.call(track(1));
  await gateway.call(track(1));
  provider.answer({ status: 500, body: fault("Client") });
  for (let n = 0; n < 30; n++) await gateway.call(operation(`Made${n}`));
  const { text } = await gateway.api("/metrics");
  expect(text.match(/^soapcache_calls_total.*/gm).sort()).toEqual([
    'soapcache_calls_total{service="tracking",operation="(other)",outcome="bypass",detail="no-ttl"} 30',
    'soapcache_calls_total{service="tracking",operation="GetTrackingInfo",outcome="fresh",detail=""} 1',
    'soapcache_calls_total{service="tracking",operation="GetTrackingInfo",outcome="live",detail=""} 1',
  ]);
  expect(text).toContain('soapcache_provider_duration_seconds_bucket{service="tracking",le="+Inf"} 31');
  expect(text).toMatch(/^soapcache_queue_lag_seconds [\d.]+$.*^soapcache_memory_entries 1$/ms);
});

test("trace headers reach the provider and stay out of keys", async ({ gateway, provider }) => {
  for (const id of ["a", "b"])
    await gateway.call(track(1), { headers: { traceparent: id, tracestate: id, "X-B3-TraceId": id } });
  expect([provider.calls, provider.last.headers]).toMatchObject([
    1,
    { traceparent: "a", tracestate: "a", "x-b3-traceid": "a" },
  ]);
});

test("a key that PostgreSQL cannot hold does not stay pending", async ({ gateway }) => {
  expect(
    (await gateway.api("/api/invalidations", { body: { service: "tracking", messageKey: "\ud800" } })).status,
  ).toBe(200);
  expect(gateway.core.cache.invalidations.anyPending).toBe(false);
});
