// The paths at which the gateway serves a service.

/** The name that `serve --upstream` gives its one service. */
export const DEFAULT_SERVICE = "default";
const OWN_ROUTES = "/_soapcache";

interface Routed {
  upstream: string;
  path?: string | undefined;
}

/** Whether a path is this one or lies below it. "/" has nothing below it. */
export function isWithin(path: string, base: string): boolean {
  return path === base || (base !== "/" && path.startsWith(`${base}/`));
}

export function namedPath(service: string): string {
  return `/${encodeURIComponent(service)}`;
}

/** The default service also answers at "/" and at the provider's own path, so a client changes only the host. */
export function defaultPaths(name: string, { upstream }: Routed): string[] {
  return name === DEFAULT_SERVICE ? ["/", new URL(upstream).pathname] : [];
}

/** What else would answer at a service's `path`, or below it. */
export function collisionOf(
  name: string,
  { services, publicUrl }: { services: Record<string, Routed>; publicUrl?: string | undefined },
): string | undefined {
  const path = services[name]?.path;
  if (!path) return undefined;
  const overlaps = (other: string): boolean => isWithin(path, other) || isWithin(other, path);
  if (overlaps(OWN_ROUTES)) return `the gateway's own ${OWN_ROUTES}`;
  const prefix = publicUrl && new URL(publicUrl).pathname;
  if (prefix && prefix !== "/" && overlaps(prefix)) return `${prefix}, the path of publicUrl`;
  for (const [otherName, other] of Object.entries(services)) {
    const routes = [namedPath(otherName), ...(other.path ? [other.path] : []), ...defaultPaths(otherName, other)];
    const route = otherName === name ? undefined : routes.find(overlaps);
    if (route) return `${route}, where the service "${otherName}" is served`;
  }
  return undefined;
}
