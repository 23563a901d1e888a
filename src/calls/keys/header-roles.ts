import { remembered } from "../../base/remembered.js";
import { fitsPattern } from "../../config/patterns.js";
import { CREDENTIAL_HEADERS, type ServiceConfig } from "../../config/service.js";
import { sqlCredentialNames } from "../../config/sql.js";
import { HOP_BY_HOP, headerValues, type RawHeaders } from "../../formats/http/headers.js";
import { suggestsCredentialHeader } from "./secret-names.js";

const ONE_TIME_SCHEMES = /^(digest|oauth|hawk|signature|aws4|dpop|scram|hoba|mutual)/i;
const CONNECTION_SCHEMES = /^(ntlm|negotiate|kerberos)(\s|$)/i;

/** Which of one service's HTTP headers say who is calling. Names are in lower case. */
export class HeaderRoles {
  private readonly listed: string[];

  constructor(private readonly config: ServiceConfig) {
    const fromSql = sqlCredentialNames(config.sql).http;
    this.listed = [...new Set([...CREDENTIAL_HEADERS, ...config.credentialHeaders, ...fromSql])];
  }

  /** Its value is never stored, replayed or put in a key as it is. */
  isSensitive(name: string): boolean {
    return this.isListed(name) || this.isSuspected(name);
  }

  /** One that only its name gave away, and that `keyHeaders` lists, keeps callers apart in the key instead. */
  isCredential(name: string): boolean {
    return this.isListed(name) || (this.isSuspected(name) && !this.config.keyHeaders.includes(name));
  }

  /** A request's credential headers with their values. Partitions are keyed by this list, so its order is fixed. */
  credentialsIn(headers: RawHeaders): [name: string, values: string[]][] {
    const sent = namesIn(headers).filter((name) => this.isCredential(name));
    if (sent.length === 0) return [];
    return [...new Set([...this.listed.filter((name) => sent.includes(name)), ...sent.sort()])]
      .map((name): [string, string[]] => [name, this.valuesOf(headers, name)])
      .filter(([, values]) => values.length > 0);
  }

  /** For `cookie`, each cookie that `ignoreCookies` does not name. */
  valuesOf(headers: RawHeaders, name: string): string[] {
    const values = headerValues(headers, name);
    if (name !== "cookie") return values;
    return values
      .flatMap((value) => value.split(";"))
      .map((cookie) => cookie.trim())
      .filter((cookie) => cookie !== "" && !this.ignoresCookie(cookie));
  }

  ignoresCookie(cookie: string): boolean {
    const name = cookie.split("=", 1)[0] as string;
    return this.config.ignoreCookies.some((pattern) => fitsPattern(name, pattern));
  }

  readonly isListed = remembered((name): boolean => this.listed.some((pattern) => fitsPattern(name, pattern)));

  private isSuspected(name: string): boolean {
    if (!suggestsCredentialHeader(name) || HOP_BY_HOP.includes(name)) return false;
    return !this.config.ignoreHeaders.some((pattern) => fitsPattern(name, pattern));
  }
}

export function namesIn(headers: RawHeaders): string[] {
  const names = new Set<string>();
  for (let at = 0; at < headers.length; at += 2) names.add((headers[at] as string).toLowerCase());
  return [...names];
}

/** NTLM and Negotiate authenticate the connection, so later requests on it carry nothing that shows the user. */
export function authenticatesConnection(authorization: string | undefined): boolean {
  return authorization !== undefined && CONNECTION_SCHEMES.test(authorization);
}

/** Equal values of such a scheme prove nothing: each is made for one call. */
export function hasOneTimeAuthorization(headers: RawHeaders): boolean {
  return headerValues(headers, "authorization").some((value) => ONE_TIME_SCHEMES.test(value));
}
