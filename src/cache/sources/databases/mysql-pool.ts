import { readFileSync } from "node:fs";
import type { Socket } from "node:net";
import type { Pool, PoolConnection, PoolOptions } from "mysql2/promise";
import { within } from "../../../base/timing.js";
import { type MysqlAddress, mysqlAddressOf } from "../../../config/mysql-url.js";
import type { Connection } from "./database.js";

/** Every value comes as text. */
export type Row = (string | null)[];
export type Query = <R extends Row = string[]>(sql: string, encoding?: BufferEncoding) => Promise<R[]>;

/** The longest that a statement waits for a table's lock, with the application's writers waiting behind it. */
const MOST_LOCK_SECONDS = 10;

export function identifier(name: string): string {
  return `\`${name.replaceAll("\0", "").replaceAll("`", "``")}\``;
}

/** It means the same whatever NO_BACKSLASH_ESCAPES says. */
export function literal(text: string): string {
  const isPlain = !/[\\\0\r\n]/.test(text);
  return isPlain ? `'${text.replaceAll("'", "''")}'` : `_utf8mb4 x'${Buffer.from(text).toString("hex")}'`;
}

export interface TableName {
  schema: string;
  name: string;
}

export function qualified({ schema, name }: TableName): string {
  return `${identifier(schema)}.${identifier(name)}`;
}

/** Connections to MySQL or MariaDB, on which no work outlasts its time limit. */
export class MysqlPool {
  readonly home: string;
  private readonly address: MysqlAddress;
  private pool: Promise<Pool> | undefined;
  private readonly open = new Set<PoolConnection["connection"]>();
  private isClosed = false;

  constructor(private readonly connection: Connection) {
    this.address = mysqlAddressOf(connection.url);
    this.home = this.address.database;
  }

  /** A table's name in the config may have another database's before the first dot. */
  nameOf(table: string): TableName {
    const [first = "", rest] = table.split(/\.(.*)/s, 2);
    return rest === undefined ? { schema: this.home, name: first } : { schema: first, name: rest };
  }

  async session<T>(work: (query: Query) => Promise<T>): Promise<T> {
    let taken: PoolConnection | undefined;
    let isOver = false;
    const run = async (): Promise<{ result: T } | undefined> => {
      const connection = await this.take();
      if (isOver) return void connection.release();
      taken = connection;
      const query = queryOn(connection);
      await this.prepare(connection, query);
      return { result: await work(query) };
    };
    try {
      const done = await within(this.connection.timeout, run());
      if (!done) throw new Error(`it did not answer within ${this.connection.timeout} ms`);
      taken?.release();
      return done.result;
    } catch (error) {
      // It may be in a transaction, or still at work.
      if (taken) cut(taken.connection);
      throw error;
    } finally {
      isOver = true;
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const pool = await this.pool?.catch(() => undefined);
    const ended = pool?.end().catch(() => undefined);
    if (ended) await within(100, ended);
    for (const connection of this.open) cut(connection);
  }

  private async take(): Promise<PoolConnection> {
    if (this.isClosed) throw new Error("the connection has been closed");
    // The driver is loaded only by those who need it.
    this.pool ??= import("mysql2/promise").then(({ createPool }) => createPool(this.options()));
    const pool = await this.pool.catch((error: unknown) => {
      this.pool = undefined;
      throw error;
    });
    return await pool.getConnection();
  }

  /** Whatever the server's defaults, each statement sees all that is committed, and nothing else. */
  private async prepare({ connection }: PoolConnection, query: Query): Promise<void> {
    if (this.open.has(connection)) return;
    this.open.add(connection);
    socketOf(connection).once("close", () => this.open.delete(connection));
    const { timeout } = this.connection;
    await query("set session transaction isolation level repeatable read");
    await query(
      `set names utf8mb4, autocommit = 1, time_zone = '+00:00', sql_mode = '', sql_select_limit = 18446744073709551615,
       lock_wait_timeout = ${Math.min(Math.ceil(timeout / 1000), MOST_LOCK_SECONDS)}
       /*M! , max_statement_time = ${timeout / 1000} */
       /*!50708 , max_execution_time = ${timeout} */ /*!80003 , information_schema_stats_expiry = 0 */`,
    );
  }

  private options(): PoolOptions {
    const { host, port, user, password, database, socket, tls, ca, cert, key, getsServerKey } = this.address;
    const read = (file: string | undefined): Buffer | undefined => (file ? readFileSync(file) : undefined);
    const checks = { rejectUnauthorized: tls !== "REQUIRED", verifyIdentity: tls === "VERIFY_IDENTITY" };
    return {
      ...{ host, port, user, password, database },
      socketPath: socket,
      ssl: tls === "DISABLED" ? undefined : { ca: read(ca), cert: read(cert), key: read(key), ...checks },
      allowPublicKeyRetrieval: getsServerKey,
      connectionLimit: this.connection.connections,
      connectTimeout: 2000,
      flags: ["-LOCAL_FILES"],
    };
  }
}

function queryOn(connection: PoolConnection): Query {
  return async <R extends Row>(sql: string, encoding: BufferEncoding = "utf8") => {
    const [rows] = await connection.query({ sql, rowsAsArray: true, typeCast: false });
    const values = Array.isArray(rows) ? (rows as unknown as (Buffer | null)[][]) : [];
    return values.map((row) => row.map((value) => value?.toString(encoding) ?? null) as R);
  };
}

function socketOf(connection: PoolConnection["connection"]): Socket {
  return (connection as unknown as { stream: Socket }).stream;
}

/** The driver alone would wait for a silent server to close its side. */
function cut(connection: PoolConnection["connection"]): void {
  connection.destroy();
  socketOf(connection).destroy();
}
