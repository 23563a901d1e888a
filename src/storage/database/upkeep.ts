import { only, type Sql } from "./database.js";

export interface EvictionTarget {
  maxEntries: number;
  maxBytes: number;
  /** 0 ranks by recency alone, 1 by frequency alone. */
  frequencyWeight: number;
}

export interface Totals {
  entries: number;
  bytes: number;
  setAside: number;
}

type Removed = { removed: number }[];

/** The Cache Manager's settings and periodic work. Each removal takes one batch and gives its size. */
export class UpkeepTable {
  constructor(private readonly sql: Sql) {}

  async settings(): Promise<Record<string, string>> {
    const rows = await this.sql`select name, value from soapcache_private.manager_settings`;
    return Object.fromEntries(rows.map(({ name, value }) => [name, value]));
  }

  async set(name: string, value: string | undefined): Promise<void> {
    if (value === undefined) await this.sql`delete from soapcache_private.manager_settings where name = ${name}`;
    else {
      await this.sql`
        insert into soapcache_private.manager_settings values (${name}, ${value})
        on conflict (name) do update set value = excluded.value`;
    }
  }

  async totals(): Promise<Totals> {
    return only(
      await this.sql<Totals[]>`
        select entry_count::float8 as entries, entry_bytes::float8 as bytes,
               (select count(*)::int from soapcache_private.set_aside) as "setAside"
        from soapcache_private.state`,
    );
  }

  /** Why a record was set aside, if one was lately. */
  async recentRefusal(): Promise<string | undefined> {
    const [row] = await this.sql<{ error: string }[]>`
      select error from soapcache_private.set_aside where at > now() - interval '90 seconds' order by id desc limit 1`;
    return row && `a record was set aside: ${row.error}`;
  }

  /** Whether a gateway has ever started on this database. */
  async hasGateways(): Promise<boolean> {
    return (await this.sql`select from soapcache_private.configured_rules limit 1`).length > 0;
  }

  /** True for one caller in each period, among all managers. */
  async claim(chore: string, everyMs: number): Promise<boolean> {
    const rows = await this.sql<{ claimed: boolean }[]>`
      select soapcache_private.claim_chore(${chore}, ${everyMs}::float8 * interval '1 millisecond') as claimed`;
    return only(rows).claimed;
  }

  /** The number of the last invalidation, and of the last whose entries have all been removed. */
  async epochs(): Promise<{ logged: number; removed: number }> {
    return only(
      await this.sql<{ logged: number; removed: number }[]>`
        select epoch::float8 as logged, removed_epoch::float8 as removed from soapcache_private.state`,
    );
  }

  /** `epochs` tells whether more is left. */
  async removeInvalidated(batch: number): Promise<void> {
    await this.sql`select soapcache_private.remove_invalidated(${batch})`;
  }

  async removeExpired(now: Date, batch: number): Promise<number> {
    return only(await this.sql<Removed>`select soapcache_private.remove_expired(${now}, ${batch})::int as removed`)
      .removed;
  }

  async removeIdle(now: Date, unusedSince: Date, batch: number): Promise<number> {
    const rows = await this.sql<Removed>`
      select soapcache_private.remove_idle(${now}, ${unusedSince}, ${batch})::int as removed`;
    return only(rows).removed;
  }

  async evict(now: Date, target: EvictionTarget, batch: number): Promise<number> {
    const rows = await this.sql<Removed>`
      select soapcache_private.evict(
        ${now}, ${target.maxEntries}, ${target.maxBytes}, ${target.frequencyWeight}, ${batch})::int as removed`;
    return only(rows).removed;
  }

  async pruneHistory(endedBefore: Date, batch: number): Promise<number> {
    const rows = await this
      .sql<Removed>`select soapcache_private.prune_history(${endedBefore}, ${batch})::int as removed`;
    return only(rows).removed;
  }

  async pruneLogs(neededSince: Date, callsBefore: Date, batch: number): Promise<number> {
    const rows = await this.sql<Removed>`
      select soapcache_private.prune_logs(${neededSince}, ${callsBefore}, ${batch})::int as removed`;
    return only(rows).removed;
  }

  async claimRefreshes(service: string, now: Date, most: number): Promise<unknown[]> {
    const rows = await this.sql`select soapcache_private.claim_refreshes(${service}, ${now}, ${most}) as request`;
    return rows.map((row) => row.request);
  }
}
