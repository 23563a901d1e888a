import { createCachePool, only, type Sql } from "./database.js";

/**
 * Locks among processes, on a connection of their own. PostgreSQL frees a dead process's locks at once. They only save
 * work: if the connection is lost, two processes may do the same thing.
 */
export class Locks {
  private readonly sql: Sql;

  constructor(url: string) {
    this.sql = createCachePool(url, "locks", { max: 1, query_timeout: 5, max_lifetime: null });
  }

  async tryLock(name: string): Promise<boolean> {
    const rows = await this.sql<{ got: boolean }[]>`select pg_try_advisory_lock(hashtextextended(${name}, 0)) as got`;
    return only(rows).got;
  }

  /** Never rejects. */
  async unlock(name: string): Promise<void> {
    await this.sql`select pg_advisory_unlock(hashtextextended(${name}, 0))`.catch(() => undefined);
  }

  close(): Promise<void> {
    return this.sql.end({ timeout: 0 });
  }
}
