import http from "node:http";
import type { Socket } from "node:net";
import { headerValue } from "../formats/http/headers.js";

/** How node:http hands a request to its agent. The typings leave it out. */
interface Opener extends http.Agent {
  addRequest(request: http.ClientRequest, options: http.RequestOptions): void;
}

interface Kept {
  socket: Socket;
  isIdle: boolean;
  /** How long it may stay so, by the provider's last reply. */
  idleMs: number;
  timer?: { ms: number; timeout: NodeJS.Timeout };
}

/** Below the five seconds of Apache and Node: an uncached call sent as the provider closes the connection is lost. */
const IDLE_MS = 4000;
/** For the same reason, a connection is given up this long before the time that the provider states. */
const MARGIN_MS = 1000;
const MOST_IDLE = 256;

/**
 * Keeps the idle connections to one origin, and leaves opening them to an agent of Node's. That agent could keep them
 * too, but its bookkeeping costs a fifth of a proxied call.
 */
export class Keeper extends http.Agent {
  /** The most recently used is last, and is taken first. */
  private readonly idle: Kept[] = [];
  private isClosed = false;

  constructor(
    readonly protocol: string,
    private readonly opener: http.Agent,
  ) {
    super({ keepAlive: true });
    // Node 24 would have it keep, with no time limit, a connection that opens after its request was given up.
    opener.maxFreeSockets = 0;
  }

  addRequest(request: http.ClientRequest, options: http.RequestOptions): void {
    const kept = this.take();
    if (kept) {
      request.reusedSocket = true;
      heedReply(request, kept);
      request.onSocket(kept.socket.ref());
    } else {
      request.once("socket", (socket) => heedReply(request, this.adopt(socket)));
      (this.opener as Opener).addRequest(request, options);
    }
  }

  /** Closes idle connections. Calls under way finish first. */
  close(): void {
    this.isClosed = true;
    for (const { socket } of this.idle) socket.destroy();
  }

  private take(): Kept | undefined {
    for (let kept = this.idle.pop(); kept; kept = this.idle.pop()) {
      kept.isIdle = false;
      if (kept.socket.writable) return kept;
    }
    return undefined;
  }

  private adopt(socket: Socket): Kept {
    const kept: Kept = { socket, isIdle: false, idleMs: 0 };
    socket.emit("agentRemove");
    socket.on("free", () => this.keep(kept));
    // Bytes that nobody asked for would pass for the start of the next caller's reply.
    socket.on("data", () => kept.isIdle && socket.destroy());
    // An error destroys the socket, and a request that has it hears of it by itself.
    socket.on("error", () => undefined);
    socket.on("close", () => {
      clearTimeout(kept.timer?.timeout);
      if (kept.isIdle) this.idle.splice(this.idle.indexOf(kept), 1);
    });
    return kept;
  }

  private keep(kept: Kept): void {
    const { socket, idleMs, timer } = kept;
    if (kept.isIdle) return;
    if (this.isClosed || !socket.writable || idleMs <= 0 || this.idle.length >= MOST_IDLE) return void socket.destroy();
    // As Node's agent does, or the last request would stay in memory with its body.
    (socket as { _httpMessage?: unknown })._httpMessage = null;
    socket.unref();
    kept.isIdle = true;
    this.idle.push(kept);
    if (timer?.ms === idleMs) return void timer.timeout.refresh();
    clearTimeout(timer?.timeout);
    kept.timer = { ms: idleMs, timeout: setTimeout(() => kept.isIdle && socket.destroy(), idleMs).unref() };
  }
}

function heedReply(request: http.ClientRequest, kept: Kept): void {
  // Without a reply, the connection's state is not known.
  kept.idleMs = 0;
  request.on("response", ({ rawHeaders }) => {
    const [, seconds] = /\btimeout=(\d+)/i.exec(headerValue(rawHeaders, "keep-alive") ?? "") ?? [];
    kept.idleMs = seconds ? Math.min(IDLE_MS, 1000 * Number(seconds) - MARGIN_MS) : IDLE_MS;
  });
}
