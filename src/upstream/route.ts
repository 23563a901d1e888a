/** How requests get to one URL. `protocol`, `host` and `port` are the provider's, or those of the proxy that relays to it. */
export interface Route {
  protocol: string;
  host: string;
  port: string | number;
  hostHeader: string;
  /** What stands before the path in the request line. */
  beforePath: string;
  login: string | undefined;
  relayLogin: string | undefined;
  tunnel: URL | undefined;
  /** The names of its two pools: of connections that are kept, and of those for one call. */
  pools: { kept: string; single: string };
}

/** An HTTPS provider is reached through a tunnel. A plain one is named in the request line (RFC 9112, 3.2.2). */
export function routeOf(url: URL, proxy: URL | undefined): Route {
  const relay = url.protocol === "http:" ? proxy : undefined;
  const tunnel = relay ? undefined : proxy;
  const { protocol, host, hostname, port } = relay ?? url;
  const pool = `${protocol}${host} ${!!tunnel}`;
  return {
    protocol,
    host: hostname.replace(/^\[|\]$/g, ""),
    port: port || (protocol === "https:" ? 443 : 80),
    hostHeader: url.host,
    beforePath: relay ? url.origin : "",
    login: url.username ? basicAuthorization(url) : undefined,
    relayLogin: relay?.username ? basicAuthorization(relay) : undefined,
    tunnel,
    pools: { kept: `${pool} kept`, single: `${pool} single` },
  };
}

function basicAuthorization({ username, password }: URL): string {
  const decoded = (part: string): string =>
    new URLSearchParams(`v=${part.replace(/[+&]/g, encodeURIComponent)}`).get("v") ?? "";
  return `Basic ${Buffer.from(`${decoded(username)}:${decoded(password)}`).toString("base64")}`;
}
