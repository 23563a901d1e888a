import http from "node:http";
import type { Socket } from "node:net";
import { within } from "../../base/timing.js";

/** A caller who is owed no answer and is silent for this long has given up sending. */
const LINGER_MS = 1000;
const IDLE_CHECK_MS = 20;

/** Ends a server's connections at a stop, each once it has had its last answer. */
export class Drain {
  private readonly ending = new WeakSet<Socket>();

  constructor(
    private readonly server: http.Server,
    private readonly sockets: ReadonlySet<Socket>,
  ) {}

  makeLast(response: http.ServerResponse): void {
    response.shouldKeepAlive = false;
    const { socket } = response.req;
    this.ending.add(socket);
    socket.destroySoon = (): void => hangUp(socket);
  }

  /** For requests that come during the stop. */
  lastCalls(handler: http.RequestListener): http.RequestListener {
    return (request, response) => {
      // It could never be answered, so it is not worked on (RFC 9112, section 9.6).
      if (this.ending.has(request.socket) || !request.socket.writable) return void discard(response);
      this.makeLast(response);
      handler(request, response);
    };
  }

  /** Closes the server. Connections that are still open after `limitMs` are cut. */
  async close(limitMs: number): Promise<void> {
    const { server, sockets } = this;
    // `server.close` calls this too.
    server.closeIdleConnections = (): void => {
      // node:http takes a connection for idle while its last answer is still going out.
      for (const socket of idleOf(server, sockets)) if (socket.writableLength === 0) hangUp(socket);
    };
    const closed = new Promise((resolve) => server.close(resolve));
    const reaper = setInterval(() => server.closeIdleConnections(), IDLE_CHECK_MS);
    // To node:http, a connection that has never sent a byte is not idle.
    const silence = setInterval(() => {
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy();
    }, LINGER_MS);
    await within(limitMs, closed);
    clearInterval(reaper);
    clearInterval(silence);
    for (const socket of sockets) socket.destroy();
  }
}

/** Bytes that reach a closed socket reset the connection, and what has not gone out of its last answer is lost. */
function hangUp(socket: Socket): void {
  if (socket.writable) socket.end().setTimeout(LINGER_MS);
}

function discard(response: http.ServerResponse): void {
  const { socket } = response.req.resume();
  // It is never sent, but node:http stops reading once too many wait.
  response.writeHead(503).end();
  // node:http has cleared the timeout for this request.
  if (!socket.writable) socket.setTimeout(LINGER_MS);
}

/** Only node:http knows which connections are between requests, and it tells only by destroying them. */
function idleOf(server: http.Server, sockets: ReadonlySet<Socket>): Socket[] {
  const idle: Socket[] = [];
  function note(this: Socket): Socket {
    idle.push(this);
    return this;
  }
  for (const socket of sockets) socket.destroy = note;
  http.Server.prototype.closeIdleConnections.call(server);
  for (const socket of sockets) Reflect.deleteProperty(socket, "destroy");
  return idle;
}
