import pg from "pg";
import { settingsInOptions } from "../../../config/postgres/options.js";
import type { Role } from "../../../config/postgres/settings.js";
import { ConnectFailure, WRONG_ROLE } from "./failure.js";
import type { Login } from "./login.js";

// What is asked and set between logging in and a driver's first query.

export interface Facts {
  isStandby: boolean;
  isReadOnly: boolean;
  isPooled: boolean;
}

/** Each round gives a pooler that shares its connections another chance to show it. */
const PROBE_ROUNDS = 3;

export async function factsOf(login: Login): Promise<Facts> {
  const { pid, ...facts } = await login.ask<Omit<Facts, "isPooled"> & { pid: number }>(`
    select pg_catalog.pg_backend_pid() as pid, pg_catalog.pg_is_in_recovery() as "isStandby",
      pg_catalog.current_setting('transaction_read_only') = 'on' as "isReadOnly"`);
  return { ...facts, isPooled: pid !== login.key.pid };
}

export function requireRole(role: Role, { isStandby, isReadOnly }: Facts): void {
  const refuse = (what: string): never => {
    throw new ConnectFailure(WRONG_ROLE, `the server is ${what}`);
  };
  if (isStandby && (role === "read-write" || role === "primary")) refuse("a standby; name the primary, or list both");
  if (isReadOnly && role === "read-write") refuse("read-only; check default_transaction_read_only");
  if (!isStandby && role === "standby") refuse("not a standby, which target_session_attrs asks for");
  if (!isReadOnly && role === "read-only") refuse("not read-only, which target_session_attrs asks for");
}

/** A pooler does not tell its mode. In session mode alone, two clients each keep a server process to themselves. */
export async function keepsSessions(one: Login, other: Login): Promise<boolean> {
  const owners = new Map<number, Login>();
  for (let round = 0; round < PROBE_ROUNDS; round++) {
    for (const login of [one, other, other, one]) {
      // Some proxies keep a session only once it has a setting.
      const { pid } = await login.ask<{ pid: number }>("set soapcache.probe = on; select pg_backend_pid() as pid");
      if ((owners.get(pid) ?? login) !== login) return false;
      owners.set(pid, login);
    }
  }
  return owners.size === 2;
}

/** PgBouncer refuses most settings in the first packet, or is told to drop them. As statements they pass. */
export async function applySettings(login: Login, settings: Readonly<Record<string, string>>): Promise<void> {
  const calls = Object.entries(settings).map(
    ([name, value]) => `pg_catalog.set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(value)}, false)`,
  );
  if (calls.length > 0) await login.ask(`select ${calls.join(", ")}`);
}

/** Of the settings that a driver asks for in its first packet, those that are not part of logging in. */
export function settingsInStartup(startup: Readonly<Record<string, string>>): Record<string, string> {
  const { user, database, application_name, client_encoding, replication, options = "", ...settings } = startup;
  return { ...settingsInOptions(options).settings, ...settings };
}
