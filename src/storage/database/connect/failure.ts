import { describeError, errorCode } from "../../../base/errors.js";

/** The server answers, but is a standby or read-only. */
export const WRONG_ROLE = "WRONG_ROLE";

/** The drivers pass on only errors that have a code. */
export class ConnectFailure extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** The server is gone, or is not the primary. One that only refuses a login may still serve its sessions well. */
export function showsPrimaryLost(error: unknown): boolean {
  return /^(WRONG_ROLE|CONNECT_TIMEOUT|CONNECTION_CLOSED|57P03|ECONN\w+|E\w+UNREACH)$/.test(errorCode(error) ?? "");
}

const CURES: [RegExp, string][] = [
  [/^ECONNREFUSED$/, "check the host and port, and that the server runs"],
  [/^(ENOTFOUND|EAI_AGAIN)$/, "check the host's name"],
  [/^28P01$/, "check the user and password"],
  [/^3D000$/, "create it, or name another"],
  [/^53300$/, "raise max_connections"],
  [/^ERR_TLS_CERT_ALTNAME_INVALID$/, "give host as the certificate has it, and the address in hostaddr"],
  [/SELF_SIGNED|^UNABLE_TO_(GET_ISSUER|VERIFY)/, "give the certificate of its authority in sslrootcert"],
];

export function withCure(error: unknown): ConnectFailure {
  if (error instanceof ConnectFailure) return error;
  const code = errorCode(error) ?? "CONNECT_FAILED";
  const cure = CURES.find(([codes]) => codes.test(code))?.[1];
  return new ConnectFailure(code, `${describeError(error)}${cure ? `; ${cure}` : ""}`);
}

/** What every address said. The code is that of a server which is up, if one is: it may be taking others' writes. */
export function summaryOf(failures: readonly { where: string; failure: ConnectFailure }[]): ConnectFailure {
  const codes = failures.map(({ failure }) => failure.code);
  const isAbsent = (code: string): boolean => /^(ECONNREFUSED|EADDRNOTAVAIL|57P03)$/.test(code);
  const code = codes.find((one) => one === WRONG_ROLE) ?? codes.find((one) => !isAbsent(one)) ?? codes.at(-1);
  const isOneServer = new Set(failures.map(({ where }) => where)).size === 1;
  const lines = failures.map(({ where, failure }) => (isOneServer ? failure.message : `${where}: ${failure.message}`));
  return new ConnectFailure(code as string, [...new Set(lines)].join(". "));
}
