import { remembered } from "../../base/remembered.js";

/** Names and values in turn, as `rawHeaders` has them: order, repeats and letter case are kept. */
export type RawHeaders = readonly string[];

/** RFC 9110, section 7.6.1. */
export const HOP_BY_HOP = [
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
];

/** Headers that are wrong once a body has been decompressed or edited. */
export const DESCRIBING_BYTES = ["content-encoding", "content-md5", "digest", "content-digest", "repr-digest", "etag"];

/** All values of a header. `name` is in lower case, here and below. */
export function headerValues(headers: RawHeaders, name: string): string[] {
  const values: string[] = [];
  for (let at = indexOf(headers, name); at !== -1; at = indexOf(headers, name, at + 2)) {
    values.push(headers[at + 1] as string);
  }
  return values;
}

export function headerValue(headers: RawHeaders, name: string): string | undefined {
  const at = indexOf(headers, name);
  return at === -1 ? undefined : headers[at + 1];
}

function indexOf(headers: RawHeaders, name: string, from = 0): number {
  for (let at = from; at < headers.length; at += 2) {
    const found = headers[at] as string;
    if (found.length === name.length && found.toLowerCase() === name) return at;
  }
  return -1;
}

/** The members of a comma-separated header, in lower case. */
export function headerTokens(headers: RawHeaders, name: string): string[] {
  const tokens: string[] = [];
  for (const value of headerValues(headers, name)) for (const token of tokensIn(value)) tokens.push(token);
  return tokens;
}

const tokensIn = remembered((value) =>
  value
    .split(",")
    .map((token) => token.trim().toLowerCase())
    .filter((token) => token !== ""),
);

export function filterHeaders(headers: RawHeaders, keep: (name: string, value: string) => boolean): string[] {
  const kept: string[] = [];
  for (let at = 0; at < headers.length; at += 2) {
    const [name, value] = [headers[at] as string, headers[at + 1] as string];
    if (keep(name.toLowerCase(), value)) kept.push(name, value);
  }
  return kept;
}

export function withoutHeaders(headers: RawHeaders, ...names: string[]): string[] {
  if (names.every((name) => indexOf(headers, name) === -1)) return [...headers];
  return filterHeaders(headers, (name) => !names.includes(name));
}

export function endToEnd(headers: RawHeaders): string[] {
  const named = headerTokens(headers, "connection");
  return filterHeaders(headers, (name) => !HOP_BY_HOP.includes(name) && !named.includes(name));
}

/** Sets a header, in the place and spelling of the one that it replaces. */
export function withHeader(headers: RawHeaders, name: string, value: string): string[] {
  const lowerCase = name.toLowerCase();
  const at = indexOf(headers, lowerCase);
  if (at === -1) return [...headers, name, value];
  if (indexOf(headers, lowerCase, at + 2) === -1) return headers.with(at + 1, value);
  return [...headers.slice(0, at + 1), value, ...withoutHeaders(headers.slice(at + 2), lowerCase)];
}

/** node:http takes a Content-Disposition that follows Content-Length for UTF-8, and changes or refuses its bytes. */
export function sparingDisposition(headers: string[]): string[] {
  if (!/[\x80-\xff]/.test(headerValue(headers, "content-disposition") ?? "")) return headers;
  const at = indexOf(headers, "content-length");
  return at === -1 ? headers : [...headers.toSpliced(at, 2), ...headers.slice(at, at + 2)];
}

/** RFC 9110, sections 5.1 and 5.5. */
const NAME = /^[\w^`!#$%&'*+.|~-]+$/;
const VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

export function areWellFormed(headers: RawHeaders): boolean {
  return headers.every((text, at) => (at % 2 === 0 ? NAME : VALUE).test(text));
}

export interface MediaType {
  readonly type: string;
  readonly parameters: ReadonlyMap<string, string>;
}

/** Lenient, because SOAP clients leave URIs in `action` unquoted. */
export function parseMediaType(value = ""): MediaType {
  return mediaTypeIn(value);
}

const mediaTypeIn = remembered((value): MediaType => {
  const parameters = new Map<string, string>();
  for (const [, name = "", given = ""] of value.matchAll(/;\s*([^\s;=]+)\s*=\s*("(?:[^"\\]|\\.)*"|[^;]*)/g)) {
    const key = name.toLowerCase();
    // A repeated parameter must not pass for either of its values.
    parameters.set(key, parameters.has(key) ? `${parameters.get(key)};${unquote(given)}` : unquote(given));
  }
  return { type: (value.split(";", 1)[0] as string).trim().toLowerCase(), parameters };
});

export function charsetOf(headers: RawHeaders): string | undefined {
  return parseMediaType(headerValue(headers, "content-type")).parameters.get("charset");
}

export function unquote(value: string): string {
  const trimmed = value.trim();
  return trimmed.length >= 2 && trimmed.startsWith('"') && trimmed.endsWith('"') ? trimmed.slice(1, -1) : trimmed;
}

/** MTOM, SOAP with Attachments or DIME. */
export function hasAttachments(contentType: string | undefined): boolean {
  return contentType !== undefined && /^\s*(multipart\/|application\/dime)/i.test(contentType);
}
