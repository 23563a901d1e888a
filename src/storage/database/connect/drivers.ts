import type pg from "pg";
import postgres, { type Options, type Sql } from "postgres";
import { describeError, redactUrl, UserError } from "../../../base/errors.js";
import { type ConnectionSettings, readConnectionSettings } from "../../../config/postgres/settings.js";
import { Finder, type Needs } from "./finder.js";
import { Line } from "./line.js";

export type DriverOptions = Options<Record<string, never>>;

const CONNECT_SECONDS = 5;
/** How soon a connection to a second choice of server is replaced, to look for the first again. */
const SECOND_CHOICE_SECONDS = 10;

const embeddedUrls = new Set<string>();

/** The PG* variables are meant for other servers than the one that soapcache runs itself. */
export function ignoreEnvironmentFor(url: string): void {
  embeddedUrls.add(url);
}

/** Throws UserError. */
export function settingsOf(url: string): ConnectionSettings {
  try {
    return readConnectionSettings(url, embeddedUrls.has(url) ? { PGSSLMODE: "disable" } : process.env);
  } catch (error) {
    throw new UserError(`cannot use the database ${redactUrl(url)}: ${describeError(error)}`);
  }
}

/** A pool of the `postgres` driver. Throws UserError. */
export function postgresPool(url: string, purpose: string, needs: Needs, options: DriverOptions): Sql {
  const settings = settingsOf(url);
  const finder = new Finder(settings, needs, options.connect_timeout || CONNECT_SECONDS);
  const usualLifetime = (): number => 1800 * (1 + Math.random());
  const all = {
    max_lifetime: () => (finder.hasSettledForLess ? SECOND_CHOICE_SECONDS : usualLifetime()),
    // A statement that is prepared in one transaction is lost to the next, behind a pooler in transaction mode.
    prepare: needs === "session",
    ...settings.pool,
    ...options,
    connect_timeout: finder.longestSeconds,
    connection: { application_name: settings.applicationName ?? `soapcache ${purpose}`, ...options.connection },
    socket: () => new Line(finder),
    // For its messages.
    host: [settings.hosts[0]?.name || "localhost"],
    port: settings.hosts[0]?.port,
    user: settings.user,
    database: settings.database,
    // It would take each of these from the environment.
    ssl: false,
    channel_binding: "disable",
    require_auth: "none",
    target_session_attrs: "primary",
  };
  const sql = postgres(all as unknown as DriverOptions);
  Object.assign(sql.options, { target_session_attrs: null });
  return sql;
}

/** The same for the `pg` driver, which BullMQ uses. Throws UserError. */
export function pgConfig(url: string, purpose: string): pg.PoolConfig {
  const settings = settingsOf(url);
  const finder = new Finder(settings, "session", CONNECT_SECONDS);
  const config = {
    stream: () => new Line(finder),
    max: finder.known.isPooled ? 1 : 2,
    connectionTimeoutMillis: finder.longestSeconds * 1000,
    application_name: settings.applicationName ?? `soapcache ${purpose}`,
    // It would take each of these from the environment.
    user: settings.user,
    options: " ",
    ssl: false,
    sslnegotiation: "postgres",
  };
  return config as pg.PoolConfig;
}
