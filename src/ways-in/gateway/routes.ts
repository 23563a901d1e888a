import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { DEFAULT_SERVICE, isWithin } from "../../config/routes.js";

/** `base` is the service's path that was called, and `path` what follows it. */
export interface ServiceRoute {
  kind: "service" | "invalidation";
  service: Service;
  path: string;
  base: string;
}

export type Route =
  ServiceRoute | { kind: "changed"; source: string } | { kind: "unknown"; name: string; service?: undefined };

const INVALIDATION = "/_soapcache/invalidate";
const CHANGED = "/_soapcache/changed/";

/** Splits a request target into a service and what follows its name. */
export function routeOf(target: string, services: Services): Route {
  const url = target.startsWith("/") ? target : target.replace(/^https?:\/\/[^/?]*\/?/i, "/");
  const route = routeFromRoot(url, services);
  if (route.kind !== "unknown") return route;

  // A reverse proxy may or may not take publicUrl's path prefix off.
  const { publicUrl } = services.config;
  const prefix = publicUrl ? new URL(publicUrl).pathname : "/";
  if (prefix !== "/" && url.startsWith(`${prefix}/`)) return routeFromRoot(url.slice(prefix.length), services);

  // The default service also answers at "/" and at the provider's own path, so a client changes only the host.
  const service = services.get(DEFAULT_SERVICE);
  const [pathname = "", query = ""] = url.split(/(\?.*)/s);
  return service && ["/", service.upstream.pathname].includes(pathname)
    ? { kind: "service", service, path: query, base: pathname }
    : route;
}

function routeFromRoot(url: string, services: Services): Route {
  for (const service of services.withPaths) {
    const base = service.config.path as string;
    if (isWithin(url.split("?", 1)[0] as string, base))
      return { kind: "service", service, path: url.slice(base.length), base };
  }
  if (url.startsWith(CHANGED)) {
    return { kind: "changed", source: unescapeName(url.slice(CHANGED.length).replace(/\/?(\?.*)?$/s, "")) };
  }
  const kind = url.startsWith(`${INVALIDATION}/`) ? "invalidation" : "service";
  const start = kind === "service" ? 1 : INVALIDATION.length + 1;
  let end = start;
  while (end < url.length && url[end] !== "/" && url[end] !== "?") end++;
  const name = url.slice(start, end);
  const service = services.get(name) ?? services.get(unescapeName(name));
  return service ? { kind, service, path: url.slice(end), base: url.slice(0, end) } : { kind: "unknown", name };
}

function unescapeName(name: string): string {
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}
