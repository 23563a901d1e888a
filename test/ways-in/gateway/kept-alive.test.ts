import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import tls from "node:tls";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { gunzipSync, gzipSync } from "node:zlib";
import { expect, onTestFinished, vi } from "vitest";
import { LaneCall } from "../../../src/ways-in/http/lane-call.js";
import { Listener } from "../../../src/ways-in/http/listener.js";
import { certificate } from "../../support/certificate.js";
import { test as base, MINUTE } from "../../support/fixtures.js";
import { connect, listen } from "../../support/http.js";
import { result, textIn, track } from "../../support/messages.js";

// Calls on a connection that is kept alive take the lane.

const test = base.extend({
  agent: async ({ world }, use) => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    world.cleanups.push(() => agent.destroy());
    await use(agent);
  },
});

/** Has the connection join the lane, and counts the answers that the lane gives from then on. */
async function laneOf(gateway, agent) {
  for (let call = 0; call < 5; call++) await gateway.call(track(9), { agent });
  const send = vi.spyOn(LaneCall.prototype, "send");
  onTestFinished(() => send.mockRestore());
  return () => send.mock.results.filter(({ value }) => value).length;
}

test("a hit has the same headers as on a new connection, and is counted and logged once", async ({ world, agent }) => {
  const gateway = await world.gateway({ accessLog: true });
  const inLane = await laneOf(gateway, agent);
  await gateway.call(track(1), { agent });
  const quick = await gateway.call(track(1), { agent });
  const usual = await gateway.call(track(1), { agent: new http.Agent({ keepAlive: true }) });
  await gateway.call(track(2), { agent });

  expect(inLane()).toBe(3);
  const gist = ({ status, rawHeaders, text }) => [
    status,
    rawHeaders.join().replace(/Age,\d+|ttl=\d+|Date,.{29}/g, ""),
    text,
  ];
  expect(gist(quick)).toEqual(gist(usual));
  const lines = () => world.logs.map((line) => JSON.parse(line)).filter(({ msg }) => msg === "access");
  await expect
    .poll(() => lines().map(({ outcome }) => outcome))
    .toEqual(["live", ...Array(4).fill("fresh"), "live", "fresh", "fresh", "live"]);
  expect(lines()[6]).toMatchObject({
    caller: "127.0.0.1",
    operation: "GetTrackingInfo",
    requestBytes: track(1).length,
  });
  const hits = [...gateway.core.cache.usage.totals()].find(({ outcome }) => outcome === "fresh");
  expect(hits.calls).toBe(6);
});

test("an invalidation and an expiry end its hits", async ({ gateway, world, agent }) => {
  const inLane = await laneOf(gateway, agent);
  const twice = async () => [await gateway.value(track(1), { agent }), await gateway.value(track(1), { agent })];
  expect(await twice()).toEqual(["1#2", "1#2"]);
  await gateway.invalidate("1");
  expect(await twice()).toEqual(["1#3", "1#3"]);
  world.clock.advance(6 * MINUTE);
  expect(await twice()).toEqual(["1#4", "1#4"]);
  expect(inLane()).toBe(6);
});

test("a connection that has begun NTLM gets no hit, even for a request that had one", async ({ gateway, agent }) => {
  const inLane = await laneOf(gateway, agent);
  for (let call = 0; call < 2; call++) await gateway.call(track(1), { agent });
  await gateway.call(track(1), { agent, headers: { Authorization: "NTLM ann" } });
  expect([await gateway.value(track(1), { agent }), inLane()]).toEqual(["1#4", 2]);
});

test("a large reply takes the usual way, and a compressed one the lane", async ({ gateway, provider, agent }) => {
  const inLane = await laneOf(gateway, agent);
  provider.answer(result("x".repeat(100_000)));
  for (let call = 0; call < 3; call++) expect(await gateway.value(track(1), { agent })).toHaveLength(100_000);
  expect(inLane()).toBe(0);

  provider.answer({ body: gzipSync(result("packed")), headers: { "Content-Encoding": "gzip" } });
  for (let call = 0; call < 3; call++) {
    const { bytes } = await gateway.call(track(2), { agent, headers: { "Accept-Encoding": "gzip" } });
    expect(textIn(gunzipSync(bytes).toString(), "Value")).toBe("packed");
  }
  expect([provider.calls, inLane()]).toEqual([3, 2]);
});

test("an uncached call is forwarded once, and relayed as on a new connection, whatever its reply", async ({
  world,
  provider,
  agent,
}) => {
  const gateway = await world.gateway({ accessLog: true });
  const inLane = await laneOf(gateway, agent);
  const payment = track(1).replaceAll("GetTrackingInfo", "PayTrackingInfo");
  const replies = [
    { body: result("paid"), headers: { "Set-Cookie": "a=b", Date: "Thu, 01 Jan 2026 00:00:00 GMT" } },
    { status: 500, body: "broken" },
    { status: 202, body: "" },
    { status: 204, body: "" },
    { body: result("x".repeat(100_000)) },
  ];
  const gist = ({ status, rawHeaders, text }) => [status, rawHeaders.join().replace(/Date,.{29}/g, "Date"), text];
  for (const reply of replies) {
    provider.answer(reply);
    const usual = await gateway.call(payment, { agent: new http.Agent({ keepAlive: true }) });
    provider.answer(reply);
    expect(gist(await gateway.call(payment, { agent }))).toEqual(gist(usual));
  }
  expect([provider.calls, inLane()]).toEqual([1 + 2 * replies.length, 3]);
  const bypassed = () => world.logs.filter((line) => /"outcome":"bypass"/.test(line) && /"msg":"access"/.test(line));
  await expect.poll(() => bypassed().length).toBe(2 * replies.length);
});

test.for([true, false])(
  "an idle connection lets go of a large reply, joined: %s",
  async (joins, { world, provider, agent }) => {
    setFlagsFromString("--expose-gc");
    const collectGarbage = runInNewContext("gc");
    const gateway = await world.gateway();
    if (joins) await laneOf(gateway, agent);
    const { calls } = gateway.core;
    const call = calls.call.bind(calls);
    let body: WeakRef<Buffer> | undefined;
    calls.call = async (service, request) => {
      const answer = await call(service, request);
      body = new WeakRef(answer.body);
      return answer;
    };
    provider.answer(() => result("x".repeat(8_000_000)));
    const { text } = await gateway.call(track(1), { agent, headers: { Authorization: "Bearer not-for-the-cache" } });
    expect(text.length).toBeGreaterThan(8_000_000);
    const isHeld = () => {
      collectGarbage();
      return body?.deref() !== undefined;
    };
    await expect.poll(isHeld, { timeout: 3000 }).toBe(false);
  },
);

const onTheWire = (body, extra = "") =>
  `POST /tracking HTTP/1.1\r\nHost: h\r\nContent-Type: text/xml\r\nContent-Length: ${body.length}\r\n${extra}\r\n${body}`;

test.for([
  ["before it begins", 1],
  ["while it waits behind another answer", 2],
])("a streamed reply ends, and is logged, if its caller leaves %s", async ([, calls], { world, provider }) => {
  const gateway = await world.gateway({ accessLog: true, limits: { reply: "1KB" } });
  const [callers, answers] = [[], []];
  const call = gateway.core.calls.call.bind(gateway.core.calls);
  gateway.core.calls.call = (service, request) => {
    callers.push(new Promise((resolve) => request.onLeave(resolve)));
    answers.push(call(service, request));
    return answers.at(-1);
  };
  provider.answer((_call, response) => void response.setHeader("Content-Length", 1e6));
  const responses = [];
  provider.server.on("request", (_request, response) => responses.push(response));
  const socket = connect(gateway.url);
  for (let number = 1; number <= calls; number++) {
    socket.write(onTheWire(track(number)));
    await expect.poll(() => provider.calls).toBe(number);
  }
  const begin = () => responses.at(-1).write("<");
  if (calls > 1) await Promise.all([begin(), answers[1]]);
  socket.destroy();
  await Promise.all(callers);
  if (calls === 1) begin();

  await expect.poll(() => provider.last.socket.destroyed, { timeout: 5000 }).toBe(true);
  await expect.poll(() => world.logs.filter((line) => line.includes('"msg":"access"'))).toHaveLength(1);
  expect(world.logs.filter((line) => line.includes('"level":"error"'))).toEqual([]);
});

test("a long pipeline of misses is answered in order, with no warning from Node", async ({ gateway, provider }) => {
  const warn = vi.spyOn(process, "emitWarning");
  onTestFinished(() => warn.mockRestore());
  const numbers = Array.from({ length: 20 }, (_, at) => at + 1);
  const holds = numbers.map(() => provider.holdNextReply());
  const socket = connect(gateway.url);
  let text = "";
  socket.on("data", (chunk) => (text += chunk)).write(numbers.map((number) => onTheWire(track(number))).join(""));
  await Promise.all(holds.map(({ arrived }) => arrived));
  for (const hold of holds.toReversed()) hold.release();

  await expect.poll(() => [...text.matchAll(/>(\d+)#\d+</g)].map(([, number]) => Number(number))).toEqual(numbers);
  socket.destroy();
  expect(warn).not.toHaveBeenCalled();
});

test("a file name in a request's Content-Disposition keeps its bytes", async ({ gateway, provider }) => {
  const disposition = 'attachment; filename="Zo\xeb"';
  const socket = connect(gateway.url);
  socket.write(onTheWire(track(1), `Content-Disposition: ${disposition}\r\n`), "latin1");
  await once(socket, "data");
  socket.destroy();
  expect(provider.last?.headers["content-disposition"]).toBe(disposition);
});

test.for(["reads on", "closes", "stops reading"])(
  "after an early reply from a provider that %s, the caller can finish its upload and call again",
  async (then, { world }) => {
    let received = 0;
    const origin = http.createServer({ keepAliveTimeout: 0 }, (request, response) => {
      if (request.headers["content-type"] === "text/xml") return void response.end("next");
      request.on("data", (chunk) => (received += chunk.length));
      if (then === "stops reading") request.pause();
      response.end("early");
      if (then === "closes") cutOff = () => request.socket.destroy();
    });
    let cutOff = () => undefined;
    world.cleanups.push(() => origin.close().closeAllConnections());
    const service = { upstream: `http://127.0.0.1:${await listen(origin)}/`, timeout: "2s" };
    const gateway = await world.gateway({ service, limits: { request: "1KB" } });
    const upload = onTheWire("x".repeat(16e6)).replace("text/xml", "multipart/related; boundary=b");
    let text = "";
    const socket = connect(gateway.url).on("data", (chunk) => (text += chunk));
    world.cleanups.push(() => socket.destroy());

    socket.write(upload.slice(0, 2000));
    await expect.poll(() => text).toContain("early");
    cutOff();
    socket.write(upload.slice(2000) + onTheWire(track(1)));
    await expect.poll(() => text, { timeout: 8000 }).toContain("next");
    if (then === "reads on") await expect.poll(() => received).toBe(16e6);
  },
);

test("a stop does not reset a connection, and so cut its last answer, while a further request is being sent", async ({
  gateway,
  provider,
}) => {
  const socket = connect(gateway.url);
  const [held, next] = [provider.holdNextReply(), onTheWire("x".repeat(16e6))];
  let text = "";
  socket.allowHalfOpen = true;
  socket.on("data", (chunk) => (text += chunk)).write(onTheWire(track(1)));
  await held.arrived;
  const close = vi.spyOn(http.Server.prototype, "close");
  onTestFinished(() => close.mockRestore());
  const stopped = gateway.stop();
  await expect.poll(() => close).toHaveBeenCalled();
  const arrived = once(close.mock.contexts[0], "request");
  socket.write(onTheWire(track(2)) + next.slice(0, 1000));
  await arrived;
  held.release();
  await once(socket, "end");

  await Promise.all([once(socket.end(next.slice(1000)), "close"), stopped]);
  expect([textIn(text, "Value"), provider.calls]).toEqual(["1#1", 2]);
});

test("over TLS, a pipeline that comes while an answer is held up is answered in full", async ({ world, provider }) => {
  const { files, pem } = certificate(world, "gateway");
  const gateway = await world.gateway({ tls: files });
  const socket = tls.connect({ host: "127.0.0.1", port: Number(new URL(gateway.url).port), ca: pem.cert });
  world.cleanups.push(() => socket.destroy());
  provider.answer(({ number }) => result(number === 2 ? "x".repeat(100_000) : "small"));
  const [first, begun] = [provider.holdNextReply(), vi.spyOn(http.ServerResponse.prototype, "end")];
  onTestFinished(() => begun.mockRestore());
  let text = "";
  socket.on("error", () => undefined).on("data", (chunk) => (text += chunk));
  socket.write(onTheWire(track(1)));
  await first.arrived;
  socket.write(onTheWire(track(2)));
  // The provider's large answer, and the gateway's, which waits behind the first.
  await expect.poll(() => begun).toHaveBeenCalledTimes(2);
  // Several TLS records in one read, of which the first makes node:http pause.
  socket.write(onTheWire(track(3) + " ".repeat(10_000)).repeat(4));
  await expect.poll(() => provider.calls).toBe(3);
  first.release();

  await expect.poll(() => text.match(/<\/s:Envelope>/g)).toHaveLength(6);
});

test.for([
  ["has not begun", "", 600_000],
  ["is not finished at the limit", "\x16\x03\x01", 0],
])("a stop closes a connection whose TLS handshake %s", async ([, sent, limitMs], { world }) => {
  const { files } = certificate(world, "gateway");
  const address = { host: "127.0.0.1", port: 0 };
  const listener = await Listener.open({ address, tls: files, headersTimeout: 60_000 });
  listener.serve((_request, response) => response.end());
  const socket = net.connect(Number(new URL(listener.url).port), address.host).on("error", () => undefined);
  world.cleanups.push(() => socket.destroy());
  socket.write(sent);
  const [far] = await once(listener.server, "connection");
  await listener.close(limitMs);
  expect(far.destroyed).toBe(true);
});
