import { existsSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { UserError } from "../../base/errors.js";
import { isKeyword, type Keywords } from "./keywords.js";
import { unknownKeyword } from "./text.js";

export type Environment = Readonly<Record<string, string | undefined>>;

/** Where Debian's and Red Hat's builds of libpq look. */
const SYSTEM_FOLDERS = ["/etc/postgresql-common", "/etc/sysconfig/pgsql", "/etc"];

/** A path in the user's home. A container's user may have none, and then no such file exists. */
export function inHome(env: Environment, ...names: string[]): string {
  try {
    return join(env.HOME || homedir(), ...names);
  } catch {
    return "";
  }
}

/** https://www.postgresql.org/docs/current/libpq-pgservice.html */
export function readService(name: string, env: Environment): Keywords {
  if (env.PGSERVICEFILE && !existsSync(env.PGSERVICEFILE)) {
    throw new UserError(`PGSERVICEFILE names ${env.PGSERVICEFILE}, which does not exist`);
  }
  const own = env.PGSERVICEFILE || inHome(env, ".pg_service.conf");
  const shared = (env.PGSYSCONFDIR ? [env.PGSYSCONFDIR] : SYSTEM_FOLDERS).map((dir) => join(dir, "pg_service.conf"));
  for (const file of [own, ...shared].filter((path) => existsSync(path))) {
    const found = sectionOf(file, name);
    if (found) return found;
  }
  throw new UserError(`the service "${name}" is not defined in ${own} or ${shared[0]}`);
}

function sectionOf(file: string, name: string): Keywords | undefined {
  const lines = linesOf(file).map((line) => line.trim());
  const start = lines.findIndex((line) => line.startsWith(`[${name}]`));
  if (start === -1) return undefined;
  const keywords: Keywords = {};
  for (const [index, line] of lines.entries()) {
    if (index <= start || line === "" || line.startsWith("#")) continue;
    if (line.startsWith("[")) break;
    const where = `${file}, line ${index + 1}`;
    const [, key, value = ""] = /^(\w+)\s*=(.*)$/.exec(line) ?? [];
    if (line.startsWith("ldap")) throw new UserError(`${where}: looking settings up in LDAP is not supported`);
    if (!key || key === "service") throw new UserError(`${where}: expected a setting such as host=db`);
    if (!isKeyword(key)) throw new UserError(`${where}: ${unknownKeyword(key).message}`);
    keywords[key] ??= value.trim();
  }
  return keywords;
}

/** Why libpq would pass over this password file, if it exists. */
export function flawOfPassfile(file: string): string | undefined {
  if (!existsSync(file)) return undefined;
  const stats = statSync(file);
  if (!stats.isFile()) return `${file} is ignored, since it is not a plain file`;
  const isOpen = process.platform !== "win32" && (stats.mode & 0o077) !== 0;
  return isOpen ? `${file} is ignored, since others can read it; run chmod 600 on it` : undefined;
}

/** https://www.postgresql.org/docs/current/libpq-pgpass.html */
export function passwordIn(
  file: string,
  login: { hosts: readonly string[]; port: number; database: string; user: string },
): string | undefined {
  if (!existsSync(file) || flawOfPassfile(file)) return undefined;
  const wanted = [login.hosts, [String(login.port)], [login.database], [login.user]];
  const plain = (field: string): string => field.replace(/\\(.)/g, "$1");
  for (const line of linesOf(file).filter((text) => !text.startsWith("#"))) {
    const fields = [...`${line}:`.matchAll(/((?:[^:\\]|\\.)*):/g)].map((match) => match[1] as string);
    const fits = (values: readonly string[], index: number): boolean =>
      fields[index] === "*" || values.includes(plain(fields[index] as string));
    if (fields.length >= 5 && wanted.every(fits)) return plain(fields[4] as string);
  }
  return undefined;
}

function linesOf(file: string): string[] {
  return readFileSync(file, "utf8")
    .replace(/^\uFEFF/, "")
    .split(/\r?\n/);
}
