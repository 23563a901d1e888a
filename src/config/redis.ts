import { UserError } from "../base/errors.js";
import { splitAddress } from "./postgres/text.js";

export interface RedisAddress {
  host: string;
  port: number;
}

export interface RedisLogin {
  username?: string;
  password?: string;
}

export interface RedisSettings {
  /** Servers, nodes of a cluster or Sentinels. Which, they are asked. */
  addresses: RedisAddress[];
  login: RedisLogin;
  sentinelLogin: RedisLogin | undefined;
  /** The name under which Sentinels know the primary. */
  master: string | undefined;
  db: number;
  /** `ca`, `cert` and `key` are files. */
  tls: { ca?: string; cert?: string; key?: string; servername?: string; profile?: string } | undefined;
  /** The URL's other parameters, which are options of ioredis. */
  others: Record<string, string>;
}

const URL_PARTS = /^redis(s?)(\+sentinel)?:\/\/(?:([^/?#]*)@)?([^/?#]*)([^?#]*)(?:\?([^#]*))?/i;
const ESCAPE_PASSWORD = "write /, ? and # in a password as %2F, %3F and %23";

/** An error never quotes the URL. Throws UserError. */
export function readRedisSettings(url: string): RedisSettings {
  const [matched, secure, sentinel, user = "", servers = "", path = "", query = ""] = URL_PARTS.exec(url) ?? [];
  if (!matched) throw new UserError("it must be a URL that starts with redis:// or rediss://");
  const parameters = Object.fromEntries(new URLSearchParams(query));
  // Otherwise the start of the password would be taken for the host, and its end be quoted in a warning.
  if ([path, url.slice(matched.length), ...Object.keys(parameters)].some((part) => part.includes("@"))) {
    throw new UserError(`an @ stands after the host; ${ESCAPE_PASSWORD}`);
  }
  if (parameters.keyPrefix) throw new UserError("keyPrefix is not supported: the keys always start with soapcache:");
  const { username, password, sentinelUsername, sentinelPassword, master, db, ...rest } = parameters;
  const { tls, ca, cert, key, servername, ...others } = rest;

  const segments = path.split("/").filter(Boolean).map(decode);
  const number = (/^\d+$/.test(segments.at(-1) ?? "") ? segments.pop() : db) ?? "0";
  if (segments.length > 1 || !/^\d+$/.test(number)) {
    throw new UserError("its path must be a database's number, a Sentinel master's name, or both, as in /mymaster/0");
  }
  const files = present({ ca, cert, key, servername });
  const isSecure = !!secure || !!tls;
  const [needsTls] = Object.keys(files);
  if (needsTls && !isSecure) throw new UserError(`${needsTls} needs a URL that starts with rediss://`);
  if (!cert !== !key) throw new UserError("cert and key must be given together");

  const [ownName = "", ownPassword = ""] = user.split(/:(.*)/s, 2).map(decode);
  const sentinelLogin = present({ username: sentinelUsername, password: sentinelPassword });
  return {
    addresses: servers.split(",").map((address) => addressOf(address, sentinel ? 26_379 : 6379)),
    login: present({ username: ownName || username, password: ownPassword || password }),
    sentinelLogin: sentinelPassword ? sentinelLogin : undefined,
    master: segments[0] ?? master,
    db: Number(number),
    tls: isSecure ? { ...files, ...present({ profile: tls }) } : undefined,
    others,
  };
}

function addressOf(address: string, usualPort: number): RedisAddress {
  const [host, written] = splitAddress(address);
  const port = written ? Number(written) : usualPort;
  if (!Number.isInteger(port) || port < 1 || port > 65_535) {
    throw new UserError(`a port must be a number from 1 to 65535; ${ESCAPE_PASSWORD}`);
  }
  return { host: host || "localhost", port };
}

function present<Name extends string>(values: Record<Name, string | undefined>): Partial<Record<Name, string>> {
  return Object.fromEntries(Object.entries(values).filter(([, value]) => value)) as Partial<Record<Name, string>>;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
