import http from "node:http";
import https from "node:https";
import type { Readable } from "node:stream";
import { checkServerIdentity, createSecureContext, type PeerCertificate, type SecureContext } from "node:tls";
import { HttpsProxyAgent } from "https-proxy-agent";
import { describeError, errorCode, UserError } from "../base/errors.js";
import { readUserFile } from "../config/load.js";
import type { ServiceConfig } from "../config/schema.js";
import { formatDuration } from "../config/values.js";
import {
  endToEnd,
  hasAttachments,
  headerValue,
  type RawHeaders,
  withHeader,
  withoutHeaders,
} from "../formats/http/headers.js";

export interface Outgoing {
  method: "GET" | "POST";
  url: URL;
  /** The path and query to send, if they must not be normalised as `url` does. */
  path?: string;
  headers: RawHeaders;
  body?: Buffer | Readable;
  /** A connection of the caller's own, in place of the shared pool. */
  pinned?: PinnedConnection | undefined;
  /** A multipart reply that is not complete this long after the call began is streamed. */
  holdMs?: number;
}

export interface Reply {
  status: number;
  /** End-to-end headers only. */
  headers: string[];
  body: Buffer;
  /** Set if the reply is not held whole: `body` is then empty. The receiver must read or destroy this. */
  rest?: Readable;
}

export class ProviderFailure extends Error {
  constructor(
    readonly kind: "timeout" | "unreachable" | "reset",
    message: string,
  ) {
    super(message);
  }
}

/** One connection to a provider that lives as long as the caller's own. */
export class PinnedConnection {
  readonly agents = new Map<string, http.Agent>();

  close(): void {
    for (const agent of this.agents.values()) agent.destroy();
  }
}

/** Below the five seconds of Apache and Node: a call sent as the provider closes the connection is not retried. */
const IDLE_MS = 4000;
const LEAST_HOLD_MS = 250;

/**
 * Sends requests to one service's provider, each exactly once. It uses node:http, because undici writes Host and
 * Content-Length in lower case and some old servers mind.
 */
export class Connections {
  private readonly pools = new Map<string, http.Agent>();
  private readonly secureContext: SecureContext | undefined;
  private readonly proxy: URL | undefined;

  /** Throws UserError if the TLS files cannot be used. */
  constructor(
    private readonly config: Pick<ServiceConfig, "timeout" | "tls" | "proxy">,
    private readonly bufferLimit: number,
  ) {
    this.proxy = config.proxy ? new URL(config.proxy) : undefined;
    this.secureContext = config.tls && secureContextOf(config.tls);
  }

  /** Rejects with ProviderFailure. The timeout covers the whole reply; for what is streamed, each silence. */
  send(outgoing: Outgoing): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const request = this.open(outgoing);
      const holdUntil = performance.now() + (outgoing.holdMs ?? 0);
      const timer = setTimeout(() => {
        reject(new ProviderFailure("timeout", `no reply within the timeout of ${formatDuration(this.config.timeout)}`));
        request.destroy();
      }, this.config.timeout);
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        const reset = ["ECONNRESET", "EPIPE"].includes(errorCode(error) ?? "") || errorCode(error)?.startsWith("HPE_");
        reject(new ProviderFailure(reset ? "reset" : "unreachable", describeError(error)));
      };
      request.on("error", fail);
      request.on("response", (response) => {
        response.on("error", fail);
        this.collect(response, holdUntil, (reply) => {
          clearTimeout(timer);
          if (reply.rest) request.setTimeout(this.config.timeout, () => request.destroy());
          resolve(reply);
        });
      });

      const { body } = outgoing;
      if (!body || Buffer.isBuffer(body)) request.end(body);
      else {
        body.on("data", () => timer.refresh()).pipe(request);
        body.on("close", () => body.readableEnded || request.destroy(new Error("the caller went away")));
      }
    });
  }

  /** Closes idle connections. Calls under way finish first. */
  close(): void {
    for (const pool of this.pools.values()) {
      pool.maxFreeSockets = 0;
      for (const socket of Object.values(pool.freeSockets).flat()) socket?.destroy();
    }
  }

  private open({ method, url, path = url.pathname + url.search, headers, body, pinned }: Outgoing): http.ClientRequest {
    let sent = withHeader(withoutHeaders(endToEnd(headers), "expect"), "Host", url.host);
    if (Buffer.isBuffer(body)) sent = withHeader(sent, "Content-Length", String(body.length));
    if (url.username && !headerValue(sent, "authorization")) sent.push("Authorization", basicAuthorization(url));

    // An HTTPS provider is reached through a tunnel. A plain one is named in the request line (RFC 9112, 3.2.2).
    const relay = url.protocol === "http:" ? this.proxy : undefined;
    if (relay?.username) sent.push("Proxy-Authorization", basicAuthorization(relay));
    const { protocol, hostname, port } = relay ?? url;
    const host = hostname.replace(/^\[|\]$/g, "");
    const options = {
      method,
      host,
      // In a tunnel to an IP address, Node would check the certificate against "localhost".
      checkServerIdentity: (_name: string, certificate: PeerCertificate) => checkServerIdentity(host, certificate),
      port: port || (protocol === "https:" ? 443 : 80),
      path: relay ? url.origin + path : path,
      headers: sent as unknown as http.OutgoingHttpHeaders,
      agent: this.agentFor(protocol, !relay && this.proxy, pinned),
      secureContext: this.secureContext,
    };
    return (protocol === "https:" ? https : http).request(options);
  }

  private agentFor(
    protocol: string,
    tunnel: URL | false | undefined,
    pinned: PinnedConnection | undefined,
  ): http.Agent {
    const agents = pinned?.agents ?? this.pools;
    const name = `${protocol}${!!tunnel}`;
    let agent = agents.get(name);
    if (!agent) {
      const options = pinned ? { keepAlive: true, maxSockets: 1 } : { keepAlive: true, timeout: IDLE_MS };
      agent = tunnel ? new HttpsProxyAgent(tunnel, options) : new (protocol === "https:" ? https : http).Agent(options);
      agents.set(name, agent);
    }
    return agent;
  }

  private collect(response: http.IncomingMessage, holdUntil: number, done: (reply: Reply) => void): void {
    const head = { status: response.statusCode as number, headers: endToEnd(response.rawHeaders) };
    const chunks: Buffer[] = [];
    let size = 0;
    let hold: NodeJS.Timeout | undefined;
    const stream = (): void => {
      clearTimeout(hold);
      response.off("data", onData).off("end", onEnd).pause();
      for (const chunk of chunks.splice(0).reverse()) response.unshift(chunk);
      done({ ...head, body: Buffer.alloc(0), rest: response });
    };
    const onEnd = (): void => done({ ...head, body: Buffer.concat(chunks) });
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk);
      size += chunk.length;
      if (size > this.bufferLimit) stream();
    };
    const { "content-type": contentType, "content-length": length } = response.headers;
    if (Number(length) > this.bufferLimit) return void stream();
    response.on("data", onData).on("end", onEnd);
    if (!hasAttachments(contentType)) return;
    // A slow download must not run into the timeout, which a stream has only for each silence.
    hold = setTimeout(stream, Math.max(LEAST_HOLD_MS, holdUntil - performance.now()));
    response.once("close", () => clearTimeout(hold));
  }
}

function basicAuthorization({ username, password }: URL): string {
  const decoded = (part: string): string =>
    new URLSearchParams(`v=${part.replace(/[+&]/g, encodeURIComponent)}`).get("v") ?? "";
  return `Basic ${Buffer.from(`${decoded(username)}:${decoded(password)}`).toString("base64")}`;
}

export interface TlsFiles {
  ca?: string | undefined;
  cert?: string | undefined;
  key?: string | undefined;
  passphrase?: string | undefined;
}

/** Reads and checks PEM files. Throws UserError. */
export function tlsOptionsOf(files: TlsFiles): { ca?: Buffer; cert?: Buffer; key?: Buffer; passphrase?: string } {
  const read = (file: string | undefined): Buffer | undefined => {
    const pem = file ? readUserFile(file, "TLS file") : undefined;
    if (pem && !pem.includes("-----BEGIN")) throw new UserError(`the TLS file ${file} is not in PEM format`);
    return pem;
  };
  const options = { ca: read(files.ca), cert: read(files.cert), key: read(files.key), passphrase: files.passphrase };
  try {
    createSecureContext(options);
    return options;
  } catch (error) {
    throw new UserError(`cannot use the certificate ${files.cert} with the key ${files.key}: ${describeError(error)}`);
  }
}

function secureContextOf(files: TlsFiles): SecureContext {
  return createSecureContext(tlsOptionsOf(files));
}
