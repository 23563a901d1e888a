import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import { sameSecret } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import { packageVersion } from "../../base/files.js";
import { within } from "../../base/timing.js";
import { adminToken } from "../../config/secrets.js";
import { bearerToken, sendText } from "../http/exchange.js";
import { type ApiDeps, apiRoutes } from "./api.js";
import { Monitor, type MonitorDeps } from "./health.js";
import { renderMetrics } from "./metrics.js";
import { loadPage, type Page } from "./page.js";
import { ApiError, match, openApiOf, type Route } from "./route.js";

export type AdminDeps = MonitorDeps & Omit<ApiDeps, "monitor">;

const LARGEST_BODY = 64 * 1024;
const ANSWER_LIMIT_MS = 10_000;

/** The admin port: health checks for anyone; the dashboard, the API and the metrics for those with the token. */
export function adminHandler(deps: AdminDeps): RequestListener {
  const monitor = new Monitor(deps);
  const routes = apiRoutes({ ...deps, monitor });
  let page: Page | undefined;

  async function handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [pathname = "", search] = (request.url ?? "").split(/\?(.*)/s);
    const query = new URLSearchParams(search);
    if (pathname === "/healthz") return sendText(response, 200, "text/plain", "ok\n");
    if (pathname === "/readyz") {
      // Calls are answered with any part down, so a load balancer should keep sending them.
      const { degraded } = (await monitor.read()).health;
      const status = degraded.length > 0 ? "degraded" : "ok";
      return sendJson(response, status !== "ok" && query.has("strict") ? 503 : 200, { status, degraded });
    }

    const token = bearerToken(request) ?? (pathname === "/" ? query.get("token") : undefined);
    const allowed = !!token && sameSecret(token, adminToken(deps.config()));
    if (!allowed) response.setHeader("WWW-Authenticate", 'Bearer realm="soapcache"');
    if (pathname === "/") {
      page ??= loadPage();
      response.setHeader("Content-Security-Policy", page.policy).setHeader("Referrer-Policy", "no-referrer");
      return sendText(response, allowed ? 200 : 401, "text/html; charset=utf-8", page.html);
    }
    if (!allowed) throw new ApiError(401, 'send the token that "soapcache token" prints, as Authorization: Bearer');

    if (pathname === "/metrics") {
      const { health, snapshots } = await monitor.read();
      return sendText(
        response,
        200,
        "text/plain; version=0.0.4; charset=utf-8",
        await renderMetrics(health, snapshots),
      );
    }
    if (pathname === "/api/openapi.json") return sendJson(response, 200, openApiOf(routes, packageVersion()));
    sendJson(response, 200, await callApi(routes, request, pathname, query));
  }

  return (request, response) => {
    response.setHeader("Cache-Control", "no-store").setHeader("X-Content-Type-Options", "nosniff");
    handle(request, response).catch((error: unknown) => {
      const status = error instanceof ApiError ? error.status : error instanceof UserError ? 400 : 503;
      sendJson(response, status, { error: describeError(error) });
    });
  };
}

async function callApi(
  routes: readonly Route[],
  request: IncomingMessage,
  pathname: string,
  query: URLSearchParams,
): Promise<unknown> {
  const here = routes.filter((route) => match(route, pathname));
  if (here.length === 0) throw new ApiError(404, "there is no such route; /api/openapi.json lists them");
  const route = here.find(({ method }) => method === request.method);
  if (!route) throw new ApiError(405, `this route takes ${here.map(({ method }) => method).join(" or ")}`);
  const given = route.method === "GET" ? Object.fromEntries(query) : await jsonBody(request);
  const answer = await within(ANSWER_LIMIT_MS, route.run({ ...given, ...match(route, pathname) }));
  if (answer === undefined) throw new ApiError(503, "the database does not answer");
  return answer;
}

async function jsonBody(request: IncomingMessage): Promise<object> {
  let body = Buffer.alloc(0);
  for await (const chunk of request) if (body.length <= LARGEST_BODY) body = Buffer.concat([body, chunk]);
  if (body.length > LARGEST_BODY) throw new ApiError(413, "the body is larger than 64KB");
  try {
    return JSON.parse(new TextDecoder().decode(body) || "{}");
  } catch (error) {
    throw new ApiError(400, `the body is not JSON: ${describeError(error)}`);
  }
}

function sendJson(response: ServerResponse, status: number, value: unknown): void {
  sendText(response, status, "application/json; charset=utf-8", JSON.stringify(value));
}
