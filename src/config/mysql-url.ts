import { isIP } from "node:net";
import { UserError } from "../base/errors.js";
import { nearest } from "./values.js";

const TLS_MODES = ["DISABLED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"] as const;
/** Named as the mysql command names them. */
const PARAMETERS = ["socket", "ssl-mode", "ssl-ca", "ssl-cert", "ssl-key", "get-server-public-key"];

export interface MysqlAddress {
  host: string;
  port: number;
  user: string;
  password: string;
  database: string;
  socket: string | undefined;
  tls: (typeof TLS_MODES)[number];
  /** Names of files. */
  ca: string | undefined;
  cert: string | undefined;
  key: string | undefined;
  getsServerKey: boolean;
}

export function isMysqlUrl(url: string): boolean {
  return /^(mysql|mariadb):/i.test(url);
}

/** Throws UserError, whose message goes on from the setting's name. */
export function mysqlAddressOf(given: string): MysqlAddress {
  const url = URL.parse(given);
  if (!url || url.hash) throw new UserError("is not a valid URL; percent-encode any / ? # in the password");
  const parameter = (name: string): string | undefined => url.searchParams.get(name) ?? undefined;
  const unknown = [...url.searchParams.keys()].find((name) => !PARAMETERS.includes(name));
  // It may be the tail of a password, so it is not repeated.
  if (unknown) throw new UserError(`has an unknown parameter; did you mean "${nearest(unknown, PARAMETERS)}"?`);
  const database = unescaped(url.pathname.slice(1));
  if (!database) throw new UserError("must name a database, as in mysql://user@host/shop");

  const [ca, cert, key] = ["ssl-ca", "ssl-cert", "ssl-key"].map(parameter);
  const mode = parameter("ssl-mode")?.toUpperCase() ?? (ca || cert ? "VERIFY_IDENTITY" : "DISABLED");
  const tls = TLS_MODES.find((known) => known === mode);
  if (!tls) throw new UserError(`must have an ssl-mode of ${TLS_MODES.join(", ")}`);
  if ((ca && !tls.startsWith("VERIFY")) || (cert && tls === "DISABLED")) {
    throw new UserError(`names a certificate that ssl-mode=${tls} would not use`);
  }
  const host = url.hostname.replace(/^\[|\]$/g, "") || "localhost";
  // Given an address, the driver would take a certificate for "localhost".
  if (tls === "VERIFY_IDENTITY" && isIP(host)) {
    throw new UserError("needs a host's name to verify its identity; use one, or ssl-mode=VERIFY_CA");
  }
  return {
    host,
    port: Number(url.port || 3306),
    user: unescaped(url.username),
    password: unescaped(url.password),
    socket: parameter("socket"),
    getsServerKey: ![undefined, "false", "0"].includes(parameter("get-server-public-key")),
    ...{ database, tls, ca, cert, key },
  };
}

function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
