import { constants } from "node:crypto";
import { createSecureContext, type SecureContext, type SecureContextOptions, type SecureVersion } from "node:tls";
import { describeError, errorCode, UserError } from "../base/errors.js";
import { readUserFile } from "../config/load.js";

export interface TlsFiles {
  ca?: string | undefined;
  cert?: string | undefined;
  key?: string | undefined;
  passphrase?: string | undefined;
}

export interface ProviderTls extends TlsFiles {
  pfx?: string | undefined;
  minVersion?: SecureVersion | undefined;
  ciphers?: string | undefined;
  legacyRenegotiation?: boolean | undefined;
}

/** OpenSSL 3 refuses the signatures of TLS 1.0 and 1.1, and short keys, at any higher level. */
const WEAK_CIPHERS = "DEFAULT@SECLEVEL=0";

/** By what OpenSSL says, the setting that gets past it. */
const CURES: [RegExp, string][] = [
  [
    /unsupported protocol|protocol version|no protocols available/i,
    "if it speaks only old TLS, set tls.minVersion: TLSv1",
  ],
  [/unsafe legacy renegotiation/i, "set tls.legacyRenegotiation: true"],
  [/key too (small|weak)|too weak|legacy sigalg|wrong signature type/i, `set tls.ciphers: "${WEAK_CIPHERS}"`],
  [
    /certificate required|bad certificate|unknown ca/i,
    "it wants a client certificate: tls.pfx, or tls.cert and tls.key",
  ],
  [
    /handshake failure/i,
    `it may need older ciphers (tls.ciphers: "${WEAK_CIPHERS}") or a client certificate (tls.pfx or tls.cert)`,
  ],
  [/self.signed|unable to (verify|get)/i, "name the certificate to trust in tls.ca"],
  [/wrong version number|packet length too long/i, "it may speak plain HTTP; check upstream"],
  [/before secure TLS connection/i, "an old server may do that; see tls.minVersion and tls.ciphers"],
];

/** A failed handshake in OpenSSL's words, without its source lines, and what to do about it. */
export function explainTlsFailure(error: unknown): string | undefined {
  const text = describeError(error);
  const cure = CURES.find(([pattern]) => pattern.test(text))?.[1];
  return cure && `${/:SSL routines:[^:]*:([^:]+)/.exec(text)?.[1] ?? text}; ${cure}`;
}

/** Throws UserError. */
export function readPem(file: string): Buffer {
  const pem = readUserFile(file, "TLS file");
  if (pem.includes("-----BEGIN")) return pem;
  const hint = /\.(p12|pfx)$/i.test(file) ? "; a service takes such a file as tls.pfx" : "";
  throw new UserError(`the TLS file ${file} is not in PEM format${hint}`);
}

/** Reads and checks PEM files. Throws UserError. */
export function tlsOptionsOf(files: TlsFiles): { ca?: Buffer; cert?: Buffer; key?: Buffer; passphrase?: string } {
  const read = (file: string | undefined): Buffer | undefined => (file ? readPem(file) : undefined);
  const options = { ca: read(files.ca), cert: read(files.cert), key: read(files.key), passphrase: files.passphrase };
  contextOf(options, (cause) => `cannot use the certificate ${files.cert} with the key ${files.key}: ${cause}`);
  return options;
}

/** Throws UserError. */
export function secureContextOf(tls: ProviderTls): SecureContext {
  const { pfx, minVersion, legacyRenegotiation } = tls;
  const isOld = minVersion === "TLSv1" || minVersion === "TLSv1.1";
  const options: SecureContextOptions = {
    ...tlsOptionsOf(tls),
    minVersion,
    ciphers: tls.ciphers ?? (isOld ? WEAK_CIPHERS : undefined),
    secureOptions: legacyRenegotiation
      ? constants.SSL_OP_LEGACY_SERVER_CONNECT | constants.SSL_OP_ALLOW_UNSAFE_LEGACY_RENEGOTIATION
      : undefined,
  };
  const context = contextOf(options, (cause) => `cannot use tls.ciphers "${options.ciphers}": ${cause}`);
  if (!pfx) return context;
  return contextOf({ ...options, pfx: readUserFile(pfx, "TLS file") }, (cause) => `cannot use ${pfx}: ${cause}`);
}

function contextOf(options: SecureContextOptions, message: (cause: string) => string): SecureContext {
  try {
    return createSecureContext(options);
  } catch (error) {
    throw new UserError(message(causeOf(error)));
  }
}

function causeOf(error: unknown): string {
  const text = describeError(error);
  if (/mac verify|bad decrypt/i.test(text)) return "tls.passphrase is missing or wrong";
  if (errorCode(error) !== "ERR_CRYPTO_UNSUPPORTED_OPERATION" && text !== "unsupported") return text;
  return 'it is encrypted with RC2; convert it with "openssl pkcs12 -legacy", or run Node with --openssl-legacy-provider';
}
