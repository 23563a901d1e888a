import type { IncomingMessage, RequestListener, Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { LaneCall, type Way } from "./lane-call.js";

// Much of a call's time in node:http goes to its request and response objects. The lane does without them, and parses
// nothing: it takes a request only if node:http has accepted the same head before, byte for byte, and has nothing in
// hand on that connection. All other bytes go to node:http as they came.

/** As much of a request as is known once its head has come. */
export type Arrived = Pick<IncomingMessage, "url" | "headers" | "rawHeaders" | "socket">;

/** Works on a POST that it takes with `take`. If it does not take it, it must leave no trace. */
export type LaneHandler = (request: Arrived, body: Buffer, take: () => LaneCall) => void;

/** It keeps no request or response beyond a read: they hold bodies, which `limits.inFlight` no longer counts. */
interface Connection {
  unanswered: number;
  /** The head of its last small call, until it has joined the lane. */
  lastHead?: string;
  hasJoined: boolean;
}

/** Bytes that node:http is reading just now, and the last request that it has found in them. */
interface Reading {
  isReplay: boolean;
  response?: ServerResponse;
}

const END_OF_HEAD = Buffer.from("\r\n\r\n");
/** Heads that hold a trace id never come again. */
const MOST_HEADS = 1000;
const LONGEST_HEAD = 4096;

export class Lane {
  handler: LaneHandler | undefined;
  private readonly heads = new Map<string, Omit<Arrived, "socket"> & { bodyLength: number }>();
  private readonly connections = new WeakMap<Socket, Connection>();
  private readonly ways = new Set<Way>();
  private reading: Reading | undefined;

  /** `onRequest` gets the server's requests, but for those that the lane's handler has taken. */
  constructor(
    private readonly server: Server,
    onRequest: RequestListener,
  ) {
    server.on("request", (request, response) => {
      const connection = this.connectionOf(request.socket);
      connection.unanswered++;
      response.on("finish", () => connection.unanswered--);
      if (this.reading) this.reading.response = response;
      if (this.reading?.isReplay) request.resume();
      else onRequest(request, response);
    });
    // To node:http, a connection that waits in the lane is idle, and would be closed for that in the end.
    const timer = setInterval(() => this.handBack(), server.keepAliveTimeout / 4).unref();
    server.on("close", () => clearInterval(timer));
  }

  /** Takes no more requests, and gives the responses of those that it has. */
  stop(): ServerResponse[] {
    this.handler = undefined;
    return this.handBack();
  }

  private handBack(): ServerResponse[] {
    return [...this.ways].flatMap(({ waiting }) => waiting?.response() ?? []);
  }

  private connectionOf(socket: Socket): Connection {
    let connection = this.connections.get(socket);
    if (!connection) {
      connection = { unanswered: 0, hasJoined: false };
      this.connections.set(socket, connection);
    }
    return connection;
  }

  /**
   * For a request whose answer the lane could have sent. What the lane passes on costs node:http more than what it
   * reads itself, so a connection joins only once two such requests have had one head.
   */
  invite(request: IncomingMessage): void {
    const connection = this.connections.get(request.socket);
    if (!connection || connection.hasJoined) return;
    const head = headOf(request);
    if (head === connection.lastHead) setImmediate(() => this.join(request.socket, connection));
    connection.lastHead = head;
  }

  /** Takes the place of node:http's own reader. The socket stays node:http's, with its timeouts and its pauses. */
  private join(socket: Socket, connection: Connection): void {
    const [parse, ...others] = socket.listeners("data") as ((chunk: Buffer) => void)[];
    // A socket that node:http has paused would never be read again.
    if (connection.hasJoined || !parse || others.length > 0 || socket.isPaused() || !isIdle(socket, connection)) return;
    connection.hasJoined = true;
    const read = (chunk: Buffer, isReplay: boolean): ServerResponse | undefined => {
      const reading: Reading = { isReplay };
      this.reading = reading;
      try {
        parse(chunk);
      } finally {
        this.reading = undefined;
      }
      return reading.response;
    };
    const way = this.wayOf(socket, (request) => read(request, true));

    let isBetweenRequests = false;
    socket.off("data", parse).on("data", (chunk: Buffer) => {
      way.waiting?.response();
      // node:http frees its parser as it drops a CONNECT, and reads that were buffered still come.
      if (socket.destroyed) return;
      const head = headIn(chunk);
      if (isBetweenRequests && isIdle(socket, connection) && this.offer(way, head, chunk)) return;
      const request = read(chunk, false)?.req;
      isBetweenRequests = request !== undefined && isJust(request, head, chunk.length);
      if (request && isBetweenRequests) this.learn(request, head, chunk.length - head.length);
    });
  }

  private wayOf(socket: Socket, replay: Way["replay"]): Way {
    const way: Way = {
      socket,
      ownHeaders: `Connection: keep-alive\r\nKeep-Alive: timeout=${Math.floor(this.server.keepAliveTimeout / 1000)}\r\n\r\n`,
      waiting: undefined,
      replay: (request) => {
        if (!socket.writable) return undefined;
        const response = replay(request);
        // Were node:http to announce it later, the call would be made twice.
        if (!response) socket.destroy();
        return response;
      },
    };
    this.ways.add(way);
    socket.on("close", () => {
      this.ways.delete(way);
      way.waiting?.response();
    });
    return way;
  }

  private learn({ method, url, headers, rawHeaders }: IncomingMessage, head: string, bodyLength: number): void {
    if (method !== "POST" || headers.expect || this.heads.has(head)) return;
    if (this.heads.size >= MOST_HEADS) this.heads.clear();
    this.heads.set(head, { url, headers, rawHeaders, bodyLength });
  }

  /** Whether the handler has taken the read for a request. */
  private offer(way: Way, head: string, chunk: Buffer): boolean {
    const known = this.heads.get(head);
    if (!known || chunk.length !== head.length + known.bodyLength) return false;
    const { url, headers, rawHeaders } = known;
    let isTaken = false;
    this.handler?.({ url, headers, rawHeaders, socket: way.socket }, chunk.subarray(head.length), () => {
      isTaken = true;
      return new LaneCall(way, chunk);
    });
    return isTaken;
  }
}

function isIdle(socket: Socket, { unanswered }: Connection): boolean {
  return unanswered === 0 && socket.writable && socket.writableLength === 0;
}

/** Up to the first empty line, or "". */
function headIn(chunk: Buffer): string {
  const end = chunk.indexOf(END_OF_HEAD);
  return end === -1 || end > LONGEST_HEAD ? "" : chunk.toString("latin1", 0, end + END_OF_HEAD.length);
}

/** In its usual spelling. */
function headOf({ method, url, httpVersion, rawHeaders }: IncomingMessage): string {
  let head = `${method} ${url} HTTP/${httpVersion}\r\n`;
  for (let at = 0; at < rawHeaders.length; at += 2) head += `${rawHeaders[at]}: ${rawHeaders[at + 1]}\r\n`;
  return `${head}\r\n`;
}

/** Whether a read with this head and length was all of the request and nothing else, and more requests may follow. */
function isJust(request: IncomingMessage, head: string, length: number): boolean {
  const { complete, httpVersion, headers } = request;
  const isKeptAlive = (headers.connection ?? "keep-alive").toLowerCase() === "keep-alive";
  const staysOpen = httpVersion === "1.1" && isKeptAlive && !("proxy-connection" in headers);
  const hasLength =
    !("transfer-encoding" in headers) && length === head.length + Number(headers["content-length"] ?? 0);
  return complete && staysOpen && hasLength && head === headOf(request);
}
