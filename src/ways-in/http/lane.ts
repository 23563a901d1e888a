import { type IncomingMessage, type Server, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { afterReads } from "../../base/turns.js";

// Most of a hit's time in node:http goes to its request and response objects. The lane answers without them, and parses
// nothing: it takes a request only if node:http has accepted the same head before, byte for byte, and has nothing in
// hand on that connection. All other bytes go to node:http as they came.

/** As much of a request as is known once its head has come. */
export type Arrived = Pick<IncomingMessage, "url" | "headers" | "rawHeaders" | "socket">;

export interface QuickAnswer {
  status: number;
  /** With Content-Length. */
  headers: readonly string[];
  body: Buffer;
}

/** Answers a POST at once, or leaves no trace and gives undefined. */
export type QuickHandler = (request: Arrived, body: Buffer) => QuickAnswer | undefined;

/** It keeps no request or response beyond a read: they hold bodies, which `limits.inFlight` no longer counts. */
interface Connection {
  unanswered: number;
  /** The latest that node:http has announced in the read that the lane is passing on. */
  announced?: IncomingMessage | undefined;
  /** The head of its last small hit, until it has joined the lane. */
  hitHead?: string;
  hasJoined: boolean;
}

const END_OF_HEAD = Buffer.from("\r\n\r\n");
/** Heads that hold a trace id never come again. */
const MOST_HEADS = 1000;
const LONGEST_HEAD = 4096;

export class Lane {
  handler: QuickHandler | undefined;
  private readonly heads = new Map<string, Omit<Arrived, "socket"> & { bodyLength: number }>();
  private readonly connections = new WeakMap<Socket, Connection>();
  private date = { second: 0, text: "" };

  /** Must come before any other listener for the server's requests. */
  constructor(private readonly server: Server) {
    server.on("request", (request, response) => {
      const connection = this.connectionOf(request.socket);
      if (connection.hasJoined) connection.announced = request;
      connection.unanswered++;
      response.on("finish", () => connection.unanswered--);
    });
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
   * For a request that the quick handler could have answered. What the lane passes on costs node:http more than what it
   * reads itself, so a connection joins only once two such requests have had one head.
   */
  invite(request: IncomingMessage): void {
    const connection = this.connections.get(request.socket);
    if (!connection || connection.hasJoined) return;
    const head = headOf(request);
    if (head === connection.hitHead) setImmediate(() => this.join(request.socket, connection));
    connection.hitHead = head;
  }

  /** Takes the place of node:http's own reader. The socket stays node:http's, with its timeouts and its pauses. */
  private join(socket: Socket, connection: Connection): void {
    const [parse, ...others] = socket.listeners("data") as ((chunk: Buffer) => void)[];
    // A socket that node:http has paused would never be read again.
    if (connection.hasJoined || !parse || others.length > 0 || socket.isPaused() || !isIdle(socket, connection)) return;
    connection.hasJoined = true;
    let isBetweenRequests = false;
    socket.off("data", parse).on("data", (chunk: Buffer) => {
      // node:http frees its parser as it drops a CONNECT, and reads that were buffered still come.
      if (socket.destroyed) return;
      const head = headIn(chunk);
      if (isBetweenRequests && isIdle(socket, connection) && this.answer(socket, head, chunk)) return;
      parse(chunk);
      const request = connection.announced;
      connection.announced = undefined;
      isBetweenRequests = request !== undefined && isJust(request, head, chunk.length);
      if (request && isBetweenRequests) this.learn(request, head, chunk.length - head.length);
    });
  }

  private learn({ method, url, headers, rawHeaders }: IncomingMessage, head: string, bodyLength: number): void {
    if (method !== "POST" || headers.expect || this.heads.has(head)) return;
    if (this.heads.size >= MOST_HEADS) this.heads.clear();
    this.heads.set(head, { url, headers, rawHeaders, bodyLength });
  }

  private answer(socket: Socket, head: string, chunk: Buffer): boolean {
    const known = this.heads.get(head);
    if (!known || chunk.length !== head.length + known.bodyLength) return false;
    const { url, headers, rawHeaders } = known;
    const answer = this.handler?.({ url, headers, rawHeaders, socket }, chunk.subarray(head.length));
    if (!answer) return false;
    // Whatever node:http writes next stays behind it in the socket's buffer.
    socket.cork();
    socket.write(this.bytesOf(answer));
    afterReads(() => socket.uncork());
    return true;
  }

  /** What node:http would send. */
  private bytesOf({ status, headers, body }: QuickAnswer): Buffer {
    let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? "unknown"}\r\n`;
    for (let at = 0; at < headers.length; at += 2) head += `${headers[at]}: ${headers[at + 1]}\r\n`;
    head += `Date: ${this.now()}\r\nConnection: keep-alive\r\n`;
    head += `Keep-Alive: timeout=${Math.floor(this.server.keepAliveTimeout / 1000)}\r\n\r\n`;
    const bytes = Buffer.allocUnsafe(head.length + body.length);
    bytes.set(body, bytes.write(head, "latin1"));
    return bytes;
  }

  private now(): string {
    const second = Math.floor(Date.now() / 1000);
    if (second !== this.date.second) this.date = { second, text: new Date(second * 1000).toUTCString() };
    return this.date.text;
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
