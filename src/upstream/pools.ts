import http from "node:http";
import https from "node:https";
import type { Socket } from "node:net";
import { checkServerIdentity, type PeerCertificate, type SecureContext } from "node:tls";
import { HttpsProxyAgent } from "https-proxy-agent";
import type { ServiceConfig } from "../config/schema.js";
import {
  endToEnd,
  headerValue,
  type RawHeaders,
  sparingDisposition,
  withHeader,
  withoutHeaders,
} from "../formats/http/headers.js";
import { LARGEST_HEADERS } from "./failure.js";
import { Keeper } from "./keeper.js";
import { secureContextOf } from "./tls.js";

export type ConnectionConfig = Pick<ServiceConfig, "timeout" | "tls" | "proxy"> &
  Partial<Pick<ServiceConfig, "lenient" | "keepAlive">>;

export interface Head {
  method: "GET" | "POST";
  url: URL;
  /** The path and query to send, if they must not be normalised as `url` does. */
  path?: string;
  headers: RawHeaders;
  /** A connection of the caller's own, in place of the shared pool. */
  pinned?: PinnedConnection | undefined;
}

interface Connecting {
  /** The time that each of a name's addresses gets before the next is tried. */
  addressMs: number;
  onNewConnection: boolean | undefined;
}

/** One connection to a provider that lives as long as the caller's own. */
export class PinnedConnection {
  readonly agents = new Map<string, http.Agent>();

  close(): void {
    for (const agent of this.agents.values()) agent.destroy();
  }
}

/** Reaches an HTTPS provider through a proxy, and keeps the connections. */
class TunnelAgent extends HttpsProxyAgent<string> {
  /** The library guesses this from the call stack, and files an idle connection where no request finds it. */
  override isSecureEndpoint(): boolean {
    return true;
  }

  /**
   * For an IP address, Node would check the certificate against "localhost". The check is added here, since from
   * Node 22 on a request that brings its own gets a new connection each time.
   */
  override connect(...[request, options]: Parameters<HttpsProxyAgent<string>["connect"]>): Promise<Socket> {
    const identity = {
      checkServerIdentity: (_name: string, certificate: PeerCertificate) =>
        checkServerIdentity(options.host as string, certificate),
    };
    return super.connect(request, { ...options, ...identity });
  }
}

/**
 * Opens requests to one service's provider. It uses node:http, because undici writes Host and Content-Length in lower
 * case and some old servers mind.
 */
export class Pools {
  private readonly agents = new Map<string, http.Agent>();
  private readonly secureContext: SecureContext | undefined;
  private readonly proxy: URL | undefined;

  /** Throws UserError if the TLS settings cannot be used. */
  constructor(private readonly config: ConnectionConfig) {
    this.proxy = config.proxy ? new URL(config.proxy) : undefined;
    this.secureContext = config.tls && secureContextOf(config.tls);
  }

  open(head: Head, length: number | undefined, { addressMs, onNewConnection }: Connecting): http.ClientRequest {
    const { method, url, path = url.pathname + url.search } = head;
    let sent = withHeader(withoutHeaders(endToEnd(head.headers), "expect"), "Host", url.host);
    if (length !== undefined) sent = withHeader(sent, "Content-Length", String(length));
    if (url.username && !headerValue(sent, "authorization")) sent.push("Authorization", basicAuthorization(url));

    // An HTTPS provider is reached through a tunnel. A plain one is named in the request line (RFC 9112, 3.2.2).
    const relay = url.protocol === "http:" ? this.proxy : undefined;
    if (relay?.username) sent.push("Proxy-Authorization", basicAuthorization(relay));
    const tunnel = relay ? undefined : this.proxy;
    const { protocol, hostname, port } = relay ?? url;
    const host = hostname.replace(/^\[|\]$/g, "");
    const options = {
      method,
      host,
      port: port || (protocol === "https:" ? 443 : 80),
      path: relay ? url.origin + path : path,
      headers: sparingDisposition(sent) as unknown as http.OutgoingHttpHeaders,
      agent: this.agentFor(relay ?? url, tunnel, head.pinned, onNewConnection),
      secureContext: this.secureContext,
      insecureHTTPParser: this.config.lenient ?? false,
      maxHeaderSize: LARGEST_HEADERS,
      autoSelectFamilyAttemptTimeout: addressMs,
    };
    return (protocol === "https:" ? https : http).request(options);
  }

  /** Closes idle connections. Calls under way finish first. */
  close(): void {
    for (const agent of this.agents.values()) if (agent instanceof Keeper) agent.close();
  }

  /** `next` is the provider, or the proxy that relays to it. */
  private agentFor(next: URL, tunnel: URL | undefined, pinned: Head["pinned"], onNewConnection = false): http.Agent {
    const { protocol, host } = next;
    const keepAlive = !!pinned || (this.config.keepAlive !== false && !onNewConnection);
    const agents = pinned?.agents ?? this.agents;
    const name = `${protocol}${host} ${!!tunnel} ${keepAlive}`;
    let agent = agents.get(name);
    if (!agent) {
      const options = pinned ? { keepAlive, maxSockets: 1 } : { keepAlive };
      agent = tunnel ? new TunnelAgent(tunnel, options) : new (protocol === "https:" ? https : http).Agent(options);
      if (keepAlive && !pinned) agent = new Keeper(protocol, agent);
      agents.set(name, agent);
    }
    return agent;
  }
}

function basicAuthorization({ username, password }: URL): string {
  const decoded = (part: string): string =>
    new URLSearchParams(`v=${part.replace(/[+&]/g, encodeURIComponent)}`).get("v") ?? "";
  return `Basic ${Buffer.from(`${decoded(username)}:${decoded(password)}`).toString("base64")}`;
}
