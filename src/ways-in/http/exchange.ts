import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline } from "node:stream";
import type { TLSSocket } from "node:tls";
import { type Answer, fromFault, refused } from "../../calls/replies/answer.js";
import { Refusal } from "../../calls/request.js";
import type { Limits } from "../../config/schema.js";
import { formatDuration, formatSize } from "../../config/values.js";
import { guessVersion } from "../../formats/soap/fault.js";
import { hostPort } from "./listener.js";
import { afterReads } from "./turns.js";

// Reading requests and writing answers, for every way in that speaks HTTP.

/** After a refusal, the sender gets this long to finish, so that it reads the fault and not a reset. */
const LINGER_MS = 2000;
/** A sender that pauses this long is producing its attachment as it goes. */
const UPLOAD_PAUSE_MS = 1000;

/** Calls `done` with the whole body, or answers with a fault that names the limit. Not a promise: hits pass here. */
export function readBody(
  request: IncomingMessage,
  response: ServerResponse,
  limits: Limits,
  done: (body: Buffer) => void,
): void {
  // A small body comes with its headers, and is there by then. It then needs no listeners and no timer.
  afterReads(() => {
    const size = request.readableLength;
    if (size > 0 && size <= limits.request && size === Number(request.headers["content-length"])) done(request.read());
    else collectBody(request, response, limits, done);
  });
}

function collectBody(
  request: IncomingMessage,
  response: ServerResponse,
  limits: Limits,
  done: (body: Buffer) => void,
): void {
  const chunks: Buffer[] = [];
  let size = 0;
  const giveUp = (status: number, text: string): void => {
    clearTimeout(timer);
    request.off("data", onData).off("end", onEnd);
    refuseUnfinished(request, response, { status, text, start: chunks[0] });
  };
  const tooLarge = (): void => giveUp(413, `the request is larger than limits.request (${formatSize(limits.request)})`);
  const onData = (chunk: Buffer): void => {
    chunks.push(chunk);
    size += chunk.length;
    if (size > limits.request) tooLarge();
  };
  const onEnd = (): void => {
    clearTimeout(timer);
    done(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks, size));
  };
  const timer = setTimeout(
    () =>
      giveUp(408, `the request took longer to arrive than limits.slowSender (${formatDuration(limits.slowSender)})`),
    limits.slowSender,
  ).unref();
  if (Number(request.headers["content-length"]) > limits.request) tooLarge();
  else request.on("data", onData).on("end", onEnd);
}

/** Calls `done` with a whole multipart body, or with none if it is too large or slow to hold and must be streamed. */
export function readOrStream(
  request: IncomingMessage,
  response: ServerResponse,
  limits: Limits,
  done: (body: Buffer | undefined) => void,
): void {
  const chunks: Buffer[] = [];
  let size = 0;
  const stopTimers = (): void => {
    clearTimeout(silence);
    clearTimeout(overall);
  };
  const stream = (): void => {
    stopTimers();
    request.off("data", onData).off("end", onEnd).pause();
    for (const chunk of chunks.splice(0).reverse()) request.unshift(chunk);
    limitSilence(request, response, limits);
    done(undefined);
  };
  const onData = (chunk: Buffer): void => {
    chunks.push(chunk);
    size += chunk.length;
    if (size > limits.request) stream();
    else silence.refresh();
  };
  const onEnd = (): void => {
    stopTimers();
    done(Buffer.concat(chunks, size));
  };
  const silence = setTimeout(stream, UPLOAD_PAUSE_MS);
  const overall = setTimeout(stream, limits.slowSender);
  if (Number(request.headers["content-length"]) > limits.request) stream();
  else request.on("data", onData).on("end", onEnd).once("close", stopTimers);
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
    else refuseUnfinished(request, response, { status: 408, text });
  }, limits.slowSender).unref();
}

function refuseUnfinished(
  request: IncomingMessage,
  response: ServerResponse,
  why: { status: number; text: string; start?: Buffer },
): void {
  if (request.destroyed) return;
  const answer = refusalAnswer(request, new Refusal("limit", { side: "client", ...why }), why.start);
  response.writeHead(answer.status, [...answer.headers, "Connection", "close"]).write(answer.body);
  const finish = (): void => {
    clearTimeout(linger);
    response.end(() => request.destroy());
  };
  const linger = setTimeout(finish, why.status === 408 ? 0 : LINGER_MS);
  request.once("close", finish).resume();
}

export function sendAnswer(response: ServerResponse, { status, headers, body, rest }: Answer): void {
  if (response.headersSent) return void rest?.destroy();
  response.writeHead(status, headers);
  if (!rest) response.end(body);
  // If either side fails, both are destroyed, so a cut-off reply never looks complete.
  else pipeline(rest, response, () => undefined);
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
export function localUrl({ socket }: IncomingMessage): string {
  return `${schemeOf(socket)}://${hostPort({ host: socket.localAddress ?? "127.0.0.1", port: socket.localPort ?? 0 })}`;
}

/** The gateway's address as this caller knows it. */
export function callerUrl(request: IncomingMessage): string {
  const { host = "" } = request.headers;
  return /^([\w.-]+|\[[\da-f:.]+\])(:\d+)?$/i.test(host) ? `${schemeOf(request.socket)}://${host}` : localUrl(request);
}

function schemeOf(socket: IncomingMessage["socket"]): string {
  return (socket as TLSSocket).encrypted ? "https" : "http";
}

export function bearerToken({ headers }: IncomingMessage): string | undefined {
  return /^Bearer +(.+)$/i.exec(headers.authorization ?? "")?.[1];
}
