import type { Environment } from "./files.js";
import type { Keywords } from "./keywords.js";
import { asOptions } from "./options.js";
import type { Written } from "./text.js";

// Version 0.1.0 gave its URLs to the `postgres` driver, which takes more than libpq does. They mean what they did.

export interface Extras {
  /** They yield to what the URL itself says. */
  keywords: Keywords;
  /** Any other parameter is a setting of the server, which refuses one that it does not know. */
  options: string[];
  pool: Record<string, number | boolean>;
  /** The parameters that soapcache's own choices have always overruled. */
  overruled: string[];
}

const POOL = /^(min|idle_timeout|max_lifetime|max_pipeline|queue_timeout|prepare)$/;
const OVERRULED = /^(max|query_timeout|cancel_timeout|backoff|fetch_types|debug|scheduler|infer|publications|slot)$/;

export function extrasIn({ keywords: given, others }: Written): Extras {
  const { ssl, keep_alive: keepAlive, ...rest } = others;
  const extras: Extras = { keywords: {}, options: [], pool: {}, overruled: [] };
  if (ssl !== undefined) extras.keywords.sslmode = sslModeOf(ssl);
  if (given.sslmode === "true" || given.sslmode === "false") given.sslmode = sslModeOf(given.sslmode);
  if (keepAlive !== undefined) {
    Object.assign(extras.keywords, Number(keepAlive) ? { keepalives_idle: keepAlive } : { keepalives: "0" });
  }
  for (const [name, value] of Object.entries(rest)) {
    if (POOL.test(name)) extras.pool[name] = name === "prepare" ? !/^(false|disable)$/.test(value) : Number(value) || 0;
    else if (OVERRULED.test(name)) extras.overruled.push(name);
    else extras.options.push(...asOptions({ [name]: value }));
  }
  return extras;
}

/** What holds where nothing else is said. A URL that names a certificate has never gone without TLS. */
export function lastResorts({ keywords, isUrl }: Written, env: Environment): Keywords {
  const namesCertificate = isUrl && (keywords.sslrootcert || keywords.sslcert) && keywords.sslrootcert !== "system";
  return {
    ...(namesCertificate && { sslmode: "require" }),
    ...(env.PGSSL && { sslmode: sslModeOf(env.PGSSL) }),
    ...(env.PGUSERNAME && { user: env.PGUSERNAME }),
  };
}

/** To libpq `ssl=true` means `require`, which would drop a check that has been made so far. */
function sslModeOf(ssl: string): string {
  if (ssl === "true" || ssl === "1") return "verify-full";
  return ssl === "false" || ssl === "" ? "disable" : ssl;
}
