import { sameSecret } from "../base/digest.js";
import { defaultPaths, isWithin, namedPath } from "../config/routes.js";
import type { Config, ServiceConfig } from "../config/schema.js";
import { Secrets } from "../config/secrets.js";

// Between the gateway's paths and the provider's addresses, in both directions.

export interface Target {
  url: URL;
  /** The path and query as they are sent. */
  path: string;
}

/** An address that the provider gave, outside its `upstream`. It is signed, so that a caller cannot make one up. */
export const GIVEN_PREFIX = "/_at/";
const SIGNATURE_LENGTH = 22;

interface Route {
  name: string;
  upstream: URL;
  /** Where the gateway serves it. The first is the one that it hands out. */
  bases: string[];
}

/** What follows the service's name in a call's URL, added to the provider's address. */
export function targetBelow(url: URL, suffix: string, query = ""): Target {
  const pathname = suffix === "" || suffix === "/" ? url.pathname : url.pathname.replace(/\/$/, "") + suffix;
  // A client that was pointed at the provider's URL may still send that URL's query.
  const own = url.search.slice(1).split("&");
  const added = query.split("&").filter((pair) => !url.search || !own.includes(pair));
  const search = [url.search.slice(1), added.join("&")].filter((part) => part !== "").join("&");
  return { url, path: search ? `${pathname}?${search}` : pathname };
}

export class Addresses {
  /** This service's own comes first. */
  private readonly routes: [Route, ...Route[]];
  private readonly secrets: Secrets;

  constructor(name: string, config: Config) {
    const routeOf = (service: string): Route => {
      const settings = config.services[service] as ServiceConfig;
      const own = settings.path && settings.path !== "/" ? [settings.path] : [];
      const others = [...defaultPaths(service, settings), ...(settings.path === "/" ? ["/"] : [])];
      return { name: service, upstream: new URL(settings.upstream), bases: [...own, namedPath(service), ...others] };
    };
    const others = Object.keys(config.services).filter((other) => other !== name);
    this.routes = [routeOf(name), ...others.map(routeOf)];
    this.secrets = new Secrets(config);
  }

  /** The path at which the gateway reaches this address. Undefined if it is no configured provider's. */
  pathTo(url: URL): string | undefined {
    const near = this.routes.filter(({ upstream }) => isSameServer(upstream, url));
    const closestFirst = near.toSorted((a, b) => b.upstream.pathname.length - a.upstream.pathname.length);
    for (const { upstream, bases } of closestFirst) {
      const suffix =
        url.pathname === upstream.pathname ? "" : url.pathname.slice(upstream.pathname.replace(/\/$/, "").length);
      const { path } = targetBelow(upstream, suffix, url.search.slice(1));
      const leadsThere = upstream.origin === url.origin && path === url.pathname + url.search;
      if (leadsThere && /^($|\/(?!_port\/|_at\/))/.test(suffix)) return bases[0] + suffix + url.search;
    }
    const [route] = near;
    if (!route) return undefined;
    const encoded = Buffer.from(url.origin + url.pathname).toString("base64url");
    return `${route.bases[0]}${GIVEN_PREFIX}${this.signature(route, encoded)}${encoded}${url.search}`;
  }

  /** The address behind what follows `GIVEN_PREFIX`, if `pathTo` made it. */
  given(token: string): URL | undefined {
    const [route] = this.routes;
    const encoded = token.slice(SIGNATURE_LENGTH);
    if (!sameSecret(token.slice(0, SIGNATURE_LENGTH), this.signature(route, encoded))) return undefined;
    const url = new URL(Buffer.from(encoded, "base64url").toString());
    const { username, password } = route.upstream;
    return isSameServer(route.upstream, url) ? Object.assign(url, { username, password }) : undefined;
  }

  /**
   * The gateway's paths to which a client must send a cookie that this service's provider has set. The one that it
   * called is last, since PHP keeps only the last cookie of a name.
   */
  cookiePaths({ domain, path }: { domain: string | undefined; path: string }, called: string): string[] {
    const [own] = this.routes;
    const scope = path.replace(/\/$/, "");
    const isOnHost = ({ hostname }: URL): boolean =>
      hostname === own.upstream.hostname || (!!domain && `.${hostname}`.endsWith(`.${domain}`));
    const covered = this.routes.filter(({ upstream }) => isOnHost(upstream) && isWithin(upstream.pathname, scope));
    const coversAll = covered.length === this.routes.length;
    if (coversAll && scope === "") return ["/"];
    // Its own provider may be reached at other addresses too: below `upstream`, at a port's, or at one that it gave.
    const reached = covered.length > 0 ? covered : [own];
    const bases = reached.flatMap(({ bases }) => bases).filter((base) => base !== called && base !== "/");
    // A cookie for "/" would go to every provider.
    const mayComeBack = reached.includes(own) && (called !== "/" || coversAll || scope === "");
    return mayComeBack ? [...bases, called] : bases;
  }

  private signature({ name }: Route, encoded: string): string {
    return this.secrets.derive("address", name, encoded).slice(0, SIGNATURE_LENGTH);
  }
}

/** The same origin, or its move from HTTP to HTTPS. */
function isSameServer(upstream: URL, url: URL): boolean {
  const movesToTls = url.protocol === "https:" && url.port === "" && upstream.port === "";
  return url.origin === upstream.origin || (movesToTls && url.hostname === upstream.hostname);
}
