import type { ServiceConfig } from "../../config/schema.js";
import { headerValues, type RawHeaders } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { holdsCredentials, isComparable, isSecurityBlock } from "../../formats/soap/security.js";
import { type Element, expandedName } from "../../formats/xml/tree.js";

export interface Credentials {
  /** Names and values of the HTTP headers that say who is calling. */
  http: [string, string[]][];
  /** The SOAP header blocks that do. */
  blocks: Element[];
  present: boolean;
  /** Equal values prove an equal secret, which signatures and digests do not. */
  comparable: boolean;
}

const CREDENTIAL_HEADERS = [
  "authorization",
  "cookie",
  "x-api-key",
  "api-key",
  "apikey",
  "x-auth-token",
  "ocp-apim-subscription-key",
];
const ONE_TIME_SCHEMES = /^(digest|oauth|hawk|signature|aws4|dpop|scram|hoba|mutual)/i;
const CONNECTION_SCHEMES = /^(ntlm|negotiate|kerberos)(\s|$)/i;

export function credentialHeaderNames(service: ServiceConfig): string[] {
  const fromSql = Object.keys(service.sql.headers).map((name) => name.toLowerCase());
  return [...new Set([...CREDENTIAL_HEADERS, ...service.credentialHeaders, ...fromSql])];
}

/** NTLM and Negotiate authenticate the connection, so later requests on it carry nothing that shows the user. */
export function authenticatesConnection(authorization: string | undefined): boolean {
  return authorization !== undefined && CONNECTION_SCHEMES.test(authorization);
}

export function credentialsOf(headers: RawHeaders, envelope: Envelope, service: ServiceConfig): Credentials {
  const valuesOf = (name: string): string[] =>
    name === "cookie" ? significantCookies(headers, service) : headerValues(headers, name);
  const http = credentialHeaderNames(service)
    .map((name): [string, string[]] => [name, valuesOf(name)])
    .filter(([, values]) => values.length > 0);
  const blocks = envelope.blocks.filter((block) =>
    isSecurityBlock(block) ? holdsCredentials(block) : isListed(block, service.credentialSoapHeaders),
  );
  const comparable =
    !envelope.signed &&
    blocks.filter(isSecurityBlock).every(isComparable) &&
    !headerValues(headers, "authorization").some((value) => ONE_TIME_SCHEMES.test(value));
  return { http, blocks, present: http.length > 0 || blocks.length > 0 || envelope.signed, comparable };
}

/** A list names header blocks by local name, or as `{namespace}local`. */
export function isListed(block: Element, names: readonly string[]): boolean {
  return names.includes(block.localName ?? "") || names.includes(expandedName(block));
}

export function significantCookies(headers: RawHeaders, service: ServiceConfig): string[] {
  return headerValues(headers, "cookie")
    .flatMap((value) => value.split(";"))
    .map((cookie) => cookie.trim())
    .filter((cookie) => cookie !== "" && !service.ignoreCookies.includes(cookie.split("=", 1)[0] as string));
}
