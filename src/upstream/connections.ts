import type http from "node:http";
import type { Readable } from "node:stream";
import { joined } from "../base/bytes.js";
import type { InFlight } from "../base/in-flight.js";
import { afterReads } from "../base/turns.js";
import { formatDuration } from "../config/values.js";
import { endToEnd, hasAttachments, headerValue, sparingDisposition, withoutHeaders } from "../formats/http/headers.js";
import { failureOf, gaveUpOnAnAddress, neverConnected, ProviderFailure } from "./failure.js";
import { type ConnectionConfig, type Head, Pools } from "./pools.js";

export interface Outgoing extends Head {
  body?: Buffer | Readable;
  /** A multipart reply that is not complete this long after the call began is streamed. */
  holdMs?: number;
}

/** What one try at sending a request has of its own. */
interface Attempt {
  onNewConnection?: boolean;
  /** Counts the reply as it arrives. One that it has no room for is streamed. */
  inFlight?: InFlight;
  /** Is given a function that ends the call at once. */
  onOpen?(cancel: () => void): void;
  /** The whole request has been handed to the network. */
  onSent?(): void;
}

export interface Reply {
  status: number;
  /** End-to-end headers only. */
  headers: string[];
  body: Buffer;
  /** Set if the reply is not held whole: `body` is then empty. The receiver must read or destroy this. */
  rest?: Readable;
}

/** node:http writes a body that is text in one piece with its head, which is quicker. */
const JOINED_TO_HEAD = 8 * 1024;
const LEAST_HOLD_MS = 250;
/** Node's own default. */
const FIRST_ADDRESS_MS = 250;

const ignore = (): void => undefined;

/** Sends requests to one service's provider, each exactly once. */
export class Connections {
  private readonly pools: Pools;

  /** Throws UserError if the TLS settings cannot be used. */
  constructor(
    private readonly config: ConnectionConfig,
    private readonly bufferLimit: number,
  ) {
    this.pools = new Pools(config);
  }

  /** Rejects with ProviderFailure. The timeout covers the whole reply; for what is streamed, each silence. */
  send(outgoing: Outgoing, { onNewConnection, inFlight, onOpen, onSent }: Attempt = {}): Promise<Reply> {
    const { timeout, lenient = false, proxy } = this.config;
    const { body } = outgoing;
    const holdUntil = performance.now() + (outgoing.holdMs ?? 0);
    return new Promise((resolve, reject) => {
      let request: http.ClientRequest;
      let hasReply = false;
      const giveUp = (failure: ProviderFailure): void => {
        clearTimeout(timer);
        if (!hasReply) reject(failure);
        request.destroy();
      };
      const timer = setTimeout(
        () => giveUp(new ProviderFailure("timeout", `no reply within the timeout of ${formatDuration(timeout)}`)),
        timeout,
      );

      const open = (addressMs: number): void => {
        let response: http.IncomingMessage | undefined;
        const fail = (error: unknown): void => {
          // Stray bytes behind a whole reply cost only the connection.
          if (response?.complete && !response.destroyed) return;
          // Nothing has been sent yet.
          if (gaveUpOnAnAddress(error)) open(Math.min(5 * addressMs, timeout));
          else giveUp(failureOf(error, { lenient, reused: request.reusedSocket && !response }));
        };
        request = this.pools.open(outgoing, Buffer.isBuffer(body) ? body.length : undefined, {
          addressMs,
          onNewConnection,
        });
        request.on("error", fail).on("upgrade", (_response, socket) => {
          socket.destroy();
          giveUp(new ProviderFailure("malformed", "it switched to another protocol"));
        });
        if (proxy)
          request.on("proxyConnect", ({ statusCode }) => statusCode === 200 || giveUp(refusedByProxy(statusCode)));
        request.on("response", (given) => {
          response = given.on("error", fail);
          // If the upload fails after an early reply, Node 20 drops its listener first, and the error would end the process.
          if (!request.writableFinished) given.socket.off("error", ignore).on("error", ignore);
          if (body && !Buffer.isBuffer(body)) given.once("end", () => finishUpload(body, request, timeout));
          const status = given.statusCode as number;
          if (proxy && status === 407) return giveUp(refusedByProxy(status));
          if (status < 200) return giveUp(new ProviderFailure("malformed", `its reply has the status ${status}`));
          this.collect(given, { holdUntil, inFlight }, (reply) => {
            clearTimeout(timer);
            if (reply.rest) request.setTimeout(timeout, () => request.destroy());
            hasReply = true;
            if (reply.rest) resolve(reply);
            else afterReads(() => resolve(reply));
          });
        });
        if (onSent) request.on("finish", onSent);
        if (body && !Buffer.isBuffer(body)) whenConnected(request, () => upload(body, request, timer));
        else if (body && body.length <= JOINED_TO_HEAD) request.end(body.toString("latin1"), "latin1");
        else request.end(body);
      };
      try {
        open(FIRST_ADDRESS_MS);
      } catch (error) {
        clearTimeout(timer);
        throw error;
      }
      onOpen?.(() => giveUp(new ProviderFailure("reset", "its callers have left")));
    });
  }

  close(): void {
    this.pools.close();
  }

  private collect(
    response: http.IncomingMessage,
    { holdUntil, inFlight }: { holdUntil: number; inFlight: InFlight | undefined },
    done: (reply: Reply) => void,
  ): void {
    const [status, headers] = [response.statusCode as number, sparingDisposition(this.headersOf(response))];
    const chunks: Buffer[] = [];
    let size = 0;
    let hold: NodeJS.Timeout | undefined;
    const letGo = (): Buffer[] => {
      clearTimeout(hold);
      inFlight?.count(-size);
      size = 0;
      return chunks.splice(0);
    };
    const stream = (): void => {
      response.off("data", onData).off("end", onEnd).pause();
      for (const chunk of letGo().reverse()) response.unshift(chunk);
      done({ status, headers, body: Buffer.alloc(0), rest: response });
    };
    const onEnd = (): void => done({ status, headers, body: joined(letGo()) });
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk);
      size += chunk.length;
      inFlight?.count(chunk.length);
      if (size > this.bufferLimit || inFlight?.mayGrow(size) === false) stream();
    };
    if (Number(headerValue(response.rawHeaders, "content-length")) > this.bufferLimit) return void stream();
    response.on("data", onData).on("end", onEnd).on("close", letGo);
    // A slow download must not run into the timeout, which a stream has only for each silence.
    if (hasAttachments(headerValue(response.rawHeaders, "content-type")))
      hold = setTimeout(stream, Math.max(LEAST_HOLD_MS, holdUntil - performance.now()));
  }

  /** What the lenient parser lets in must still be fit to send on. */
  private headersOf({ rawHeaders }: http.IncomingMessage): string[] {
    if (!this.config.lenient) return endToEnd(rawHeaders);
    // First, since a name may have a space before its colon.
    const tidy = rawHeaders.map((text) => text.replace(/[^\t\x20-\x7e\x80-\xff]/g, " ").trim());
    const sent = endToEnd(tidy);
    return headerValue(tidy, "transfer-encoding") ? withoutHeaders(sent, "content-length") : sent;
  }
}

function refusedByProxy(status: number): ProviderFailure {
  const cure = status === 407 ? "give its login in proxy" : "check proxy, and what it allows";
  return neverConnected(`the proxy answered HTTP ${status}; ${cure}`);
}

/** A stream can be read only once, so none of it goes to a connection that may yet fail to open. */
function whenConnected(request: http.ClientRequest, work: () => void): void {
  request.once("socket", (socket) => (socket.connecting ? socket.once("connect", work) : work()));
}

function upload(body: Readable, request: http.ClientRequest, timeout: NodeJS.Timeout): void {
  const cutOff = (): unknown => body.readableEnded || request.destroy(new Error("the caller went away"));
  // What the provider no longer takes is dropped, since many callers read no answer until they have sent it all.
  request.once("close", () => body.unpipe(request).resume());
  if (body.destroyed) cutOff();
  else
    body
      .on("data", () => timeout.refresh())
      .on("close", cutOff)
      .pipe(request);
}

/** Once a reply is complete, node:http no longer tells its request of room to write, and the call's timeout is over. */
function finishUpload(body: Readable, request: http.ClientRequest, silenceMs: number): void {
  const { socket } = request;
  if (!socket || request.writableEnded || request.destroyed) return;
  const silence = setTimeout(() => request.destroy(), silenceMs).unref();
  const goOn = (): boolean => request.emit("drain");
  socket.on("drain", goOn);
  body.on("data", () => silence.refresh());
  request.once("close", () => {
    clearTimeout(silence);
    socket.off("drain", goOn);
  });
  goOn();
}
