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

  async pruneLogs(now: Date, callsBefore: Date, batch: number): Promise<number> {
    const rows = await this.sql<Removed>`
      select soapcache_private.prune_logs(${now}, ${callsBefore}, ${batch})::int as removed`;
    return only(rows).removed;
  }

  async claimRefreshes(service: string, now: Date, most: number): Promise<unknown[]> {
    const rows = await this.sql`select soapcache_private.claim_refreshes(${service}, ${now}, ${most}) as request`;
    return rows.map((row) => row.request);
  }
}
