import { UserError } from "../../base/errors.js";
import { nearest } from "../values.js";
import { isKeyword, type Keywords, VARIABLES } from "./keywords.js";

// https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-CONNSTRING
// An error never quotes a value, since a stray character can make a password look like any other part.

export interface Written {
  keywords: Keywords;
  /** A URL's parameters that libpq does not know. */
  others: Record<string, string>;
  isUrl: boolean;
}

const SCHEME = /^(?:pg|postgres[\w+]*):\/\//i;

/** Reads a URL, or words such as `host=db dbname=cache`. Throws UserError. */
export function readConnectionString(text: string): Written {
  if (SCHEME.test(text)) return readUrl(text.replace(SCHEME, ""));
  if (/^\s*\w+\s*=/.test(text)) return { keywords: readWords(text), others: {}, isUrl: false };
  throw new UserError("it must be a URL that starts with postgres://, or settings such as host=db dbname=cache");
}

function readWords(text: string): Keywords {
  const keywords: Keywords = {};
  const pair = /\s*([^\s=]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*/sy;
  for (let last = ""; pair.lastIndex < text.length; ) {
    const [, name = "", quoted, bare = ""] = pair.exec(text) ?? [];
    const mayBeSecret = last.endsWith("password");
    if (!name || (mayBeSecret && !isKeyword(name))) {
      throw new UserError(`what follows ${last || "the start"} is not a setting; write a value with spaces as 'a b'`);
    }
    if (!isKeyword(name)) throw unknownKeyword(name);
    keywords[name] = (quoted ?? bare).replace(/\\(.)/gs, "$1");
    last = name;
  }
  return keywords;
}

export function unknownKeyword(name: string): UserError {
  return new UserError(
    `"${name}" is not a connection setting; did you mean "${nearest(name, Object.keys(VARIABLES))}"?`,
  );
}

function readUrl(text: string): Written {
  const at = endOfLogin(text);
  const [, user = "", password = ""] = /^([^:]*):?(.*)$/s.exec(text.slice(0, Math.max(at, 0))) ?? [];
  const [, servers = "", dbname = "", query = ""] = /^([^/?]*)\/?([^?]*)\??(.*)$/s.exec(text.slice(at + 1)) ?? [];
  const addresses = servers.split(",").map(splitAddress);
  const listOf = (part: 0 | 1): string =>
    addresses.some((address) => address[part]) ? addresses.map((address) => address[part]).join(",") : "";

  const written: Written = { keywords: {}, others: {}, isUrl: true };
  for (const [name, value] of Object.entries({ user, password, dbname, host: listOf(0), port: listOf(1) })) {
    if (value && isKeyword(name)) written.keywords[name] = decode(value);
  }
  for (const parameter of query.split("&").filter(Boolean)) {
    const [name = "", value] = parameter.split(/=(.*)/s, 2);
    if (value === undefined) throw new UserError("a parameter of the URL has no value; write & in a value as %26");
    addParameter(written, decode(name), value);
  }
  return written;
}

/** A login may hold a bare @ or ?. It ends before the path, and before a query that follows a host. -1 for none. */
function endOfLogin(text: string): number {
  const [beforePath = ""] = text.split("/", 1);
  const [beforeQuery = ""] = beforePath.split(/\?\w+=/, 1);
  const endsWithinPassword = /^[^@:[]*:(?!\d+(?:,|$))[^@]*$/.test(beforeQuery);
  return (endsWithinPassword ? beforePath : beforeQuery).lastIndexOf("@");
}

/** To libpq a + is itself. Version 0.1.0 read it as a space, which still holds where libpq could not have used it. */
function addParameter({ keywords, others }: Written, name: string, encoded: string): void {
  const plusIsSpace = !isKeyword(name) || (name === "options" && /^-c\+|\+-[c-]/.test(encoded));
  const value = decode(plusIsSpace ? encoded.replaceAll("+", " ") : encoded);
  if (isKeyword(name)) keywords[name] = value;
  else others[name] = value;
}

/** A host, and its port or "". */
export function splitAddress(address: string): [string, string] {
  const [, host = address, port = ""] = /^\[(.*)\](?::(.*))?$/.exec(address) ?? /^([^:]*):([^:]*)$/.exec(address) ?? [];
  return [host, port];
}

/** A bare % is left as it is. */
function decode(text: string): string {
  let decoded: string;
  try {
    decoded = decodeURIComponent(text);
  } catch {
    return text;
  }
  if (decoded.includes("\0")) throw new UserError("%00 cannot stand in the URL");
  return decoded;
}
