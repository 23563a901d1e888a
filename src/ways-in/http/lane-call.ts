import { type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { headerValue } from "../../formats/http/headers.js";

export interface WholeAnswer {
  status: number;
  /** Well-formed and end-to-end, with Content-Length. */
  headers: readonly string[];
  body: Buffer;
}

/** What a call needs of its connection. */
export interface Way {
  socket: Socket;
  /** What node:http would send of its own after an answer's headers, but for the date. */
  ownHeaders: string;
  /** The call that node:http has not heard of, and whose answer is still to come. */
  waiting: LaneCall | undefined;
  /** Gives node:http a request that is being worked on already. Undefined if the connection has gone. */
  replay(request: Buffer): ServerResponse | undefined;
}

/**
 * A request that the lane has taken. It sends only the plainest answer itself. For anything else, and as soon as
 * anything else happens on the connection, node:http is given the request after all, and its response takes over.
 */
export class LaneCall {
  private given: ServerResponse | undefined;
  private leaving: (() => void)[] | undefined;

  constructor(
    private readonly way: Way,
    private readonly request: Buffer,
  ) {
    way.waiting = this;
  }

  /** False if the answer must go to `response()` instead. */
  send(answer: WholeAnswer): boolean {
    const { way } = this;
    const { socket } = way;
    const bytes = way.waiting === this && socket.writable && bytesOf(answer, way.ownHeaders);
    if (!bytes) return false;
    way.waiting = undefined;
    // The answers of one turn go out in a row. Whatever node:http writes next stays behind this one.
    socket.cork();
    socket.write(bytes);
    process.nextTick(() => socket.uncork());
    return true;
  }

  /** Leaves the lane. Undefined if the caller has gone. */
  response(): ServerResponse | undefined {
    if (this.way.waiting !== this) return this.given;
    this.way.waiting = undefined;
    const given = this.way.replay(this.request);
    this.given = given;
    if (given) given.on("close", () => given.writableEnded || this.leave());
    else this.leave();
    return given;
  }

  /** Calls the listener if the caller goes away before the answer is written. */
  readonly onLeave = (listener: () => void): void => {
    this.leaving ??= [];
    this.leaving.push(listener);
    if (!this.way.socket.writable) this.leave();
  };

  private leave(): void {
    for (const listener of this.leaving?.splice(0) ?? []) listener();
  }
}

/** What node:http would send. Undefined where it would drop the body. */
function bytesOf({ status, headers, body }: WholeAnswer, ownHeaders: string): Buffer | undefined {
  if (status === 204 || status === 304) return undefined;
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? "unknown"}\r\n`;
  for (let at = 0; at < headers.length; at += 2) {
    head += `${headers[at]}: ${headers[at + 1]}\r\n`;
  }
  if (headerValue(headers, "date") === undefined) head += `Date: ${now()}\r\n`;
  head += ownHeaders;
  const bytes = Buffer.allocUnsafe(head.length + body.length);
  bytes.set(body, bytes.write(head, "latin1"));
  return bytes;
}

let date = { second: 0, text: "" };

function now(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== date.second) date = { second, text: new Date(second * 1000).toUTCString() };
  return date.text;
}
