import { createPool, only, type Sql } from "./database.js";
import type { Invalidation } from "./entry.js";

export interface Changes {
  /** The number of the last invalidation. */
  epoch: number;
  /** Null if the log cannot tell what came since: it was pruned, restored from a backup, or is too long. */
  invalidations: Invalidation[] | null;
  rulesVersion: number;
  /** Other processes follow this log too. */
  hasPeers: boolean;
}

const MOST_AT_ONCE = 10_000;

/** The invalidation log, read over connections of its own so that no other query can delay it. */
export class Feed {
  private readonly sql: Sql;

  constructor(url: string) {
    this.sql = createPool(url, `feed ${crypto.randomUUID().slice(0, 8)}`, {
      max: 1,
      connect_timeout: 2,
      query_timeout: 2,
      max_lifetime: null,
    });
  }

  /** NOTIFY is only a hint to read the log now. Polling finds everything without it. */
  async listen(onHint: () => void): Promise<void> {
    await this.sql.listen("soapcache", onHint, onHint);
  }

  async since(epoch: number): Promise<Changes> {
    return only(
      await this.sql<Changes[]>`
        select epoch::float8, rules_version::float8 as "rulesVersion",
          case when ${epoch}::bigint between greatest(pruned_epoch, epoch - ${MOST_AT_ONCE}::int) and epoch then (
            select coalesce(jsonb_agg(jsonb_strip_nulls(jsonb_build_object(
              'service', service, 'operation', operation, 'serviceKey', service_key, 'messageKey', message_key,
              'labels', labels))), '[]')
            from soapcache_private.invalidations i where i.epoch > ${epoch}::bigint
          ) end as invalidations,
          exists (
            select from pg_stat_activity where datname = current_database()
              and application_name like 'soapcache feed %' and application_name <> current_setting('application_name')
          ) as "hasPeers"
        from soapcache_private.state`,
    );
  }

  close(): Promise<void> {
    return this.sql.end({ timeout: 0 });
  }
}
