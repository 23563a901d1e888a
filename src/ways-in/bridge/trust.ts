import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { sha256 } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import type { Config } from "../../config/schema.js";
import { literal } from "../../storage/database/sql-text.js";
import { readPem } from "../../upstream/tls.js";

// How the calling database comes to trust the bridge.

export interface Target {
  /** The CA's file as the database's own machine has it, or "system". */
  serverCa?: string | undefined;
  /** The embedded database dials the address that the bridge is bound to, which no certificate need name. */
  isEmbedded?: boolean;
}

export interface Trust {
  /** For libpq. */
  settings: Record<string, string>;
  /** SQL that must have run first. */
  preparation: string[];
}

/** Throws UserError. */
export function trustOf({ bridge: { tls } }: Config, host: string, { serverCa, isEmbedded }: Target): Trust {
  if (!tls && serverCa) throw new UserError("--server-ca needs bridge.tls in the config");
  if (!tls) return { settings: { sslmode: "disable" }, preparation: [] };
  if (!tls.ca && !serverCa) return { settings: { sslmode: "require" }, preparation: [] };

  const verified = { sslmode: "verify-full", ...(isEmbedded && isIP(host) ? underOwnName(host, tls.cert) : {}) };
  if (serverCa) return { settings: { ...verified, sslrootcert: serverCa }, preparation: [] };
  // Only the certificates, in case the file holds a key too.
  const pem = certificatesIn(tls.ca as string).join("");
  const file = `soapcache-bridge-${sha256(pem).slice(0, 12)}.crt`;
  return { settings: { ...verified, sslrootcert: file }, preparation: [copyToServer(pem, file)] };
}

/** A sentence if no database could verify the bridge by its CA. Throws UserError. */
export function mismatchOfCa({ bridge: { tls } }: Config): string[] {
  if (!tls?.ca) return [];
  const authorities = certificatesIn(tls.ca);
  const isVouchedFor = (certificate: X509Certificate): boolean =>
    authorities.some((authority) => certificate.verify(authority.publicKey));
  if (certificatesIn(tls.cert).some(isVouchedFor)) return [];
  return [
    `bridge.tls.ca did not issue ${tls.cert}, so no call from SQL can work; give its CA, and put any intermediate in cert`,
  ];
}

function underOwnName(hostaddr: string, certFile: string): Record<string, string> {
  const [{ subjectAltName = "", subject }] = certificatesIn(certFile);
  const name = /(?:^|, )(?:DNS|IP Address):([^,]+)/.exec(subjectAltName) ?? /^CN=(.+)$/m.exec(subject);
  return name?.[1] ? { host: name[1].replace("*", "bridge"), hostaddr } : {};
}

function certificatesIn(file: string): [X509Certificate, ...X509Certificate[]] {
  const blocks =
    readPem(file)
      .toString()
      .match(/-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/g) ?? [];
  const [first, ...others] = blocks.map((block) => {
    try {
      return new X509Certificate(block);
    } catch (error) {
      throw new UserError(`the TLS file ${file} has a damaged certificate: ${describeError(error)}`);
    }
  });
  if (!first) throw new UserError(`the TLS file ${file} holds no certificate`);
  return [first, ...others];
}

/** libpq takes a CA only from a file. A server looks for a bare file name in its data directory. */
function copyToServer(pem: string, file: string): string {
  const hint =
    "Install as a superuser, or give --server-ca the path of that file on the database's machine " +
    '("system" for a public CA, from PostgreSQL 16).';
  return `do $$
declare
  content oid;
begin
  content := lo_from_bytea(0, convert_to(${literal(pem)}, 'UTF8'));
  perform lo_export(content, ${literal(file)});
  perform lo_unlink(content);
exception when insufficient_privilege then
  raise exception 'this role may not copy bridge.tls.ca to the database''s machine' using hint = ${literal(hint)};
end
$$;`;
}
