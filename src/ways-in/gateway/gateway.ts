import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Log } from "../../base/log.js";
import type { Calls } from "../../calls/calls.js";
import type { AccessLog } from "../../calls/counting/access-log.js";
import { authenticatesConnection } from "../../calls/keys/header-roles.js";
import { type CallRequest, Refusal } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { hasAttachments } from "../../formats/http/headers.js";
import { PinnedConnection } from "../../upstream/pools.js";
import { beginAccess, countRequest } from "../http/access.js";
import { readBody, readOrStream } from "../http/bodies.js";
import { callerUrl, localUrl, refusalAnswer, sendAnswer, sendRefusal, sendWithin, whenLeft } from "../http/exchange.js";
import { routeOf } from "./routes.js";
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
  log: Log;
}

const NO_BODY = Buffer.alloc(0);

/** The port that SOAP clients call. */
export function gatewayHandler(deps: GatewayDeps): RequestListener {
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

  return (request, response) => {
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
      const headers = request.rawHeaders;
      const pinned = pinOf(request);
      const gatewayUrl = (): string => publicUrl ?? localUrl(request);
      const read = hasAttachments(request.headers["content-type"]) ? readOrStream : readBody;
      read(request, response, { limits, inFlight }, (body) => {
        if (access) countRequest(access, request, body);
        call(request, response, service, {
          path,
          headers,
          body: body ?? NO_BODY,
          stream: body ? undefined : request,
          pinned,
          base: route.base,
          access,
          gatewayUrl,
          callerUrl: () => publicUrl ?? callerUrl(request),
          onLeave: (listener) => whenLeft(response, listener),
        });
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
}
