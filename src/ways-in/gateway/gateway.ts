import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { SMALL_MESSAGE } from "../../base/in-flight.js";
import type { Log } from "../../base/log.js";
import { afterReads } from "../../base/turns.js";
import type { Calls } from "../../calls/calls.js";
import type { Access, AccessLog } from "../../calls/counting/access-log.js";
import { authenticatesConnection } from "../../calls/keys/header-roles.js";
import type { Answer } from "../../calls/replies/answer.js";
import { type CallRequest, Refusal } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { areWellFormed, hasAttachments } from "../../formats/http/headers.js";
import { PinnedConnection } from "../../upstream/pools.js";
import { accessOf, beginAccess, continueAccess, countRequest } from "../http/access.js";
import { readBody, readOrStream } from "../http/bodies.js";
import { callerUrl, localUrl, refusalAnswer, sendAnswer, sendRefusal, sendWithin, whenLeft } from "../http/exchange.js";
import type { Arrived, LaneHandler } from "../http/lane.js";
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
  /** Told of a call whose answer the lane could have sent. */
  onSmallAnswer(request: IncomingMessage): void;
  log: Log;
}

const NO_BODY = Buffer.alloc(0);

/** The port that SOAP clients call. */
export function gatewayHandlers(deps: GatewayDeps): { inFull: RequestListener; inLane: LaneHandler } {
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

  function failed(response: ServerResponse | undefined, error: unknown): void {
    log.error({ err: error }, "a request failed inside the gateway");
    if (!response || response.headersSent) return void response?.destroy();
    const refusal = new Refusal("internal", { side: "server", text: "internal error; see the log" });
    sendRefusal(response.req, response, refusal);
  }

  /** Hands on the answer, at once if it is there at once, or else any error. */
  function call(
    service: Service,
    given: CallRequest,
    send: (answer: Answer) => Promise<void> | undefined,
    fail: (error: unknown) => void,
  ): void {
    try {
      const answer = calls.call(service, given);
      (answer instanceof Promise ? answer.then(send) : send(answer))?.catch(fail);
    } catch (error) {
      fail(error);
    }
  }

  const inLane: LaneHandler = (request, body, take) => {
    const route = routeOf(request.url ?? "/", services);
    const isPinned = pins.has(request.socket) || authenticatesConnection(request.headers.authorization);
    if (route.kind !== "service" || isPinned || body.length > route.service.limits.request) return;
    const { service } = route;
    const taken = take();
    const access = accessLog.isOn ? accessOf(accessLog, request, service.name) : undefined;
    const leaveLane = (): ServerResponse | undefined => {
      const response = taken.response();
      if (response && access) continueAccess(response, access);
      return response;
    };
    const send = (answer: Answer): Promise<void> | undefined => {
      const isSent = isSmall(answer) && hasFitHeaders(answer) && taken.send(answer);
      const response = isSent ? undefined : leaveLane();
      if (response) return sendWithin({ limits: service.limits, inFlight }, response, answer);
      answer.rest?.destroy();
      return void access?.answered(answer);
    };
    const given = callRequestOf(request, route, body, access);
    given.onLeave = taken.onLeave;
    afterReads(() => call(service, given, send, (error) => failed(leaveLane(), error)));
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
      changed(request, response, route.source).catch((error: unknown) => failed(response, error));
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
        const send = (answer: Answer): Promise<void> | undefined => {
          if (isSmall(answer)) deps.onSmallAnswer(request);
          return sendWithin({ limits: service.limits, inFlight }, response, answer);
        };
        call(service, given, send, (error) => failed(response, error));
      });
    } else if (route.kind === "service" && request.method !== "GET" && request.method !== "HEAD") {
      const refusal = new Refusal("method", { side: "client", status: 405, text: "SOAP calls use POST" });
      sendRefusal(request, response, refusal, ["Allow", "GET, HEAD, POST"]);
    } else {
      const handle = route.kind === "invalidation" ? invalidation : serveWsdl;
      const gatewayUrl = publicUrl ?? callerUrl(request);
      handle(request, response, { service, path, gatewayUrl, base: route.base, pinned: pinOf(request) }).catch(
        (error: unknown) => failed(response, error),
      );
    }
  };

  return { inFull, inLane };
}

/** It is all there, and `limits.inFlight` need not count it while it goes out. */
function isSmall(answer: Answer): boolean {
  return !answer.rest && !answer.pieces && answer.body.length <= SMALL_MESSAGE;
}

/** node:http would refuse none of them. */
function hasFitHeaders({ verdict, headers }: Answer): boolean {
  return verdict.outcome === "fresh" || areWellFormed(headers);
}
