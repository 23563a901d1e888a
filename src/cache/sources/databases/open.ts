import { isMysqlUrl } from "../../../config/mysql-url.js";
import type { Connection, SourceDatabase } from "./database.js";
import { MysqlSource } from "./mysql.js";
import { PostgresSource } from "./postgres.js";

/** It connects when first used, and again after a failure. */
export function openSource(connection: Connection): SourceDatabase {
  return isMysqlUrl(connection.url) ? new MysqlSource(connection) : new PostgresSource(connection);
}
