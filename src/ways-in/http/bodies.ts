import type { IncomingMessage, ServerResponse } from "node:http";
import { joined } from "../../base/bytes.js";
import { roomSoon } from "../../base/in-flight.js";
import { afterReads } from "../../base/turns.js";
import { Refusal } from "../../calls/request.js";
import type { Limits } from "../../config/schema.js";
import { formatDuration, formatSize } from "../../config/values.js";
import { endAccess } from "./access.js";
import { type Bounds, overloadedRefusal, refusalAnswer } from "./exchange.js";

// Reading the bodies of requests, within the limits.

/** After a refusal, the sender gets this long to finish, so that it reads the fault and not a reset. */
const LINGER_MS = 2000;
/** A sender that pauses this long is producing its attachment as it goes. */
const UPLOAD_PAUSE_MS = 1000;

/** Calls `done` with the whole body, or answers with a fault that names the limit. Not a promise: hits pass here. */
export function readBody(
  request: IncomingMessage,
  response: ServerResponse,
  bounds: Bounds,
  done: (body: Buffer) => void,
): void {
  // A small body comes with its headers, and is there by then. It then needs no listeners and no timer.
  afterReads(() => {
    const size = request.readableLength;
    const isWhole = size > 0 && size <= bounds.limits.request && size === Number(request.headers["content-length"]);
    if (isWhole) done(request.read());
    else collectBody(request, response, bounds, done);
  });
}

function collectBody(
  request: IncomingMessage,
  response: ServerResponse,
  bounds: Bounds,
  done: (body: Buffer) => void,
): void {
  const { limits, inFlight } = bounds;
  const giveUp = (refusal: Refusal): void => refuseUnfinished(request, response, refusal, arrival.stop()[0]);
  const tooLarge = (): void =>
    giveUp(overLimit(413, `the request is larger than limits.request (${formatSize(limits.request)})`));
  const arrival: Arrival = new Arrival(request, bounds, done, async (size) => {
    if (size > limits.request) return tooLarge();
    if (!inFlight || inFlight.mayGrow(size)) return;
    request.pause();
    const hasRoom = await roomSoon(() => inFlight.mayGrow(size));
    if (arrival.hasStopped) return;
    if (hasRoom) request.resume();
    else giveUp(overloadedRefusal(limits));
  });
  arrival.after(limits.slowSender, () =>
    giveUp(
      overLimit(408, `the request took longer to arrive than limits.slowSender (${formatDuration(limits.slowSender)})`),
    ),
  );
  if (Number(request.headers["content-length"]) > limits.request) tooLarge();
}

/** Calls `done` with a whole multipart body, or with none if it is too large or slow to hold and must be streamed. */
export function readOrStream(
  request: IncomingMessage,
  response: ServerResponse,
  bounds: Bounds,
  done: (body: Buffer | undefined) => void,
): void {
  const { limits, inFlight } = bounds;
  const stream = (): void => {
    request.pause();
    for (const chunk of arrival.stop().reverse()) request.unshift(chunk);
    limitSilence(request, response, limits);
    done(undefined);
  };
  const arrival: Arrival = new Arrival(request, bounds, done, (size) => {
    if (size > limits.request || inFlight?.mayGrow(size) === false) stream();
    else silence.refresh();
  });
  const silence = arrival.after(UPLOAD_PAUSE_MS, stream);
  arrival.after(limits.slowSender, stream);
  if (Number(request.headers["content-length"]) > limits.request) stream();
}

/** A body as it comes in. It counts against `limits.inFlight` until it is whole, given up or cut off. */
class Arrival {
  hasStopped = false;
  private readonly chunks: Buffer[] = [];
  private readonly timers: NodeJS.Timeout[] = [];
  private size = 0;

  constructor(
    private readonly request: IncomingMessage,
    private readonly bounds: Bounds,
    private readonly done: (body: Buffer) => void,
    private readonly onGrown: (size: number) => unknown,
  ) {
    request.on("data", this.onData).on("end", this.onEnd).on("close", this.stop);
  }

  after(ms: number, work: () => void): NodeJS.Timeout {
    const timer = setTimeout(work, ms).unref();
    this.timers.push(timer);
    return timer;
  }

  /** Gives the chunks so far. */
  readonly stop = (): Buffer[] => {
    this.hasStopped = true;
    for (const timer of this.timers) clearTimeout(timer);
    this.request.off("data", this.onData).off("end", this.onEnd).off("close", this.stop);
    this.bounds.inFlight?.count(-this.size);
    this.size = 0;
    return this.chunks.splice(0);
  };

  private readonly onData = (chunk: Buffer): void => {
    this.chunks.push(chunk);
    this.size += chunk.length;
    this.bounds.inFlight?.count(chunk.length);
    this.onGrown(this.size);
  };

  private readonly onEnd = (): void => {
    this.done(joined(this.stop()));
  };
}

function overLimit(status: number, text: string): Refusal {
  return new Refusal("limit", { side: "client", status, text });
}

/** A streamed body may take any time in all, but its sender may not fall silent. */
function limitSilence(request: IncomingMessage, response: ServerResponse, limits: Limits): void {
  const { socket } = request;
  let { bytesRead } = socket;
  const timer = setInterval(() => {
    // While the provider is slow to read, the silence is not the sender's.
    const silent = socket.bytesRead === bytesRead && request.readableLength === 0;
    bytesRead = socket.bytesRead;
    if (request.complete || request.destroyed || silent) clearInterval(timer);
    if (request.complete || !silent) return;
    const text = `the request stalled for longer than limits.slowSender (${formatDuration(limits.slowSender)})`;
    if (response.headersSent) socket.destroy();
    else refuseUnfinished(request, response, overLimit(408, text));
  }, limits.slowSender).unref();
}

function refuseUnfinished(request: IncomingMessage, response: ServerResponse, refusal: Refusal, start?: Buffer): void {
  if (request.destroyed) return;
  const answer = refusalAnswer(request, refusal, start);
  response.writeHead(answer.status, [...answer.headers, "Connection", "close"]).write(answer.body);
  endAccess(response, answer);
  const finish = (): void => {
    clearTimeout(linger);
    response.end(() => request.destroy());
  };
  const linger = setTimeout(finish, refusal.fault.status === 408 ? 0 : LINGER_MS);
  request.once("close", finish).resume();
}
