import { json, only, type Sql } from "./database.js";

export interface SourceVersion {
  id: string;
  version: string;
  checkedAt: number;
}

/** The versions of watched tables and columns, shared by all gateways. */
export class VersionTable {
  constructor(private readonly sql: Sql) {}

  /** With the epoch that a gateway must have reached before it relies on them. */
  async find(ids: readonly string[]): Promise<{ epoch: number; versions: SourceVersion[] }> {
    return only(
      await this.sql<{ epoch: number; versions: SourceVersion[] }[]>`
        select epoch::float8, (
          select coalesce(jsonb_agg(jsonb_build_object(
            'id', id, 'version', version, 'checkedAt', round(soapcache_private.to_ms(checked_at)))), '[]')
          from soapcache_private.source_versions
          where id = any(array(select jsonb_array_elements_text(${json(ids)}::text::jsonb)))
        ) as versions from soapcache_private.state`,
    );
  }

  /** Invalidates the labels of each version that differs from the stored one, and gives the epoch after that. */
  async record(versions: readonly (SourceVersion & { labels: string[] })[], at: number): Promise<number> {
    const rows = await this.sql<{ epoch: number }[]>`
      select soapcache_private.record_versions(${json(versions)}::text::jsonb, ${at})::float8 as epoch`;
    return only(rows).epoch;
  }
}
