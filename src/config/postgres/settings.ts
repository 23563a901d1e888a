import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { userInfo } from "node:os";
import type { SecureVersion } from "node:tls";
import { UserError } from "../../base/errors.js";
import { type Environment, flawOfPassfile, inHome, readService } from "./files.js";
import { extrasIn, lastResorts } from "./first-release.js";
import { type Keyword, type Keywords, UNSUPPORTED, VARIABLES, WITHOUT_SOCKET_OPTION } from "./keywords.js";
import { readConnectionString, splitAddress } from "./text.js";

const SSL_MODES = ["prefer", "disable", "allow", "require", "verify-ca", "verify-full"] as const;
const ROLES = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
const LOGIN_METHODS = ["password", "md5", "scram-sha-256", "none", "gss", "sspi", "oauth"] as const;
const TLS_VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;
const WITHOUT_FILE = {
  sslrootcert: "no server is verified by it",
  sslcert: "no certificate is sent",
  sslcrl: "a revoked certificate passes",
  sslcrldir: "a revoked certificate passes",
};
/** Where builds of libpq look for a socket. */
export const SOCKET_FOLDERS = ["/var/run/postgresql", "/tmp"];

export type Role = (typeof ROLES)[number];
export type LoginMethod = (typeof LOGIN_METHODS)[number];

export interface Host {
  /** A name, an address, a socket's folder, or "" for this machine. */
  name: string;
  /** Where to connect, in place of looking the name up. */
  address: string | undefined;
  port: number;
}

/** Files are given by name, and read for each connection, so that they can be renewed. */
export interface TlsSettings {
  mode: (typeof SSL_MODES)[number];
  isDirect: boolean;
  sendsName: boolean;
  /** A file, or "system". Undefined for the default file, which need not exist. */
  rootCert: string | undefined;
  defaultRootCert: string;
  crl: string;
  crlDir: string | undefined;
  cert: string;
  key: string;
  passphrase: string | undefined;
  minVersion: SecureVersion;
  maxVersion: SecureVersion;
}

export interface ConnectionSettings {
  hosts: Host[];
  shufflesHosts: boolean;
  role: Role | undefined;
  database: string;
  user: string;
  password: string | undefined;
  passfile: string;
  loginMethods: readonly LoginMethod[];
  channelBinding: "prefer" | "disable" | "require";
  tls: TlsSettings;
  options: string;
  applicationName: string | undefined;
  /** For each address. */
  connectSeconds: number | undefined;
  /** 0 for none. */
  keepAliveSeconds: number;
  pool: Record<string, number | boolean>;
  /** What was given and has no effect. */
  warnings: string[];
}

/** Reads the settings as libpq does: the text first, then its service, then the environment. Throws UserError. */
export function readConnectionSettings(text: string, env: Environment = process.env): ConnectionSettings {
  const written = readConnectionString(text);
  const extras = extrasIn(written);
  const service = written.keywords.service ?? env.PGSERVICE;
  const layers = [
    lastResorts(written, env),
    keywordsIn(env),
    service ? readService(service, env) : {},
    extras.keywords,
    written.keywords,
  ];
  const given: Keywords = Object.assign({}, ...layers.map(withoutRequireSsl));
  refuseUnsupported(given);

  const user = given.user || systemUser();
  const passfile = given.passfile || inHome(env, ".pgpass");
  const tls = tlsOf(given, env);
  const connectSeconds = whole(given, "connect_timeout") ?? 0;
  const idleSeconds = Math.max(0, whole(given, "keepalives_idle") ?? 0) || 60;
  return {
    hosts: hostsOf(given),
    shufflesHosts: oneOf(given, "load_balance_hosts", ["disable", "random"]) === "random",
    role: oneOf(given, "target_session_attrs", ROLES),
    database: given.dbname || user,
    user,
    password: given.password || undefined,
    passfile,
    loginMethods: loginMethodsOf(given.require_auth),
    channelBinding: oneOf(given, "channel_binding", ["prefer", "disable", "require"]) ?? "prefer",
    tls,
    options: [given.options || [], extras.options].flat().join(" "),
    applicationName: given.application_name || given.fallback_application_name || undefined,
    connectSeconds: connectSeconds > 0 ? Math.min(connectSeconds, 86_400) : undefined,
    keepAliveSeconds: whole(given, "keepalives") === 0 ? 0 : idleSeconds,
    pool: extras.pool,
    warnings: [
      WITHOUT_SOCKET_OPTION.filter((name) => whole(given, name)).map(
        (name) => `${name} has no effect, since Node cannot set it; each query has a time limit of its own`,
      ),
      extras.overruled.map((name) => `${name} has no effect; take it out`),
      tls.mode === "disable" ? [] : absentFilesIn(given),
      (!given.password && flawOfPassfile(passfile)) || [],
    ].flat(),
  };
}

/** libpq passes over these in silence. */
function absentFilesIn(given: Keywords): string[] {
  return Object.entries(WITHOUT_FILE).flatMap(([name, result]) => {
    const file = given[name as Keyword];
    return file && file !== "system" && !existsSync(file)
      ? `${name} names ${file}, which does not exist, so ${result}`
      : [];
  });
}

function keywordsIn(env: Environment): Keywords {
  const pairs = Object.entries(VARIABLES).map(([keyword, variable]) => [keyword, variable && env[variable]]);
  return Object.fromEntries(pairs.filter(([, value]) => value));
}

function withoutRequireSsl({ requiressl, ...keywords }: Keywords): Keywords {
  return requiressl?.startsWith("1") ? { sslmode: "require", ...keywords } : keywords;
}

function refuseUnsupported(given: Keywords): void {
  for (const [name, { except, because }] of Object.entries(UNSUPPORTED)) {
    const value = given[name as Keyword];
    if (value && !except?.test(value)) {
      throw new UserError(`${except ? `${name}=${value}` : name} is not supported: ${because}`);
    }
  }
}

function hostsOf(given: Keywords): Host[] {
  const [names = [], addresses = [], ports = []] = [given.host, given.hostaddr, given.port].map((list) =>
    list ? list.split(",").map((item) => item.trim()) : [],
  );
  const count = addresses.length || names.length || 1;
  if (names.length > 0 && names.length !== count) {
    throw new UserError(`host lists ${names.length} names, and hostaddr ${count} addresses`);
  }
  if (ports.length > 1 && ports.length !== count) {
    throw new UserError(`port lists ${ports.length} numbers for ${count} hosts; give one, or one for each`);
  }
  return Array.from({ length: count }, (_none, index) => {
    const written = names[index] ?? "";
    const [name, ownPort] = written.startsWith("/") ? [written, ""] : splitAddress(written);
    const port = ownPort || ports[ports.length > 1 ? index : 0] || "5432";
    if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65_535) {
      throw new UserError("port must be a number from 1 to 65535; in a URL, write / in a password as %2F");
    }
    const address = addresses[index] || undefined;
    if (address && !isIP(address)) throw new UserError("hostaddr must be an IP address; a name goes in host");
    return { name, address, port: Number(port) };
  });
}

function tlsOf(given: Keywords, env: Environment): TlsSettings {
  const trustsSystem = given.sslrootcert === "system";
  const mode = oneOf(given, "sslmode", SSL_MODES) ?? (trustsSystem ? "verify-full" : "prefer");
  const isDirect = oneOf(given, "sslnegotiation", ["postgres", "direct"]) === "direct";
  if (isDirect && !/^(require|verify)/.test(mode)) {
    throw new UserError(`sslnegotiation=direct needs sslmode=require or stronger, not ${mode}`);
  }
  const versionOf = (name: Keyword): SecureVersion | undefined =>
    oneOf({ [name]: given[name]?.replace(/^tlsv/i, "TLSv") }, name, TLS_VERSIONS);
  const minVersion = versionOf("ssl_min_protocol_version") ?? "TLSv1.2";
  const maxVersion = versionOf("ssl_max_protocol_version") ?? "TLSv1.3";
  if (minVersion > maxVersion) throw new UserError(`ssl_max_protocol_version is below the minimum, ${minVersion}`);
  const usual = (file: string): string => inHome(env, ".postgresql", file);
  return {
    // Anyone can get a certificate from a public authority, so the name must be checked as well.
    mode: trustsSystem ? "verify-full" : mode,
    isDirect,
    sendsName: !given.sslsni || given.sslsni.startsWith("1"),
    rootCert: given.sslrootcert || undefined,
    defaultRootCert: usual("root.crt"),
    crl: given.sslcrl || (given.sslcrldir ? "" : usual("root.crl")),
    crlDir: given.sslcrldir || undefined,
    cert: given.sslcertmode === "disable" ? "" : given.sslcert || usual("postgresql.crt"),
    key: given.sslkey || usual("postgresql.key"),
    passphrase: given.sslpassword || undefined,
    minVersion,
    maxVersion,
  };
}

function loginMethodsOf(required: string | undefined): readonly LoginMethod[] {
  if (!required) return LOGIN_METHODS;
  const listed = required.split(",").map((method) => method.trim());
  const isNegated = required.startsWith("!");
  const spelled = (method: LoginMethod): string => (isNegated ? `!${method}` : method);
  if (!listed.every((method) => LOGIN_METHODS.map(spelled).includes(method))) {
    throw new UserError(`require_auth must list some of ${LOGIN_METHODS.join(", ")}, either all with a ! or none`);
  }
  return LOGIN_METHODS.filter((method) => listed.includes(spelled(method)) !== isNegated);
}

function oneOf<const T extends string>(given: Keywords, name: Keyword, choices: readonly T[]): T | undefined {
  const value = given[name];
  if (!value) return undefined;
  if (!choices.includes(value as T)) throw new UserError(`${name} must be one of ${choices.join(", ")}`);
  return value as T;
}

function whole(given: Keywords, name: Keyword): number | undefined {
  const value = given[name]?.trim();
  if (!value) return undefined;
  if (!/^[+-]?\d{1,9}$/.test(value)) throw new UserError(`${name} must be a whole number of at most nine digits`);
  return Number(value);
}

function systemUser(): string {
  try {
    return userInfo().username;
  } catch {
    const name = process.env.USER || process.env.LOGNAME;
    if (!name) throw new UserError("no user is given, and this process's own has no name; set user");
    return name;
  }
}
