import { type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { Server as TlsServer } from "node:tls";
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

/** A connection, as far as the lane has followed it. */
interface Connection {
  socket: Socket;
  /** The requests that node:http has announced and that are yet to be measured. */
  announced: IncomingMessage[];
  /** How many bytes of a body are still to come. NaN once the lane has lost track, which is for good. */
  owed: number;
  unanswered: number;
  /** Until its first answer, node:http waits for a head within `headersTimeout`. Then the idle timeout runs. */
  isKeptAlive: boolean;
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
    server.on(server instanceof TlsServer ? "secureConnection" : "connection", (socket: Socket) => this.join(socket));
    server.on("request", (request, response) => this.announce(request, response));
  }

  /** Takes the place of node:http's own reader. The socket stays node:http's, with its timeouts and its pauses. */
  private join(socket: Socket): void {
    const [parse, ...others] = socket.listeners("data") as ((chunk: Buffer) => void)[];
    if (!parse || others.length > 0) return;
    const connection: Connection = { socket, announced: [], owed: 0, unanswered: 0, isKeptAlive: false };
    this.connections.set(socket, connection);
    socket.off("data", parse).on("data", (chunk: Buffer) => {
      // node:http frees its parser as it drops a CONNECT, and reads that were buffered still come.
      if (socket.destroyed) return;
      const head = connection.owed === 0 ? headIn(chunk) : "";
      if (isIdle(connection) && this.answer(socket, head, chunk)) return;
      parse(chunk);
      this.follow(connection, head, chunk.length);
    });
  }

  private announce(request: IncomingMessage, response: ServerResponse): void {
    const connection = this.connections.get(request.socket);
    if (!connection) return;
    connection.announced.push(request);
    connection.unanswered++;
    response.on("finish", () => {
      connection.unanswered--;
      connection.isKeptAlive = true;
    });
  }

  /** Works out where the request that node:http is reading ends, where there can be no two views of that. */
  private follow(connection: Connection, head: string, length: number): void {
    const [request, second] = connection.announced.splice(0);
    const bodyLength = Number(request?.headers["content-length"] ?? 0);
    if (connection.owed > 0 && !request) connection.owed -= length;
    else if (request && !second && isPlain(request, head)) connection.owed = head.length + bodyLength - length;
    else connection.owed = Number.NaN;
    if (connection.owed < 0) connection.owed = Number.NaN;

    const isRepeatable = request?.method === "POST" && connection.owed === 0 && !request.headers.expect;
    if (!isRepeatable || this.heads.has(head)) return;
    if (this.heads.size >= MOST_HEADS) this.heads.clear();
    this.heads.set(head, { url: request.url, headers: request.headers, rawHeaders: request.rawHeaders, bodyLength });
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

function isIdle({ socket, owed, unanswered, isKeptAlive }: Connection): boolean {
  return owed === 0 && unanswered === 0 && isKeptAlive && socket.writable && socket.writableLength === 0;
}

/** Up to the first empty line, or "". */
function headIn(chunk: Buffer): string {
  const end = chunk.indexOf(END_OF_HEAD);
  return end === -1 || end > LONGEST_HEAD ? "" : chunk.toString("latin1", 0, end + END_OF_HEAD.length);
}

/** These bytes are just what node:http has read, Content-Length alone says how long the body is, and more may follow. */
function isPlain({ method, url, rawHeaders, headers }: IncomingMessage, head: string): boolean {
  let read = `${method} ${url} HTTP/1.1\r\n`;
  for (let at = 0; at < rawHeaders.length; at += 2) read += `${rawHeaders[at]}: ${rawHeaders[at + 1]}\r\n`;
  const staysOpen =
    (headers.connection ?? "keep-alive").toLowerCase() === "keep-alive" && !("proxy-connection" in headers);
  return head === `${read}\r\n` && staysOpen && !("transfer-encoding" in headers);
}
