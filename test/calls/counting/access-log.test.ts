import { Writable } from "node:stream";
import { expect } from "vitest";
import { createLog } from "../../../src/base/log.js";
import { LogOutput } from "../../../src/base/log-output.js";
import { AccessLog } from "../../../src/calls/counting/access-log.js";
import { checkConfig } from "../../../src/config/load.js";
import { test } from "../../support/fixtures.js";
import { post } from "../../support/http.js";
import { operation, result, track } from "../../support/messages.js";
import { withSqlFunctions } from "../../support/sql.js";

const TRACE = "4bf92f3577b34da6a3ce929d0e0e4736";
const accessIn = (lines) => lines.map((line) => JSON.parse(line)).filter(({ msg }) => msg === "access");

/** All of them, since a gateway that stops writes what it still holds. */
async function linesOf(world, gateway) {
  await gateway.stop();
  return accessIn(world.logs);
}

test("each call has one line: a miss, a hit, a bypass and each kind of refusal", async ({ world }) => {
  const gateway = await world.gateway({ accessLog: true, limits: { request: "2KB" } });
  await gateway.call(track(1), { headers: { traceparent: `00-${TRACE}-00f067aa0ba902b7-01` } });
  await gateway.call(track(1), { headers: { "X-B3-TraceId": TRACE, "Transfer-Encoding": "chunked" } });
  await gateway.call(operation("Pay"));
  await gateway.call("x".repeat(3000));
  await post(`${gateway.url}/nowhere`, track(1));
  await gateway.get("/tracking?wsdl");
  await gateway.invalidate("1");

  const common = {
    level: "info",
    time: expect.stringMatching(/^\d{4}-.*Z$/),
    via: "http",
    caller: "127.0.0.1",
    service: "tracking",
    operation: "GetTrackingInfo",
    detail: "",
    status: 200,
    requestBytes: track(1).length,
    replyBytes: result("1#1").length,
    durationMs: expect.any(Number),
    traceId: TRACE,
    msg: "access",
  };
  const [miss, hit, ...others] = await linesOf(world, gateway);
  expect(miss).toEqual({ ...common, outcome: "live", providerMs: expect.any(Number) });
  expect(miss.durationMs).toBeGreaterThan(miss.providerMs);
  expect(hit).toEqual({ ...common, outcome: "fresh", providerMs: null });
  expect(others).toMatchObject([
    { operation: "Pay", outcome: "bypass", detail: "no-ttl", traceId: null },
    { operation: null, outcome: "refused", detail: "limit", status: 413, requestBytes: 3000 },
    { service: null, outcome: "refused", detail: "unknown-service", status: 404 },
  ]);
});

test("nothing that may be a secret is in a line", async ({ world }) => {
  const gateway = await world.gateway({ accessLog: true, operation: { credentials: "partition" } });
  const headers = { Authorization: "Bearer hunter2", traceparent: "hunter2", b3: '"hunter2', SOAPAction: "hunter2" };
  await gateway.call(track("hunter2"), { path: "/hunter2?key=hunter2", headers });
  await post(`${gateway.url}/hunter2`, track(1));
  const lines = await linesOf(world, gateway);
  expect(lines).toHaveLength(2);
  expect(JSON.stringify(lines)).not.toContain("hunter2");
});

test("streamed messages pass whole, and are counted", async ({ world, provider }) => {
  const gateway = await world.gateway({ accessLog: true, limits: { request: "2KB", reply: "2KB" } });
  provider.answer("y".repeat(400_000));
  const headers = { "Content-Type": "multipart/related; boundary=b", "Transfer-Encoding": "chunked" };
  const reply = await gateway.call("x".repeat(300_000), { headers });
  expect([provider.last.bytes.length, reply.bytes.length]).toEqual([300_000, 400_000]);
  expect(await linesOf(world, gateway)).toMatchObject([{ requestBytes: 300_000, replyBytes: 400_000 }]);
});

test("a call whose caller has left still has its line", async ({ world, provider }) => {
  const gateway = await world.gateway({ accessLog: true });
  const [held, leaving] = [provider.holdNextReply(), new AbortController()];
  const call = gateway.call(operation("Pay"), { signal: leaving.signal });
  await held.arrived;
  leaving.abort();
  await expect(call).rejects.toThrow();
  held.release();
  await expect.poll(() => accessIn(world.logs)).toMatchObject([{ operation: "Pay", caller: "127.0.0.1" }]);
});

test("calls from SQL have lines too", async ({ world, provider }) => {
  const { gateway, sql } = await withSqlFunctions(world, { accessLog: true, limits: { reply: "2KB" } });
  const call = (service, body) => sql`select soapcache.call(${service}, ${body}::text::xml, '')`;
  await call("tracking", track(1));
  await call("tracking", track(1));
  await expect(call("hunter2", track(1))).rejects.toThrow("unknown service");
  provider.answer(result("y".repeat(3000)));
  await expect(call("tracking", track(2))).rejects.toThrow("limits.reply");
  expect(await linesOf(world, gateway)).toMatchObject([
    { via: "sql", caller: "127.0.0.1", outcome: "live", replyBytes: result("1#1").length },
    { via: "sql", operation: "GetTrackingInfo", outcome: "fresh" },
    { via: "sql", service: null, outcome: "refused", status: null },
    { via: "sql", outcome: "live", detail: "too-large" },
  ]);
});

test("it is off by default, and a reload turns it on", async ({ world, gateway }) => {
  await gateway.call(track(1));
  await gateway.reload(checkConfig(world.config({ accessLog: true, logLevel: "silent" }), world.dir, () => "test"));
  await gateway.call(track(2));
  expect(await linesOf(world, gateway)).toHaveLength(1);
});

test("a reader that stops costs a bounded backlog, and every line is either written or reported", async ({ world }) => {
  let resume = null;
  const stream = new Writable({
    write: (chunk, _encoding, done) => {
      world.logs.push(chunk.toString());
      if (resume) done();
      else resume = done;
    },
  });
  const output = LogOutput.lineByLine(stream);
  const log = new AccessLog({ isOn: () => true, output, clock: world.clock, log: createLog("warn", output) });
  for (let call = 0; call < 40_000; call++) log.begin({ via: "sql", caller: "::1", service: "s" }).refused();
  log.stop();
  expect(stream.writableLength).toBeLessThan(4.1 * 2 ** 20);

  resume();
  expect(await output.drain()).toBe(true);
  const { dropped } = JSON.parse(world.logs.at(-1));
  expect([dropped, accessIn(world.logs).length]).toEqual([log.dropped, 40_000 - dropped]);
});
