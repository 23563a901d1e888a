import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import net, { type Socket } from "node:net";
import { join } from "node:path";
import tls, { type ConnectionOptions, type PeerCertificate } from "node:tls";
import { describeError } from "../../../base/errors.js";
import type { ConnectionSettings, TlsSettings } from "../../../config/postgres/settings.js";
import { ConnectFailure } from "./failure.js";

/** One place where a server may listen. */
export interface Endpoint {
  /** The host as it was given, which is what certificates and password files name. */
  name: string;
  /** An IP address, or the path of a socket. */
  address: string;
  port: number;
}

/** "offered" goes on without TLS if the server has none. */
export type Encryption = "none" | "offered" | "required";

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 4, 210, 22, 47]);

export function isLocalSocket({ address }: Endpoint): boolean {
  return net.isIP(address) === 0;
}

/** The ways to try, in order. */
export function encryptionsFor(endpoint: Endpoint, { mode }: TlsSettings): Encryption[] {
  if (mode === "disable" || isLocalSocket(endpoint)) return ["none"];
  if (mode === "allow") return ["none", "offered"];
  return mode === "prefer" ? ["offered", "none"] : ["required"];
}

/** The signal destroys the socket, also after this has resolved. */
export async function dial(endpoint: Endpoint, settings: ConnectionSettings, signal: AbortSignal): Promise<Socket> {
  const { address, port } = endpoint;
  signal.throwIfAborted();
  const socket = net.connect({ ...(isLocalSocket(endpoint) ? { path: address } : { host: address, port }), signal });
  await once(quiet(socket), "connect");
  const { keepAliveSeconds } = settings;
  return socket.setNoDelay(true).setKeepAlive(keepAliveSeconds > 0, keepAliveSeconds * 1000);
}

export async function encrypt(
  socket: Socket,
  { name }: Endpoint,
  settings: TlsSettings,
  encryption: Encryption,
): Promise<Socket> {
  if (encryption === "none") return socket;
  if (!settings.isDirect && !(await agreesToTls(socket))) {
    if (encryption === "offered") return socket;
    throw new ConnectFailure("SSL_NOT_SUPPORTED", `the server has no TLS, which sslmode=${settings.mode} demands`);
  }
  const secure = tls.connect({
    socket,
    ...(settings.sendsName && !net.isIP(name) && { servername: name }),
    ALPNProtocols: ["postgresql"],
    minVersion: settings.minVersion,
    maxVersion: settings.maxVersion,
    ...trustOf(settings, name),
    ...identityOf(settings),
  });
  await once(quiet(secure), "secureConnect");
  return secure;
}

/** Whoever uses the socket next learns of an error from its closing. */
function quiet<T extends Socket>(socket: T): T {
  return socket.on("error", () => undefined);
}

async function agreesToTls(socket: Socket): Promise<boolean> {
  socket.write(SSL_REQUEST);
  const answer = await new Promise<string>((resolve, reject) => {
    socket.once("data", (data: Buffer) => resolve(data.toString("latin1")));
    socket.once("close", () => reject(new ConnectFailure("CONNECTION_CLOSED", "the server closed the connection")));
  });
  // Bytes behind the answer would be taken for part of the encrypted session.
  if (answer === "S" || answer === "N") return answer === "S";
  throw new ConnectFailure("NOT_POSTGRES", "it does not answer as PostgreSQL does; check the port");
}

/** As in libpq, a root certificate that exists is used in every mode. With none, Node's own authorities verify. */
function trustOf(settings: TlsSettings, name: string): ConnectionOptions {
  const { mode, rootCert, defaultRootCert } = settings;
  const file = rootCert ?? defaultRootCert;
  const verifies = mode.startsWith("verify");
  const checkName = (_host: string, certificate: PeerCertificate): Error | undefined => mismatchOf(name, certificate);
  if (rootCert === "system" || (verifies && !rootCert && !existsSync(file))) {
    return { rejectUnauthorized: true, checkServerIdentity: checkName };
  }
  if (!verifies && !existsSync(file)) return { rejectUnauthorized: false };
  return {
    rejectUnauthorized: true,
    ca: read("sslrootcert", file),
    crl: revocationsOf(settings),
    checkServerIdentity: mode === "verify-full" ? checkName : () => undefined,
  };
}

/** libpq also finds an IP address among the names, if the certificate lists no addresses. */
function mismatchOf(name: string, certificate: PeerCertificate): Error | undefined {
  const others = certificate.subjectaltname?.split(", ") ?? [];
  const isCommonName = certificate.subject?.CN === name && !others.some((other) => other.startsWith("IP Address:"));
  if (net.isIP(name) && (isCommonName || others.includes(`DNS:${name}`))) return undefined;
  return tls.checkServerIdentity(name, certificate);
}

function revocationsOf({ crl, crlDir }: TlsSettings): string[] {
  const hashed = crlDir && existsSync(crlDir) ? readdirSync(crlDir).filter((name) => /\.r\d+$/.test(name)) : [];
  const files = [...(existsSync(crl) ? [crl] : []), ...hashed.map((name) => join(crlDir as string, name))];
  // Node reads only the first list in each text.
  return files.flatMap((file) => String(read("sslcrl", file)).match(/-----BEGIN X509 CRL.*?END X509 CRL-----/gs) ?? []);
}

function identityOf({ cert, key, passphrase }: TlsSettings): ConnectionOptions {
  if (!existsSync(cert)) return {};
  return { cert: read("sslcert", cert), key: read("sslkey", key), ...(passphrase && { passphrase }) };
}

function read(keyword: string, file: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    throw new ConnectFailure("BAD_SETTING", `${keyword} cannot be read: ${describeError(error)}`);
  }
}
