import { createCachePool, json, only, type Sql } from "./database.js";
import type { Invalidation, Position } from "./entry.js";

export interface Changes {
  /** The log's end. */
  position: Position;
  /** Null if the log cannot tell what came since: it was pruned or rewound, or is too long. */
  invalidations: Invalidation[] | null;
  /** The log may have lost its end, and nobody has dealt with that yet. */
  inDoubt: boolean;
  /** Set if somebody has, since the reading before. */
  rewoundBecause: string | null;
  rulesVersion: number;
  databaseTime: number;
  /** Other processes follow this log too. */
  hasPeers: boolean;
}

/** Twice the largest request, so that a few more on its heels do not empty every gateway's memory. */
const MOST_AT_ONCE = 20_000;

/** The invalidation log, read over connections of its own so that no other query can delay it. */
export class Feed {
  private readonly sql: Sql;
  private readonly name = crypto.randomUUID().slice(0, 8);

  constructor(url: string) {
    this.sql = createCachePool(url, "feed", {
      // Peers are known by this name, so no application_name in the settings replaces it.
      connection: { application_name: `soapcache feed ${this.name}` },
      max: 1,
      connect_timeout: 2,
      query_timeout: 2,
      max_lifetime: null,
    });
  }

  /** NOTIFY is only a hint to read the log now. Polling finds everything without it. */
  async listen(onHint: () => void, onReplaced: (id: string) => void): Promise<void> {
    const onNotice = (payload: string): void => {
      const [id, sender] = payload.split(" ");
      if (!id) onHint();
      else if (sender !== this.name) onReplaced(id);
    };
    await this.sql.listen("soapcache", onNotice, onHint);
  }

  /** Tells other processes that the table has a newer entry. One that misses it keeps its own for the rest of the ttl. */
  async tellReplaced(id: string): Promise<void> {
    await this.sql`select pg_notify('soapcache', ${`${id} ${this.name}`})`;
  }

  /** `seen` are positions that the log must still hold. */
  async since(epoch: number, seen: readonly Position[]): Promise<Changes> {
    const { changes, hasPeers } = only(
      await this.sql<{ changes: Changes | null; hasPeers: boolean }[]>`
        select soapcache_private.log_since(${epoch}::bigint, ${json(seen)}::text::jsonb, ${MOST_AT_ONCE}::int) as changes,
          exists (
            select from pg_stat_activity where datname = current_database()
              and application_name like 'soapcache feed %' and application_name <> current_setting('application_name')
          ) as "hasPeers"`,
    );
    // To a reading that waited for a restore, the log's tables look empty.
    if (!changes) throw new Error("a restore has replaced its tables");
    return { ...changes, hasPeers };
  }

  /** Ends the doubt: if the log did lose its end, or may have, every entry is invalidated. */
  async mend(seen: readonly Position[], now: number): Promise<void> {
    await this.sql`select soapcache_private.mend_log(${json(seen)}::text::jsonb, ${new Date(now)})`;
  }

  close(): Promise<void> {
    return this.sql.end({ timeout: 0 });
  }
}
