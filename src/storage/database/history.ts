import type { Sql } from "./database.js";

export interface Version {
  /** The entry's id: one message key may have several, by operation and variant. */
  id: string;
  operation: string;
  serviceKey: string;
  variant: string;
  validFrom: Date;
  validTo: Date | null;
  endReason: string | null;
  /** Names the version among those of its entry. A Date would lose the microseconds. */
  stamp: string;
  /** Equal for versions that differ only in when they held. */
  content: string;
  bytes: number;
}

export class HistoryTable {
  constructor(private readonly sql: Sql) {}

  /** Oldest first. */
  async versions(service: string, messageKey: string, id?: string): Promise<Version[]> {
    return await this.sql<Version[]>`
      select encode(id, 'hex') as id, operation, service_key as "serviceKey", variant, valid_from as "validFrom",
             valid_to as "validTo", end_reason as "endReason", content, length(body) as bytes,
             (extract(epoch from valid_from) * 1000000)::bigint::text as stamp
      from soapcache_private.history
      where message_key = ${messageKey} and service = ${service}
        and id = coalesce(decode(${id ?? null}, 'hex'), id)
      order by valid_from`;
  }

  async text({ id, stamp }: Pick<Version, "id" | "stamp">): Promise<string | undefined> {
    const [row] = await this.sql<{ body: Buffer; text: string | null }[]>`
      select body, body_text as text from soapcache_private.history
      where id = decode(${id}, 'hex') and (extract(epoch from valid_from) * 1000000)::bigint::text = ${stamp}`;
    return row && (row.text ?? row.body.toString("utf8"));
  }
}
