import { isDeepStrictEqual } from "node:util";
import type { Config } from "./schema.js";

const FIXED = ["listen", "tls", "dataDir", "database", "redis", "secret", "workers", "bridge"] as const;

/** The new config with the running one's ports, backends and sizes, and which of those it would have changed. */
export function forReload(running: Config, next: Config): { config: Config; needRestart: string[] } {
  const needRestart: string[] = [];
  const keep = <Holder, Name extends keyof Holder & string>(
    prefix: string,
    was: Holder,
    now: Holder,
    ...names: Name[]
  ): Holder => {
    needRestart.push(...names.filter((name) => !isDeepStrictEqual(was[name], now[name])).map((name) => prefix + name));
    return { ...now, ...Object.fromEntries(names.map((name) => [name, was[name]])) };
  };
  const config = {
    ...keep("", running, next, ...FIXED),
    admin: keep("admin.", running.admin, next.admin, "listen", "tls"),
    cache: keep("cache.", running.cache, next.cache, "memory"),
    manager: keep("manager.", running.manager, next.manager, "enabled"),
  };
  return { config, needRestart };
}
