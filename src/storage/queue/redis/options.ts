import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity } from "node:tls";
import { Redis, type RedisOptions } from "ioredis";
import { describeError, UserError } from "../../../base/errors.js";
import type { RedisSettings } from "../../../config/redis.js";

/** Options of ioredis that have no default. */
const ALSO_KNOWN = ["commandTimeout", "socketTimeout", "path"];

/** The mapping of replies is part of a client's type, and is left as it is. */
export type ClientOptions = Omit<RedisOptions, "replyMapping" | "tls"> & { tls?: ConnectionOptions };

/** What every connection is opened with. */
export function optionsOf(settings: RedisSettings, host?: string): ClientOptions {
  const given = Object.entries(settings.others).map(([name, text]) => [name, /^\d+$/.test(text) ? Number(text) : text]);
  return {
    connectTimeout: 3000,
    ...Object.fromEntries(given),
    ...(settings.tls && { tls: tlsOf(settings, host) }),
  };
}

/** ioredis gets each value as text, and takes "false" for true. */
export function warningsOf({ others }: RedisSettings): string[] {
  const known = [...Object.keys(new Redis({ lazyConnect: true }).options), ...ALSO_KNOWN];
  return Object.keys(others)
    .filter((name) => !known.includes(name) || others[name] === "false")
    .map((name) => `${name} has no effect; take it out`);
}

/**
 * Node sends no name (SNI) unless told to. Nodes and primaries are announced by address, so they are greeted with the
 * URL's name, and their certificate may be for any host in the URL.
 */
function tlsOf({ tls = {}, addresses }: RedisSettings, host?: string): ConnectionOptions {
  const { ca, cert, key, servername: chosen, profile } = tls;
  const listed = addresses.map((address) => address.host);
  const servername = chosen ?? [host, ...listed].find((name) => name && !isIP(name));
  const files = Object.entries({ ca, cert, key }).flatMap(([name, file]) => (file ? [[name, read(name, file)]] : []));
  const options: ConnectionOptions = {
    ...Object.fromEntries(files),
    ...(profile && { profile }),
    ...(servername && { servername }),
    checkServerIdentity: (name, certificate) => {
      const others = [host ?? [], listed].flat();
      const fitsAnother = others.some((other) => !checkServerIdentity(other, certificate));
      return fitsAnother ? undefined : checkServerIdentity(name, certificate);
    },
  };
  return options;
}

function read(parameter: string, file: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    throw new UserError(`${parameter} cannot be read: ${describeError(error)}`);
  }
}
