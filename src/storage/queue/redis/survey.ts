import { Redis } from "ioredis";
import { describeError, errorCode, UserError } from "../../../base/errors.js";
import type { RedisAddress, RedisLogin, RedisSettings } from "../../../config/redis.js";
import { optionsOf } from "./options.js";

export type Topology =
  | { kind: "server" }
  | { kind: "cluster"; nodes: RedisAddress[] }
  | { kind: "sentinel"; master: string; login: RedisLogin };

/** The fields of INFO. */
export type Info = Record<string, string | undefined>;

const ANSWER_MS = 3000;

/** Asks the first address that answers what it is part of. Throws UserError. */
export async function topologyOf(settings: RedisSettings): Promise<Topology> {
  const failures: string[] = [];
  for (const address of settings.addresses) {
    try {
      const { info, login } = await greet(settings, address);
      if (info.redis_mode === "sentinel") return { kind: "sentinel", master: masterIn(info, settings.master), login };
      const isCluster = info.cluster_enabled === "1";
      if (isCluster && settings.db !== 0) throw new UserError("a cluster has only database 0; take the number out");
      return isCluster ? { kind: "cluster", nodes: await nodesAt(settings, address) } : { kind: "server" };
    } catch (error) {
      if (error instanceof UserError) throw error;
      const where = settings.addresses.length > 1 ? `${address.host}:${address.port}: ` : "";
      failures.push(where + explain(error, settings));
    }
  }
  throw new UserError(failures.join(". "));
}

/** The first listed server that is a primary, or else the one that a listed replica follows. Never rejects. */
export async function primaryOf(settings: RedisSettings): Promise<RedisAddress | undefined> {
  const followed: RedisAddress[] = [];
  const ask = (address: RedisAddress): Promise<Info> => infoAt(settings, address, settings.login).catch(() => ({}));
  for (const address of settings.addresses) {
    const info = await ask(address);
    if (info.role === "master") return address;
    if (info.master_host) followed.push({ host: info.master_host, port: Number(info.master_port) });
  }
  for (const address of followed) if ((await ask(address)).role === "master") return address;
  return undefined;
}

export function readInfo(text: string): Info {
  return Object.fromEntries(text.split(/\r?\n/).map((line) => line.split(/:(.*)/, 2)));
}

export function explain(error: unknown, { tls }: RedisSettings): string {
  const cause = describeError(error);
  const cures: [RegExp, string][] = [
    [/ECONNREFUSED/, "check the host and port, and that the server runs"],
    [/ENOTFOUND|EAI_AGAIN/, "check the host's name"],
    [/NOAUTH|WRONGPASS/, "check the user and password, and for a Sentinel sentinelPassword"],
    [/NOPERM/, "let the user run scripts and all commands on the keys soapcache:*"],
    [/READONLY/, "name the primary, or the Sentinels"],
    [/\bOOM\b/, "raise maxmemory"],
    [/ALTNAME/, "give the certificate's name in servername"],
    [/SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)/, "give the certificate of its authority in the URL, as ?ca=<file>"],
    [
      /ECONNRESET|EPIPE|TIMEDOUT|timed out|is closed/,
      `check the port, and whether it ${tls ? "has TLS" : "needs rediss://"}`,
    ],
  ];
  const cure = cures.find(([sign]) => sign.test(`${errorCode(error)} ${cause}`))?.[1];
  return cure ? `${cause}; ${cure}` : cause;
}

/** A Sentinel may have the primary's password, one of its own, or none. */
async function greet(settings: RedisSettings, address: RedisAddress): Promise<{ info: Info; login: RedisLogin }> {
  try {
    return { info: await infoAt(settings, address, settings.login), login: settings.login };
  } catch (error) {
    if (!/NOAUTH|WRONGPASS|NOPERM/.test(describeError(error))) throw error;
    const login = settings.sentinelLogin ?? {};
    const info = await infoAt(settings, address, login).catch((): Info => ({}));
    if (info.redis_mode !== "sentinel") throw error;
    return { info, login };
  }
}

function masterIn(info: Info, asked: string | undefined): string {
  const names = Object.entries(info).flatMap(
    ([field, value = ""]) => (/^master\d+$/.test(field) && /^name=([^,]*)/.exec(value)?.[1]) || [],
  );
  const name = asked ?? (names.length === 1 ? names[0] : undefined);
  if (name !== undefined && names.includes(name)) return name;
  throw new UserError(`the Sentinel watches ${names.join(", ") || "nothing"}; end the URL with the name of one master`);
}

/** A node that has never met another does not know its own address, and is left out. */
async function nodesAt(settings: RedisSettings, address: RedisAddress): Promise<RedisAddress[]> {
  const ranges = await visit(settings, address, settings.login, (client) => client.cluster("SLOTS"));
  return ranges.flatMap(([, , ...nodes]) => nodes.flatMap(([host, port]) => (host ? { host, port } : [])));
}

async function infoAt(settings: RedisSettings, address: RedisAddress, login: RedisLogin): Promise<Info> {
  return readInfo(await visit(settings, address, login, (client) => client.info()));
}

async function visit<T>(
  settings: RedisSettings,
  address: RedisAddress,
  login: RedisLogin,
  ask: (client: Redis) => Promise<T>,
): Promise<T> {
  const client = new Redis({
    ...optionsOf(settings, address.host),
    ...address,
    ...login,
    lazyConnect: true,
    enableReadyCheck: false,
    retryStrategy: () => null,
    commandTimeout: ANSWER_MS,
    disconnectTimeout: 0,
  });
  let cause: unknown;
  client.on("error", (error) => {
    cause ??= error;
  });
  try {
    await client.connect();
    return await ask(client);
  } catch (error) {
    throw cause ?? error;
  } finally {
    client.disconnect();
  }
}
