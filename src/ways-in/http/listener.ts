import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import type { AddressInfo, Server, Socket } from "node:net";
import { describeError, errorCode, UserError } from "../../base/errors.js";
import type { Address } from "../../config/values.js";
import { type TlsFiles, tlsOptionsOf } from "../../upstream/tls.js";
import { Drain } from "./draining.js";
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
    const { handler } = this;
    const drain = new Drain(this.server, this.sockets);
    if (handler) this.handler = drain.lastCalls(handler);
    for (const response of this.lane?.stop() ?? []) drain.makeLast(response);
    await drain.close(handler ? limitMs : 0);
  }
}

/**
 * TLS hands on all the records of a read even once node:http has paused its parser, which then drops the connection
 * with HPE_PAUSED. A listener for "data" makes node:http read through the stream, where they wait.
 */
function readAsStream(socket: Socket): void {
  const listener = (): void => undefined;
  socket.on("data", listener).off("data", listener);
}
