import { readFileSync } from "node:fs";
import { packagePath } from "../../base/files.js";
import type { Config } from "../../config/schema.js";
import { bridgePassword } from "../../config/secrets.js";
import type { Address } from "../../config/values.js";
import { literal } from "../../storage/database/sql-text.js";
import { hostPort } from "../http/listener.js";
import { type Target, trustOf } from "./trust.js";

/** The SQL that installs the functions and tells them where the bridge is. It holds the bridge's password. */
export function installScript(
  config: Config,
  address: Address,
  grantTo: readonly string[] = [],
  target: Target = {},
): string {
  const trust = trustOf(config, address.host, target);
  const settings = {
    ...address,
    user: "soapcache",
    dbname: "soapcache",
    password: bridgePassword(config),
    ...trust.settings,
    gssencmode: "disable",
    connect_timeout: 5,
    keepalives_idle: 10,
    keepalives_interval: 5,
    keepalives_count: 3,
  };
  const conninfo = Object.entries(settings)
    .map(([name, value]) => `${name}='${String(value).replace(/['\\]/g, "\\$&")}'`)
    .join(" ");
  return [
    readFileSync(packagePath("sql/bridge.sql"), "utf8"),
    ...trust.preparation,
    `insert into soapcache_bridge.connection (address, conninfo) values (${literal(hostPort(address))}, ${literal(conninfo)})`,
    "on conflict (only_row) do update set address = excluded.address, conninfo = excluded.conninfo;",
    ...grantTo.map((role) => `call soapcache_bridge.grant_to(${literal(role)});`),
  ].join("\n");
}
