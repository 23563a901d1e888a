import { looksRandom, namesSecret } from "../calls/keys/secret-names.js";

/** A URL as a config may hold it, and the environment variables that it then needs, with their values. */
export interface Referenced {
  /** `${NAME}` stands in it for each secret. */
  text: string;
  environment: Record<string, string>;
}

/** The address without a login, and without the keys that fetched the WSDL which gives it. */
export function withoutSecretsOf(wsdl: URL, address: string): string {
  const url = URL.parse(address);
  if (!url) return address;
  const isKey = (pair: string): boolean =>
    namesSecret(pair.split("=", 1)[0] ?? "") && wsdl.searchParams.has(pair.split("=", 1)[0] ?? "");
  const pairs = url.search.slice(1).split("&");
  if (!url.username && !url.password && !pairs.some(isKey)) return address;
  return Object.assign(url, { username: "", password: "", search: pairs.filter((pair) => !isKey(pair)).join("&") })
    .href;
}

/** Puts references in place of a URL's password and of query parameters that look like keys. Their names start with `prefix`. */
export function withReferences(url: string, prefix: string): Referenced {
  const environment: Record<string, string> = {};
  const refer = (what: string, value: string): string => {
    const name = `${prefix}_${what}`.toUpperCase().replace(/\W/g, "_").replace(/^\d/, "_$&");
    environment[name] = value;
    return `\${${name}}`;
  };
  const text = url
    .replaceAll("${", () => "$${")
    .replace(/^(https?:\/\/)([^/?#:]*)(?::([^/?#]*))?@/i, (_login, scheme, user, password = "") => {
      // With no password or an "X", the user name is a token.
      const name = password.length <= 1 || looksRandom(user) ? refer("user", user) : user;
      return `${scheme}${name}${password && `:${refer("password", password)}`}@`;
    })
    .replace(/(?<=[?&])([\w.-]+)=([^&#]+)/g, (pair, name, value) =>
      namesSecret(name) ? `${name}=${refer(name, value)}` : pair,
    );
  return { text, environment };
}
