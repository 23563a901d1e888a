import { once } from "node:events";
import { connect } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Listener } from "../../../src/ways-in/http/listener.js";

const answerTo = ({ url, rawHeaders }, body) => {
  const text = Buffer.from(JSON.stringify([url, rawHeaders, body.toString("latin1")]));
  return { status: 200, headers: ["X-Name", "Zoë", "Content-Length", String(text.length)], body: text };
};

/**
 * Answers with what it took the request to be. A body with "slow" or "late" in it is answered late. The lane does not
 * take a "slow" one, and leaves the answer to a "huge" one to node:http.
 */
async function echoServer({ hasLane, headersTimeout = 60_000, hold = () => nextTurn().then(() => nextTurn()) }) {
  const listener = await Listener.open({ address: { host: "127.0.0.1", port: 0 }, headersTimeout, hasLane });
  onTestFinished(() => listener.close(0));
  const server = { listener, inLane: 0, calls: 0, left: 0, sockets: new Map() };
  listener.server.on("connection", (socket) => server.sockets.set(socket.remotePort, socket));
  listener.serve(
    async (request, response) => {
      const body = Buffer.concat(await request.toArray().catch(() => []));
      server.calls++;
      await (/slow|late/.test(body) ? hold() : nextTurn());
      const { status, headers, body: text } = answerTo(request, body);
      response.writeHead(status, headers).end(text);
      listener.lane?.invite(request);
    },
    async (request, body, take) => {
      if (body.includes("slow")) return;
      const call = take();
      call.onLeave(() => server.left++);
      server.inLane++;
      server.calls++;
      if (body.includes("late")) await hold();
      const answer = answerTo(request, body);
      if (body.includes("huge") || !call.send(answer)) call.response()?.writeHead(200, answer.headers).end(answer.body);
    },
  );
  return server;
}

/** A connection whose every write reaches the server as a read of its own. */
async function dial({ listener, sockets }) {
  const socket = connect(Number(new URL(listener.url).port), "127.0.0.1").setNoDelay();
  const caller = { socket, text: "", closed: new Promise((resolve) => socket.on("close", resolve)) };
  socket.on("error", () => undefined).on("data", (chunk) => (caller.text += chunk.toString("latin1")));
  await once(socket, "connect");
  const port = socket.localPort;
  while (!sockets.has(port)) await nextTurn();
  const far = sockets.get(port);
  sockets.delete(port);
  let sent = 0;
  caller.far = far;
  caller.send = async (text) => {
    sent += text.length;
    socket.write(text, "latin1");
    while (far.bytesRead < sent && !far.destroyed && !far.isPaused()) await nextTurn();
  };
  caller.settle = async () => {
    for (let turn = 0; turn < 8; turn++) await nextTurn();
    while (socket.bytesRead < far.bytesWritten && !socket.destroyed) await nextTurn();
  };
  return caller;
}

const post = (body, { extra = "", length = body.length, line = "POST /s HTTP/1.1" } = {}) =>
  `${line}\r\nHost: h\r\n${extra}Content-Length: ${length}\r\n\r\n${body}`;
const KNOWN = post("abcd");
const chunked = (body, extra = "") =>
  `POST /s HTTP/1.1\r\nHost: h\r\n${extra}Transfer-Encoding: chunked\r\n\r\n${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`;

const USUAL = [
  KNOWN,
  post("late"),
  post("huge"),
  post("slow"),
  post("\r\n\r\n"),
  post(KNOWN),
  post("abcd", { extra: "X-A: é\r\n" }),
];
const ODD = [
  chunked("abcd"),
  chunked(KNOWN),
  chunked("abcd", "Content-Length: 14\r\n"),
  "GET /s?wsdl HTTP/1.1\r\nHost: h\r\n\r\n",
  "POST /s HTTP/1.1\r\nHost: h\r\n\r\n",
  "POST /s HTTP/1.1\r\nContent-Length: 4\r\n\r\nabcd",
  `\r\n${KNOWN}`,
  `${KNOWN}\r\n`,
  KNOWN.replaceAll("\r\n", "\n"),
  KNOWN.replace("\r\n\r\n", "\n\n"),
  KNOWN.replace("Length: ", "Length:  "),
  KNOWN.slice(0, 20),
  "nonsense",
  ...[2, 6, 0, "04", "+4", "4, 4", 4 + KNOWN.length].map((length) => post("abcd", { length })),
  ...["POST /s HTTP/1.0", "HEAD /s HTTP/1.1", "PUT /s HTTP/1.1"].map((line) => post("abcd", { line })),
  ...[
    "Connection: close",
    "Connection: Keep-Alive",
    "Proxy-Connection: close",
    "Connection: upgrade\r\nUpgrade: h2c",
    "Expect: 100-continue",
    "Expect: other",
    "Content-Length: 4",
    "Transfer-Encoding: identity",
    "X-A: 1\r\n folded",
  ].map((header) => post("abcd", { extra: `${header}\r\n` })),
];

/** A request, where it is cut in two, and what comes before the next: nothing, a new read, or its answer. */
const step = fc.record({
  request: fc.oneof(
    { arbitrary: fc.constantFrom(...USUAL), weight: 5 },
    { arbitrary: fc.constantFrom(...ODD), weight: 1 },
  ),
  cut: fc.oneof({ arbitrary: fc.constant(0), weight: 6 }, fc.constantFrom("head", "head"), fc.nat(60)),
  gap: fc.constantFrom("answer", "answer", "answer", "answer", "answer", "none"),
});

async function transcriptOf(server, steps) {
  const caller = await dial(server);
  let unsent = "";
  server.calls = 0;
  for (const request of [KNOWN, KNOWN]) await caller.send(request).then(caller.settle);
  for (const { request, cut, gap } of steps) {
    const at = cut === "head" ? request.indexOf("\r\n\r\n") + 4 : cut;
    if (at > 0) {
      await caller.send(unsent + request.slice(0, at));
      await caller.settle();
      unsent = "";
    }
    unsent += request.slice(at);
    if (gap === "none") continue;
    await caller.send(unsent);
    await caller.settle();
    unsent = "";
  }
  const isOpen = caller.far.writable;
  caller.socket.destroy();
  return { isOpen, calls: server.calls, text: caller.text.replace(/Date: .{29}/g, "Date") };
}

test("with split, pipelined, chunked and malformed input, the lane sends what node:http alone sends", async () => {
  const [plain, laned] = [await echoServer({ hasLane: false }), await echoServer({ hasLane: true })];
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 4, maxLength: 10 }), async (steps) => {
      expect(await transcriptOf(laned, steps)).toEqual(await transcriptOf(plain, steps));
    }),
    { seed: 21, numRuns: 600 },
  );
  expect(laned.inLane).toBeGreaterThan(400);
});

async function inLane(server) {
  const caller = await dial(server);
  for (let call = 0; call < 4; call++) await caller.send(KNOWN).then(caller.settle);
  expect(server.inLane).toBe(1);
  caller.text = "";
  return caller;
}

test("an answer in the lane never overtakes one that is being worked on", async () => {
  const barrier = new AbortController();
  const server = await echoServer({ hasLane: true, hold: () => once(barrier.signal, "abort") });
  const caller = await inLane(server);
  for (const request of [post("slow"), KNOWN]) await caller.send(request).then(caller.settle);
  expect(caller.text).toBe("");
  barrier.abort();
  await expect.poll(() => caller.text).toMatch(/"slow".*"abcd"/s);
});

test("answers that go out together stay whole, and each goes to its own caller", async () => {
  const barrier = new AbortController();
  const server = await echoServer({ hasLane: true, hold: () => once(barrier.signal, "abort") });
  const bodyOf = (start, at) => start + String(at).repeat(25_000);
  const callers = [];
  for (let at = 0; at < 7; at++) {
    const caller = await dial(server);
    for (let call = 0; call < 4; call++) await caller.send(post(bodyOf("soon", at))).then(caller.settle);
    caller.text = "";
    callers.push(caller);
  }
  server.inLane = 0;
  for (const [at, caller] of callers.entries()) await caller.send(post(bodyOf("late", at)));
  barrier.abort();

  for (const [at, caller] of callers.entries())
    await expect.poll(() => caller.text.endsWith(`"${bodyOf("late", at)}"]`)).toBe(true);
  expect(server.inLane).toBe(7);
});

/** A connection whose call waits in the lane until it is released. */
async function waitingInLane() {
  const barrier = new AbortController();
  const server = await echoServer({ hasLane: true, hold: () => once(barrier.signal, "abort") });
  const caller = await inLane(server);
  server.calls = 0;
  await caller.send(post("late")).then(caller.settle);
  expect(server.inLane).toBe(2);
  return { server, caller, release: () => barrier.abort() };
}

test.for([KNOWN, KNOWN + KNOWN, KNOWN.slice(0, 20), chunked("abcd")])(
  "a call that waits in the lane is made once and answered first, when %j follows",
  async (next) => {
    const { server, caller, release } = await waitingInLane();
    await caller.send(next).then(caller.settle);
    expect(caller.text).toBe("");
    release();
    const bodies = ["late", ...(next.match(/abcd/g) ?? [])];
    await expect.poll(() => caller.text.match(/late|abcd/g)).toEqual(bodies);
    expect([server.calls, server.left]).toEqual([bodies.length, 0]);
  },
);

test("a stop waits for a call in the lane, and works on nothing behind the answer that ends the connection", async () => {
  const { server, caller, release } = await waitingInLane();
  const stopped = server.listener.close(60_000);
  await caller.send(KNOWN).then(caller.settle);
  release();
  await Promise.all([stopped, caller.closed]);
  expect(caller.text).toMatch(/Connection: close.*"late"/s);
  expect(server.calls).toBe(1);
});

test("a call that waits long in the lane is not taken for an idle connection", async () => {
  vi.useFakeTimers({ toFake: ["setInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const { server, caller, release } = await waitingInLane();
  const idleMs = caller.far.timeout;
  vi.advanceTimersByTime(idleMs / 2);
  expect([idleMs > 0, caller.far.timeout]).toEqual([true, 0]);
  release();
  await expect.poll(() => caller.text).toContain('"late"');
  expect(server.calls).toBe(1);
});

test.for([
  ["resetAndDestroy", ""],
  ["end", ""],
  ["resetAndDestroy", "POST"],
  ["end", "POST"],
])("the lane tells of a caller who leaves by %s, after %j", async ([leave, next]) => {
  const { server, caller } = await waitingInLane();
  await caller.send(next);
  caller.socket[leave]();
  await expect.poll(() => server.left).toBe(1);
});

test("a caller who reads nothing is no longer read", async () => {
  const server = await echoServer({ hasLane: true });
  const caller = await inLane(server);
  caller.socket.pause();
  const request = post("\u0001".repeat(8000));
  for (let sent = 0; sent < 5000 && !caller.far.isPaused(); sent++) await caller.send(request).then(() => nextTurn());
  expect(server.inLane).toBeGreaterThan(2);
  expect(caller.far.isPaused()).toBe(true);
  expect(caller.far.writableLength).toBeLessThan(200_000);
});

test("a head that never ends is timed out after answers in the lane", async () => {
  const caller = await inLane(await echoServer({ hasLane: true, headersTimeout: 300 }));
  await caller.send(KNOWN.slice(0, 20));
  await caller.closed;
  expect(caller.text).toMatch(/^HTTP\/1.1 408/);
});

test("a stop lets the lane's last answer out, and closes the connection", async () => {
  const server = await echoServer({ hasLane: true });
  const caller = await inLane(server);
  const stopped = once(caller.far, "data").then(() => server.listener.close(60_000));
  await caller.send(KNOWN);
  await Promise.all([stopped, caller.closed]);
  expect(server.inLane).toBe(2);
  expect(caller.text).toContain('"abcd"');
});

test.for([true, false])("a stop lets a slow reader have all of its answer, with hasLane: %s", async (hasLane) => {
  const server = await echoServer({ hasLane });
  const caller = await dial(server);
  caller.socket.pause().write(post("x".repeat(16_000_000)));
  await expect.poll(() => caller.far.writableLength).toBeGreaterThan(0);
  const stopped = server.listener.close(60_000);
  await expect.poll(() => server.listener.server.listening).toBe(false);
  caller.socket.resume();
  await Promise.all([stopped, caller.closed]);
  expect(caller.text.slice(-5)).toBe('xxx"]');
});

test.for(["before", "during"])(
  "a request sent behind an answer that is still on its way does not cut it, if the call began %s the stop",
  async (began) => {
    const server = await echoServer({ hasLane: true });
    const caller = await dial(server);
    // More than the caller's kernel takes, and less than both kernels do.
    const request = post("x".repeat(600_000));
    const at = began === "before" ? request.length : 20;
    caller.socket.pause();
    await caller.send(request.slice(0, at));
    if (began === "before") await expect.poll(() => caller.far.bytesWritten).toBeGreaterThan(0);
    const stopped = server.listener.close(60_000);
    await caller.send(request.slice(at));
    while (caller.far.writable) await nextTurn();
    await caller.send(KNOWN);
    caller.socket.resume();
    await Promise.all([stopped, caller.closed]);
    expect([caller.text.slice(-5), server.calls]).toEqual(['xxx"]', 1]);
  },
);

test("a stop does not wait for callers who say nothing, or do not hang up", async () => {
  const server = await echoServer({ hasLane: true });
  const [silent, idle, late] = [await dial(server), await inLane(server), await dial(server)];
  await late.send(KNOWN).then(late.settle);
  for (const { socket } of [silent, idle, late]) {
    socket.allowHalfOpen = true;
    onTestFinished(() => void socket.destroy());
  }
  const stopped = server.listener.close(600_000);
  await late.send(KNOWN);
  await stopped;
  expect([silent, idle, late].map(({ far }) => far.destroyed)).toEqual([true, true, true]);
});

test("during a stop, requests that cannot be answered do not pile up without bound", async () => {
  const { server, caller, release } = await waitingInLane();
  const stopped = server.listener.close(60_000);
  for (let sent = 0; sent < 50 && !caller.far.isPaused(); sent++) await caller.send(KNOWN.repeat(100));
  expect(caller.far.isPaused()).toBe(true);
  release();
  await Promise.all([stopped, caller.closed]);
  expect([caller.text.slice(-7), server.calls]).toEqual(['"late"]', 1]);
});

test("what has been read behind a CONNECT is dropped with its connection", async () => {
  const server = await echoServer({ hasLane: true });
  const caller = await inLane(server);
  // As node:http does while a body or an answer waits to be read.
  caller.far.pause();
  for (const request of ["CONNECT h:1 HTTP/1.1\r\nHost: h\r\n\r\n", post("wxyz")]) {
    const buffered = caller.far.readableLength + request.length;
    caller.socket.write(request);
    await expect.poll(() => caller.far.readableLength).toBe(buffered);
  }
  caller.far.resume();
  await caller.closed;
  expect(caller.text).toBe("");
});

test("a connection whose heads always differ is left to node:http", async () => {
  const server = await echoServer({ hasLane: true });
  const caller = await dial(server);
  const reader = caller.far.listeners("data");
  for (let id = 0; id < 5; id++) await caller.send(post("abcd", { extra: `X-Id: ${id}\r\n` })).then(caller.settle);
  expect(caller.text.match(/200 OK/g)).toHaveLength(5);
  expect(caller.far.listeners("data")).toEqual(reader);
});
