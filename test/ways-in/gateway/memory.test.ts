import { once } from "node:events";
import { gzipSync } from "node:zlib";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { connect } from "../../support/http.js";
import { messageId, operation, result, textIn, track, WSA } from "../../support/messages.js";

const MB = 2 ** 20;
const held = (gateway) => gateway.core.calls.deps.inFlight.bytes;

/** Sends a call and reads nothing of the reply. */
function send(world, gateway, body, length = body.length) {
  const socket = connect(gateway.url).on("error", () => undefined);
  socket.write(
    `POST /tracking HTTP/1.1\r\nHost: x\r\nContent-Type: text/xml\r\nContent-Length: ${length}\r\n\r\n${body}`,
  );
  world.cleanups.push(() => socket.destroy());
  return socket;
}

test("callers who stop reading one mended hit hold one copy of it, and are cut off", async ({ world, provider }) => {
  const gateway = await world.gateway({ limits: { slowSender: "2s" } });
  const reply = (id) => result("x".repeat(12 * MB), { header: `<RelatesTo xmlns="${WSA}">${id}</RelatesTo>` });
  const request = (id) => track(1, { header: messageId(id) });
  provider.answer(reply("first"));
  await gateway.call(request("first"));
  expect((await gateway.call(request("second"))).text === reply("second")).toBe(true);

  const readers = Array.from({ length: 5 }, (_, at) => send(world, gateway, request(`stalled-${at}`)));
  await Promise.all(readers.map((socket) => once(socket, "readable")));
  expect(Math.round(held(gateway) / MB)).toBe(12);
  await expect.poll(() => held(gateway)).toBe(0);
  expect(Buffer.concat(await readers[0].toArray().catch(() => [])).length).toBeLessThan(12 * MB);
});

test("past limits.inFlight a large hit or request gets a fault, small calls go on, and a large reply is streamed", async ({
  world,
  provider,
}) => {
  const gateway = await world.gateway({ limits: { inFlight: "20MB" } });
  const large = result("x".repeat(12 * MB));
  provider.answer(({ text }) => (text.includes("small") ? result("small") : large));
  for (const number of [1, 2]) await gateway.call(track(number));
  const reader = send(world, gateway, track(1));
  await once(reader, "readable");

  const packed = [gzipSync(operation("Pay", "x".repeat(15 * MB))), { headers: { "Content-Encoding": "gzip" } }];
  const refused = await Promise.all([
    gateway.call(track(2)),
    gateway.call(operation("Pay", "x".repeat(8 * MB))),
    gateway.call(...packed),
  ]);
  for (const { status, text } of refused)
    expect([status, textIn(text, "faultstring")]).toEqual([503, expect.stringContaining("limits.inFlight (20MB)")]);
  expect([await gateway.value(track("small")), provider.calls]).toEqual(["small", 3]);
  const streamed = await gateway.call(track(3));
  expect([streamed.text === large, streamed.cache]).toEqual([true, expect.stringContaining("too-large")]);

  reader.destroy();
  await expect.poll(() => held(gateway)).toBe(0);
  expect((await gateway.call(track(2))).cache).toContain("hit");
});

test("a large reply reaches the tables without the queue, or through it if that fails", async ({ world, provider }) => {
  const gateway = await world.gateway({ manager: { enabled: false } });
  const large = result("é".repeat(3 * MB));
  provider.answer(large);
  await gateway.call(track(1));
  await gateway.core.cache.outbox.flush();
  await world.sql`alter function soapcache_private.store rename to absent`;
  await gateway.call(track(2));
  await gateway.core.cache.outbox.flush();
  await world.sql`alter function soapcache_private.absent rename to store`;
  const stored = async () =>
    (await world.rows("historical_cache", "response::text")).map(({ response }) => response === large);
  expect(await stored()).toEqual([true]);
  await (await world.gateway()).settle();
  expect(await stored()).toEqual([true, true]);
});

test("a request that is cut off counts no longer", async ({ world, gateway }) => {
  const sender = send(world, gateway, "x".repeat(MB), 2 * MB);
  await expect.poll(() => held(gateway)).toBe(MB);
  sender.destroy();
  await expect.poll(() => held(gateway)).toBe(0);
});

test.for([
  ["their bytes", { inFlight: "16MB" }, 12, MB, 3],
  ["their number", {}, 270, 10, 256],
])("calls whose callers have left are bounded by %s", async ([, limits, callers, bytes, most], { world, provider }) => {
  const gateway = await world.gateway({ limits });
  provider.answer(() => undefined);
  const sockets = Array.from({ length: callers }, (_, at) =>
    send(world, gateway, operation(at % 2 ? "Pay" : "GetTrackingInfo", `${at}`.padEnd(bytes))),
  );
  await expect.poll(() => provider.calls).toBe(callers);
  for (const socket of sockets) socket.destroy();
  const open = () => provider.requests.filter(({ socket }) => !socket.destroyed).length;
  await expect.poll(open).toBeLessThanOrEqual(most);
  provider.answer();
  expect(await gateway.value(track(1))).toBe(`1#${callers + 1}`);
});

test("within those bounds such a call still fills the cache", async ({ world, gateway, provider }) => {
  const reply = provider.holdNextReply();
  const caller = send(world, gateway, track(1));
  await reply.arrived;
  caller.destroy();
  await expect.poll(() => gateway.core.cache.lookup.deps.flights.background.size).toBe(1);
  reply.release();
  expect(await gateway.value(track(1))).toBe("1#1");
});

test("a request with a Header of over a megabyte is forwarded and not analysed", async ({ gateway }) => {
  const reply = await gateway.call(track(1, { header: `<Note>${"k1: k2: ".repeat(MB / 4)}</Note>` }));
  expect([reply.status, reply.cache]).toEqual([200, "soapcache; fwd=bypass; detail=header-too-large"]);
});
