import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { Access, AccessLog } from "../../calls/counting/access-log.js";
import type { Answer } from "../../calls/replies/answer.js";
import type { Arrived } from "./lane.js";

// The access log's view of a call over HTTP. Its line travels with the response, so that a refusal ends it too.

const LINE = Symbol("access line");
type Logged = ServerResponse & { [LINE]?: Access };

/** W3C Trace Context, then Zipkin's two forms. Only a well-formed id is taken, so no other text reaches the log. */
const TRACE_HEADERS: [name: string, id: RegExp][] = [
  ["traceparent", /^[\da-f]{2}-([\da-f]{32})-[\da-f]{16}-[\da-f]{2}(?:-|$)/],
  ["x-b3-traceid", /^([\da-f]{32}|[\da-f]{16})$/],
  ["b3", /^([\da-f]{32}|[\da-f]{16})-[\da-f]{16}(?:-|$)/],
];

export function beginAccess(log: AccessLog, response: Logged, service: string | undefined): Access {
  const access = accessOf(log, response.req, service);
  continueAccess(response, access);
  return access;
}

export function continueAccess(response: Logged, access: Access): void {
  response[LINE] = access;
}

/** Nothing is logged until it is answered. */
export function accessOf(log: AccessLog, { socket, headers }: Arrived, service: string | undefined): Access {
  const access = log.begin({ via: "http", caller: socket.remoteAddress, service, traceId: traceIdOf(headers) });
  // All that is known of a request that is refused before it has been read.
  if (headers["content-length"]) access.requestBytes = Number(headers["content-length"]);
  return access;
}

/** A request without a body in memory is paused, and counted as it is streamed. */
export function countRequest(access: Access, request: IncomingMessage, body: Buffer | undefined): void {
  access.requestBytes = body?.length ?? 0;
  if (body) return;
  request.on("data", (chunk: Buffer) => {
    access.requestBytes = (access.requestBytes ?? 0) + chunk.length;
  });
}

export function endAccess(response: Logged, answer: Answer): void {
  response[LINE]?.answered(answer);
}

function traceIdOf(headers: IncomingHttpHeaders): string | undefined {
  for (const [name, pattern] of TRACE_HEADERS) {
    const value = headers[name];
    const id = typeof value === "string" ? pattern.exec(value)?.[1] : undefined;
    if (id) return id;
  }
  return undefined;
}
