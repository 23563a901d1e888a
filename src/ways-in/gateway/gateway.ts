import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { SMALL_MESSAGE } from "../../base/in-flight.js";
import type { Log } from "../../base/log.js";
import type { Calls } from "../../calls/calls.js";
import type { Access, AccessLog } from "../../calls/counting/access-log.js";
import { authenticatesConnection } from "../../calls/keys/header-roles.js";
import { type CallRequest, Refusal } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { hasAttachments } from "../../formats/http/headers.js";
import { PinnedConnection } from "../../upstream/pools.js";
import { accessOf, beginAccess, countRequest } from "../http/access.js";
import { readBody, readOrStream } from "../http/bodies.js";
import { callerUrl, localUrl, refusalAnswer, sendAnswer, sendRefusal, sendWithin, whenLeft } from "../http/exchange.js";
import type { Arrived, QuickHandler } from "../http/lane.js";
import { routeOf, type ServiceRoute } from "./routes.js";
import { serveWsdl } from "./wsdl-route.js";

export interface GatewayDeps {
  services: Services;
  calls: Calls;
  accessLog: AccessLog;
  /** Answers requests to the invalidation Web Service. */
  invalidation(
    request: IncomingMessage,
    response: ServerResponse,
    route: { service: Service; path: string; gatewayUrl: string },
  ): Promise<void>;
  /** Answers reports of changes in a source. */
  changed(request: IncomingMessage, response: ServerResponse, source: string): Promise<void>;
  /** Told of a request that `atOnce` might have answered. */
  onSmallHit(request: IncomingMessage): void;
  log: Log;
}

const NO_BODY = Buffer.alloc(0);

/** The port that SOAP clients call. */
export function gatewayHandlers(deps: GatewayDeps): { inFull: RequestListener; atOnce: QuickHandler } {
  const { services, calls, accessLog, invalidation, changed, log } = deps;
  const pins = new WeakMap<Socket, PinnedConnection>();
  const { inFlight } = calls.deps;

  /** Once a caller has begun NTLM or Negotiate, all its calls use a provider connection that nobody shares. */
  function pinOf({ socket, headers }: IncomingMessage): PinnedConnection | undefined {
    let pin = pins.get(socket);
    if (!pin && authenticatesConnection(headers.authorization)) {
      pin = new PinnedConnection();
      pins.set(socket, pin);
      socket.once("close", () => pins.get(socket)?.close());
    }
    return pin;
  }

  function failed(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    log.error({ err: error }, "a request failed inside the gateway");
    if (response.headersSent) response.destroy();
    else
      sendRefusal(request, response, new Refusal("internal", { side: "server", text: "internal error; see the log" }));
  }

  function call(request: IncomingMessage, response: ServerResponse, service: Service, given: CallRequest): void {
    try {
      const answer = calls.call(service, given);
      const isSmallHit = !(answer instanceof Promise) && !answer.pieces && answer.body.length <= SMALL_MESSAGE;
      if (isSmallHit) deps.onSmallHit(request);
      const bounds = { limits: service.limits, inFlight };
      const sending =
        answer instanceof Promise
          ? answer.then((late) => sendWithin(bounds, response, late))
          : sendWithin(bounds, response, answer);
      sending?.catch((error: unknown) => failed(request, response, error));
    } catch (error) {
      failed(request, response, error);
    }
  }

  /** With no response to write to, it answers nothing but a small hit. A failure is left for `inFull` to report. */
  const atOnce: QuickHandler = (request, body) => {
    const route = routeOf(request.url ?? "/", services);
    const isPinned = pins.has(request.socket) || authenticatesConnection(request.headers.authorization);
    if (route.kind !== "service" || isPinned || body.length > route.service.limits.request) return undefined;
    const access = accessLog.isOn ? accessOf(accessLog, request, route.service.name) : undefined;
    try {
      const answer = calls.smallHit(route.service, callRequestOf(request, route, body, access));
      if (answer) access?.answered(answer);
      return answer;
    } catch {
      return undefined;
    }
  };

  function callRequestOf(request: Arrived, { path, base }: ServiceRoute, body: Buffer, access?: Access): CallRequest {
    const { publicUrl } = services.config;
    return {
      path,
      base,
      headers: request.rawHeaders,
      body,
      access,
      gatewayUrl: () => publicUrl ?? localUrl(request),
      callerUrl: () => publicUrl ?? callerUrl(request),
      stream: undefined,
      pinned: undefined,
      onLeave: undefined,
    };
  }

  const inFull: RequestListener = (request, response) => {
    const route = routeOf(request.url ?? "/", services);
    const { publicUrl, limits } = services.config;
    if (route.kind === "changed") {
      changed(request, response, route.source).catch((error: unknown) => failed(request, response, error));
      return;
    }
    const isLogged = accessLog.isOn && request.method === "POST" && route.kind !== "invalidation";
    const access = isLogged ? beginAccess(accessLog, response, route.service?.name) : undefined;
    if (route.kind === "unknown") {
      const text = `unknown service "${route.name.slice(0, 100)}"; the path must start with the name of a configured service`;
      const refusal = new Refusal("unknown-service", { side: "client", status: 404, text });
      readBody(request, response, { limits, inFlight }, (body) =>
        sendAnswer(response, refusalAnswer(request, refusal, body)),
      );
      return;
    }

    const { service, path } = route;
    if (route.kind === "service" && request.method === "POST") {
      const pinned = pinOf(request);
      const read = hasAttachments(request.headers["content-type"]) ? readOrStream : readBody;
      read(request, response, { limits, inFlight }, (body) => {
        if (access) countRequest(access, request, body);
        const given = callRequestOf(request, route, body ?? NO_BODY, access);
        given.stream = body ? undefined : request;
        given.pinned = pinned;
        given.onLeave = (listener) => whenLeft(response, listener);
        call(request, response, service, given);
      });
    } else if (route.kind === "service" && request.method !== "GET" && request.method !== "HEAD") {
      const refusal = new Refusal("method", { side: "client", status: 405, text: "SOAP calls use POST" });
      sendRefusal(request, response, refusal, ["Allow", "GET, HEAD, POST"]);
    } else {
      const handle = route.kind === "invalidation" ? invalidation : serveWsdl;
      const gatewayUrl = publicUrl ?? callerUrl(request);
      handle(request, response, { service, path, gatewayUrl, base: route.base, pinned: pinOf(request) }).catch(
        (error: unknown) => failed(request, response, error),
      );
    }
  };

  return { inFull, atOnce };
}
