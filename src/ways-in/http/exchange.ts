import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline, type Readable } from "node:stream";
import type { TLSSocket } from "node:tls";
import { type InFlight, roomSoon, SMALL_MESSAGE } from "../../base/in-flight.js";
import { overloaded } from "../../calls/live/admission.js";
import { type Answer, fromFault, refused } from "../../calls/replies/answer.js";
import { notSentRefusal, type Refusal } from "../../calls/request.js";
import type { Limits } from "../../config/schema.js";
import { guessVersion } from "../../formats/soap/fault.js";
import { endAccess } from "./access.js";
import type { Arrived } from "./lane.js";
import { hostPort } from "./listener.js";

// Writing answers, for every way in that speaks HTTP.

export interface Bounds {
  limits: Limits;
  inFlight?: InFlight | undefined;
}

export function sendAnswer(response: ServerResponse, answer: Answer): void {
  const { status, headers, pieces, rest } = answer;
  if (response.headersSent) return void rest?.destroy();
  response.writeHead(status, headers);
  endAccess(response, answer);
  // If either side fails, both are destroyed, so a cut-off reply never looks complete.
  if (rest) pipeline(rest, response, () => undefined);
  else if (pieces) {
    response.cork();
    for (const piece of pieces) response.write(piece);
    response.end();
  } else response.end(answer.body);
}

/** Counts a large answer for as long as its caller takes to read it. A promise if it has to wait for room. */
export function sendWithin(
  { limits, inFlight }: Bounds,
  response: ServerResponse,
  answer: Answer,
): Promise<void> | undefined {
  if (answer.rest) return void sendStream(limits, response, answer, answer.rest);
  const bytes = answer.shared ?? answer.body;
  if (!inFlight || bytes.length <= SMALL_MESSAGE) return void sendAnswer(response, answer);
  const send = (): void => {
    sendAnswer(response, answer);
    if (response.writableLength === 0 || response.req.socket.destroyed) return;
    whenClosed(response, inFlight.hold(bytes));
    // Node starts the time anew whenever the caller has read some more.
    response.setTimeout(limits.slowSender, () => response.destroy());
  };
  // What the provider has just sent was counted as it came, and may be the receipt for a payment.
  const isCopy = answer.verdict.outcome === "fresh" || answer.verdict.outcome === "stale";
  const sendIfItFits = (): boolean => {
    const fits = !isCopy || inFlight.fits(bytes);
    if (fits) send();
    return fits;
  };
  if (sendIfItFits()) return undefined;
  return roomSoon(sendIfItFits).then((wasSent) => {
    if (!wasSent) sendAnswer(response, refusalAnswer(response.req, overloadedRefusal(limits)));
  });
}

/** It holds a connection and a place in the throttle, so it ends as soon as its caller has gone. */
function sendStream({ slowSender }: Limits, response: ServerResponse, answer: Answer, rest: Readable): void {
  whenLeft(response, () => rest.destroy());
  if (response.req.socket.destroyed) return void endAccess(response, answer);
  // A stream's silence may be the provider's, which has a timeout of its own.
  response.setTimeout(slowSender, () => response.writableLength > 0 && response.destroy());
  sendAnswer(response, answer);
}

/** A pipelined response that never got its turn has no "close" of its own. */
function whenClosed(response: ServerResponse, listener: () => void): void {
  const { socket } = response.req;
  const closed = (): void => {
    response.off("close", closed);
    socket.off("close", closed);
    listener();
  };
  response.on("close", closed);
  // There is a listener for each call in the pipeline, and Node would take more than ten for a leak.
  if (!response.socket) socket.setMaxListeners(0).on("close", closed);
}

/** Calls the listener if the caller goes away before the answer is written. */
export function whenLeft(response: ServerResponse, listener: () => void): void {
  if (response.req.socket.destroyed) listener();
  else whenClosed(response, () => response.writableEnded || listener());
}

export function overloadedRefusal({ inFlight }: Limits): Refusal {
  return notSentRefusal(overloaded(inFlight));
}

export function refusalAnswer(request: IncomingMessage, { fault, detail }: Refusal, body?: Buffer): Answer {
  return fromFault(fault, { version: guessVersion(request.headers["content-type"], body) }, refused(detail));
}

export function sendRefusal(
  request: IncomingMessage,
  response: ServerResponse,
  refusal: Refusal,
  extra: string[] = [],
): void {
  const answer = refusalAnswer(request, refusal);
  request.resume();
  sendAnswer(response, { ...answer, headers: [...answer.headers, ...extra] });
}

export function sendText(response: ServerResponse, status: number, contentType: string, text: string): void {
  response
    .writeHead(status, ["Content-Type", contentType, "Content-Length", String(Buffer.byteLength(text))])
    .end(text);
}

/** The address of our own end of the connection. Unlike the Host header, a caller cannot choose it. */
export function localUrl({ socket }: Arrived): string {
  return `${schemeOf(socket)}://${hostPort({ host: socket.localAddress ?? "127.0.0.1", port: socket.localPort ?? 0 })}`;
}

/** The gateway's address as this caller knows it. */
export function callerUrl(request: Arrived): string {
  const { host = "" } = request.headers;
  return /^([\w.-]+|\[[\da-f:.]+\])(:\d+)?$/i.test(host) ? `${schemeOf(request.socket)}://${host}` : localUrl(request);
}

function schemeOf(socket: IncomingMessage["socket"]): string {
  return (socket as TLSSocket).encrypted ? "https" : "http";
}

export function bearerToken({ headers }: IncomingMessage): string | undefined {
  return /^Bearer +(.+)$/i.exec(headers.authorization ?? "")?.[1];
}
