import { json, type Sql } from "./database.js";

/** One operation's hits that were checked against the provider since the last report. */
export interface CheckReport {
  service: string;
  operation: string;
  checked: number;
  outdated: number;
  example?: Example | undefined;
}

export interface Example {
  serviceKey: string;
  messageKey: string;
  at: number;
  /** How old the entry was. */
  ageMs: number;
  diff: string;
  /** The last invalidation that was known before the check. A later one may have erased the key. */
  epoch: number;
}

export interface VerifiedHits extends Omit<CheckReport, "example"> {
  example: Pick<Example, "messageKey" | "at" | "ageMs" | "diff"> | null;
}

export class CheckTable {
  constructor(private readonly sql: Sql) {}

  async count(reports: readonly CheckReport[], now: number): Promise<void> {
    await this.sql`select soapcache_private.count_checks(${json(reports)}::text::jsonb, ${new Date(now)})`;
  }

  /** Of all gateways, in the last day. */
  async verifiedHits(): Promise<VerifiedHits[]> {
    return await this.sql`
      select service, operation, checked::float8, outdated::float8,
        case when example_at is not null then jsonb_build_object(
          'messageKey', example_message_key, 'at', soapcache_private.to_ms(example_at),
          'ageMs', 1000 * extract(epoch from example_age), 'diff', example_diff) end as example
      from soapcache.verified_hits order by service, operation`;
  }
}
