import { suggestsSecret } from "../calls/keys/secret-names.js";

/** A URL as a config may hold it, and the environment variables that it then needs, with their values. */
export interface Referenced {
  /** `${NAME}` stands in it for each secret. */
  text: string;
  environment: Record<string, string>;
}

export function withoutLogin(url: string): string {
  const parsed = URL.parse(url);
  return parsed?.username || parsed?.password ? Object.assign(parsed, { username: "", password: "" }).href : url;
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
    .replace(/^(https?:\/\/)([^/?#:]*)(?::([^/?#]*))?@/i, (_login, scheme, user, password) =>
      // With no password, the user name is a token.
      password ? `${scheme}${user}:${refer("password", password)}@` : `${scheme}${refer("user", user)}@`,
    )
    .replace(/(?<=[?&])([\w.-]+)=([^&#]+)/g, (pair, name, value) =>
      suggestsSecret(name) ? `${name}=${refer(name, value)}` : pair,
    );
  return { text, environment };
}
