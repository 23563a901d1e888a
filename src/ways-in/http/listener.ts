import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import type { AddressInfo, Server, Socket } from "node:net";
import { describeError, errorCode, UserError } from "../../base/errors.js";
import { within } from "../../base/timing.js";
import type { Address } from "../../config/values.js";
import { type TlsFiles, tlsOptionsOf } from "../../upstream/tls.js";
import { Lane, type LaneHandler } from "./lane.js";

export interface ListenerOptions {
  address: Address;
  /** The config key that sets the address, for messages. */
  setting: string;
  tls?: TlsFiles | undefined;
  /** How long a sender may take over a request's headers. */
  headersTimeout: number;
  /** Whether `serve` is given a handler for the lane too. */
  hasLane?: boolean;
}

/** Longer than the idle time of common load balancers, so that they close first and never send into a closing socket. */
const KEEP_ALIVE_MS = 75_000;
/** At a stop, a caller who is owed no answer and is silent for this long has given up sending. */
const LINGER_MS = 1000;

/** Binds a server. Throws UserError. */
export async function bind(server: Server, { host, port }: Address, setting: string): Promise<Address> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), "listening");
    return { host, port: (server.address() as AddressInfo).port };
  } catch (error) {
    const cause = errorCode(error) === "EADDRINUSE" ? "the port is already in use" : describeError(error);
    throw new UserError(`cannot listen on ${hostPort({ host, port })}: ${cause}; change ${setting}`, { cause: error });
  }
}

export function hostPort({ host, port }: Address): string {
  const plain = host.replace(/^::ffff:(?=\d)/, "");
  return plain.includes(":") ? `[${plain}]:${port}` : `${plain}:${port}`;
}

/** An address that reaches a server bound to all interfaces. */
export function dialable({ host, port }: Address): Address {
  return { host: host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host, port };
}

/** An HTTP server that is bound before its handler exists, so that a taken port is found before anything starts. */
export class Listener {
  url = "";
  private readonly server: http.Server;
  readonly lane: Lane | undefined;
  /** With TLS, also those beneath it: node:http knows nothing of a connection until its handshake is done. */
  private readonly sockets = new Set<Socket>();
  private handler: http.RequestListener | undefined;
  private early: Parameters<http.RequestListener>[] = [];

  private constructor({ tls, headersTimeout, hasLane }: ListenerOptions) {
    const options: https.ServerOptions = {
      ...(tls && tlsOptionsOf(tls)),
      headersTimeout,
      // The gateway times request bodies itself, to answer with a fault and to let large attachments through.
      requestTimeout: 0,
      connectionsCheckingInterval: Math.min(headersTimeout, 1000),
      keepAliveTimeout: KEEP_ALIVE_MS,
      // Kerberos tickets outgrow Node's 16 KB.
      maxHeaderSize: 64 * 1024,
    };
    this.server = tls ? https.createServer(options) : http.createServer(options);
    const track = (socket: Socket): void => {
      this.sockets.add(socket);
      socket.on("close", () => this.sockets.delete(socket));
    };
    this.server.on("connection", track).on("secureConnection", track).on("secureConnection", readAsStream);
    const onRequest: http.RequestListener = (request, response) => {
      if (this.handler) this.handler(request, response);
      else this.early.push([request, response]);
    };
    if (hasLane) this.lane = new Lane(this.server, onRequest);
    else this.server.on("request", onRequest);
  }

  static async open(options: ListenerOptions): Promise<Listener> {
    const listener = new Listener(options);
    const address = await bind(listener.server, options.address, options.setting);
    listener.url = `${options.tls ? "https" : "http"}://${hostPort(dialable(address))}`;
    return listener;
  }

  /** Also answers the requests that came while the gateway was starting. */
  serve(handler: http.RequestListener, inLane?: LaneHandler): void {
    this.handler = handler;
    if (this.lane) this.lane.handler = inLane;
    for (const [request, response] of this.early.splice(0)) handler(request, response);
  }

  /** Lets requests under way finish, for `limitMs` at most. */
  async close(limitMs: number): Promise<void> {
    const { handler, server, sockets } = this;
    const ending = new WeakSet<Socket>();
    const makeLast = (response: http.ServerResponse): void => {
      response.shouldKeepAlive = false;
      const { socket } = response.req;
      ending.add(socket);
      socket.destroySoon = (): void => hangUp(socket);
    };
    if (handler) {
      this.handler = (request, response): void => {
        // It could never be answered, so it is not worked on (RFC 9112, section 9.6).
        if (ending.has(request.socket) || !request.socket.writable) return void discard(response);
        makeLast(response);
        handler(request, response);
      };
    }
    this.lane?.stop().forEach(makeLast);
    // `close` calls this too.
    server.closeIdleConnections = (): void => {
      // node:http takes a connection for idle while its last answer is still going out.
      for (const socket of idleOf(server, sockets)) if (socket.writableLength === 0) hangUp(socket);
    };
    const closed = new Promise((resolve) => server.close(resolve));
    const reaper = setInterval(() => server.closeIdleConnections(), 20);
    // To node:http, a connection that has never sent a byte is not idle.
    const silence = setInterval(() => {
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy();
    }, LINGER_MS);
    await within(handler ? limitMs : 0, closed);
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
function idleOf(server: http.Server, sockets: Set<Socket>): Socket[] {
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

/**
 * TLS hands on all the records of a read even once node:http has paused its parser, which then drops the connection
 * with HPE_PAUSED. A listener for "data" makes node:http read through the stream, where they wait.
 */
function readAsStream(socket: Socket): void {
  const listener = (): void => undefined;
  socket.on("data", listener).off("data", listener);
}
