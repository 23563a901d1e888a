import { readFile, realpath } from "node:fs/promises";
import { isAbsolute, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { decompress } from "../../formats/http/compression.js";
import { charsetOf, headerValue, headerValues, type RawHeaders, withoutHeaders } from "../../formats/http/headers.js";
import { decode, EncodingError } from "../../formats/xml/decode.js";
import type { Connections } from "../connections.js";
import { ProviderFailure } from "../failure.js";
import type { PinnedConnection } from "../pools.js";

/** The provider wants credentials for its WSDL. */
export class Unauthorised extends Error {
  constructor(
    readonly status: number,
    readonly challenges: string[],
  ) {
    super(`the provider answered HTTP ${status}`);
  }
}

/** The credentials of the caller for whom a WSDL is fetched. */
export interface Caller {
  headers: RawHeaders;
  /** NTLM and Negotiate authenticate a connection, which must then be this caller's alone. */
  pinned?: PinnedConnection | undefined;
}

export interface FetchScope {
  connections: Connections;
  /** URLs on these origins may be fetched, with these URLs' user names and passwords. */
  origins: readonly URL[];
  /** Files in this folder may be read. */
  folder?: string | undefined;
  caller?: Caller | undefined;
  /** Headers that are sent to this one origin, and to none that a redirect or an import leads to. */
  login?: { origin: string; headers: RawHeaders } | undefined;
  /** Told of each document that was read. */
  onFetch?(url: URL): void;
}

export const LARGEST_DOCUMENT = 32 * 2 ** 20;
const MOST_REDIRECTS = 5;

export async function mayFetch(url: URL, { origins, folder }: FetchScope): Promise<boolean> {
  if (url.protocol !== "file:")
    return /^https?:$/.test(url.protocol) && origins.some(({ origin }) => origin === url.origin);
  if (!folder || url.host) return false;
  const real = (path: string): Promise<string> => realpath(path).catch(() => path);
  const path = relative(await real(folder), await real(fileURLToPath(url)));
  return path.split(sep)[0] !== ".." && !isAbsolute(path);
}

/** A document's text, declared as UTF-8, and the URL that it came from in the end. */
export async function fetchText(start: URL, scope: FetchScope): Promise<{ text: string; url: URL }> {
  if (start.protocol === "file:") return { text: await toText(await readFile(start)), url: start };
  let url = start;
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    const { username = "", password = "" } = scope.origins.find(({ origin }) => origin === url.origin) ?? {};
    const { headers = [], pinned } = scope.caller ?? {};
    const login = scope.login?.origin === url.origin ? scope.login.headers : [];
    const usual = ["Accept-Encoding", "gzip, deflate", ...login];
    // Some firewalls refuse a request that has none.
    if (headerValue(login, "user-agent") === undefined) usual.push("User-Agent", "soapcache");
    const reply = await scope.connections.send({
      method: "GET",
      url: Object.assign(new URL(url), { username, password }),
      headers: [...usual, ...headers],
      pinned,
    });
    // A step of a handshake is good once. The imports then come over the connection that it has authenticated.
    if (pinned) scope.caller = { pinned, headers: withoutHeaders(headers, "authorization") };
    reply.rest?.destroy();

    const location = headerValue(reply.headers, "location");
    if (reply.status >= 300 && reply.status < 400 && location) {
      url = new URL(location, url);
      if (url.protocol !== "file:" && (await mayFetch(url, scope))) continue;
      throw new Error(`it redirects to another origin, ${url.origin}; set wsdl to the final URL`);
    }
    if (reply.status === 401 || reply.status === 403) {
      throw new Unauthorised(reply.status, headerValues(reply.headers, "www-authenticate"));
    }
    if (reply.status >= 500 || reply.status === 429) {
      throw new ProviderFailure("unreachable", `the provider answered HTTP ${reply.status}`);
    }
    if (reply.status !== 200) throw new Error(`the provider answered HTTP ${reply.status}`);
    const bytes = reply.rest ? undefined : await decompress(reply.body, reply.headers, LARGEST_DOCUMENT);
    if (!bytes) throw new Error("it is larger than 32MB, or its compression is damaged");
    return { text: await toText(bytes, charsetOf(reply.headers)), url };
  }
  throw new Error("it redirects without end");
}

async function toText(given: Buffer, charset?: string): Promise<string> {
  const zipped = given[0] === 0x1f && given[1] === 0x8b;
  const bytes = (zipped && (await decompress(given, ["content-encoding", "gzip"], LARGEST_DOCUMENT))) || given;
  let text: string;
  try {
    text = decode(bytes, charset).text;
  } catch (error) {
    // Web servers put one charset on every static file, whatever the file declares.
    if (!(error instanceof EncodingError) || !charset) throw error;
    text = decode(bytes).text;
  }
  return text.trimStart().replace(/^(<\?xml\s[^>]*?encoding\s*=\s*)(["'])[^"']*\2/, '$1"UTF-8"');
}
