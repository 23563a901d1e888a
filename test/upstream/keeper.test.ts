import { once } from "node:events";
import http from "node:http";
import { connect } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { Connections } from "../../src/upstream/connections.js";
import { Keeper } from "../../src/upstream/keeper.js";

/** A provider that answers with the number of the connection, and with the Keep-Alive header that it is sent. */
async function open() {
  const sockets = [];
  const server = http.createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const stated = Buffer.concat(await request.toArray()).toString();
    response.writeHead(200, stated ? { "Keep-Alive": stated } : {}).end(String(sockets.indexOf(request.socket)));
  });
  server.on("connection", (socket) => sockets.push(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const connections = new Connections({ timeout: 30_000 }, 1e6);
  onTestFinished(() => {
    vi.useRealTimers();
    server.close().closeAllConnections();
  });
  const url = new URL(`http://127.0.0.1:${server.address().port}/`);
  const call = async (stated = "") =>
    Number((await connections.send({ method: "POST", url, headers: [], body: Buffer.from(stated) })).body);
  return { url, sockets, connections, call };
}

test("calls at one time have a connection each, and later ones reuse those", async () => {
  const { call, sockets } = await open();
  for (let round = 0; round < 3; round++)
    expect((await Promise.all([call(), call(), call()])).sort()).toEqual([0, 1, 2]);
  expect(sockets).toHaveLength(3);
});

test.for([
  ["", 4000],
  ["timeout=60", 4000],
  ["max=100, timeout=3", 2000],
])("with Keep-Alive: %j, a connection may be idle for %d ms", async ([stated, ms]) => {
  const { call } = await open();
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  const after = async (idleMs) => {
    vi.advanceTimersByTime(idleMs);
    return await call(stated);
  };
  expect([await after(0), await after(ms - 1), await after(ms - 1), await after(ms)]).toEqual([0, 0, 0, 1]);
});

test("a connection that the provider keeps for only a second is not reused", async () => {
  const { call } = await open();
  expect([await call("timeout=1"), await call()]).toEqual([0, 1]);
});

test.for([
  ["speaks unasked", (socket) => socket.write("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n7")],
  ["ends it", (socket) => socket.end()],
])("an idle connection is dropped when the provider %s", async ([, act]) => {
  const { call, sockets } = await open();
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  await call();
  act(sockets[0]);
  await once(sockets[0], "close");
  expect(await call()).toBe(1);
});

test("closing ends idle connections, and lets a call under way finish", async () => {
  const { call, sockets, connections } = await open();
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  await Promise.all([call(), call()]);
  const closed = sockets.map((socket) => once(socket, "close"));
  const underWay = call();
  connections.close();
  expect(await underWay).toBeLessThan(2);
  await Promise.all(closed);
});

test("a connection that opens after its call was given up is closed, as a slow proxy's tunnel may", async () => {
  const { url } = await open();
  const socket = connect(Number(url.port), url.hostname);
  await once(socket, "connect");
  const opener = new http.Agent({ keepAlive: true });
  const createConnection = vi.spyOn(opener, "createConnection").mockReturnValue(undefined);
  const request = http.request(url, { agent: new Keeper("http:", opener) }).destroy();
  createConnection.mock.calls[0][1](null, socket);
  await once(request, "error");
  expect(socket.destroyed).toBe(true);
});
