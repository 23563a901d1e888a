import type { Fragment } from "postgres";
import type { Sql } from "./database.js";
import type { CallCount } from "./entry.js";

export interface EntrySummary {
  id: string;
  service: string;
  operation: string;
  serviceKey: string;
  messageKey: string;
  variant: string;
  storedAt: number;
  /** Null is never. */
  expiresAt: number | null;
  hits: number;
  bytes: number;
  /** The start of its request's values, under `keepRequest`. */
  asked: string | null;
}

export interface EntryDetail extends EntrySummary {
  text: string;
  request: string | null;
}

export interface EntryFilter {
  service?: string | undefined;
  operation?: string | undefined;
  /** Found anywhere in the message key, the operation or the request, in any letter case. */
  search?: string | undefined;
  /** The place of the last entry of the page before. */
  after?: readonly [service: string, messageKey: string, id: string] | undefined;
  limit: number;
}

export type CallSum = Omit<CallCount, "minute">;

/** What operators look at. */
export class Browser {
  constructor(private readonly sql: Sql) {}

  /** In the order of an index, so that a late page costs no more than the first. */
  async entries({
    service,
    operation,
    search = "",
    after = ["", "", ""],
    limit,
  }: EntryFilter): Promise<EntrySummary[]> {
    return await this.sql<EntrySummary[]>`
      select ${this.summary()} from soapcache_private.entries e join soapcache_private.usage using (id)
      where (service, left(message_key, 200)) >= (${after[0]}::text, left(${after[1]}::text, 200))
        and (service, left(message_key, 200), e.id) > (${after[0]}::text, left(${after[1]}::text, 200), decode(${after[2]}, 'hex'))
        and service = coalesce(${service ?? null}::text, service) and operation = coalesce(${operation ?? null}::text, operation)
        and (strpos(lower(message_key), lower(${search})) > 0 or strpos(lower(operation), lower(${search})) > 0
          or strpos(lower(request), lower(${search})) > 0 or strpos(lower(request), lower(${escapeText(search)})) > 0)
      order by service, left(message_key, 200), e.id limit ${limit}`;
  }

  async entry(id: string): Promise<EntryDetail | undefined> {
    const [row] = await this.sql<(Omit<EntryDetail, "text"> & { body: Buffer; text: string | null })[]>`
      select ${this.summary()}, body, body_text as text, request
      from soapcache_private.entries e join soapcache_private.usage using (id) where id = decode(${id}, 'hex')`;
    if (!row) return undefined;
    const { body, text, ...summary } = row;
    return { ...summary, text: text ?? body.toString("utf8") };
  }

  async callSums(from: number, service: string | undefined): Promise<CallSum[]> {
    return await this.sql<CallSum[]>`
      select service, operation, outcome, detail, sum(calls)::float8 as calls,
             sum(provider_calls)::float8 as "providerCalls", sum(provider_ms) as "providerMs"
      from soapcache_private.calls where ${this.within(from, service)} group by 1, 2, 3, 4 order by 1, 2`;
  }

  /** Steps are numbered from 0 at `from`. */
  async callsByStep(
    from: number,
    stepMs: number,
    service: string | undefined,
  ): Promise<{ step: number; outcome: string; calls: number }[]> {
    return await this.sql<{ step: number; outcome: string; calls: number }[]>`
      select floor((soapcache_private.to_ms(minute) - ${from}::float8 + 1) / ${stepMs}::float8)::int as step, outcome, sum(calls)::float8 as calls
      from soapcache_private.calls where ${this.within(from, service)} group by 1, 2`;
  }

  private within(from: number, service: string | undefined): Fragment {
    return this.sql`minute >= ${new Date(from)} and service = coalesce(${service ?? null}::text, service)`;
  }

  private summary(): Fragment {
    return this.sql`
      encode(e.id, 'hex') as id, service, operation, service_key as "serviceKey", message_key as "messageKey", variant,
      soapcache_private.to_ms(stored_at) as "storedAt", soapcache_private.to_ms(expires_at) as "expiresAt", hits::float8, bytes,
      soapcache_private.values_in(request) as asked`;
  }
}

/** As the text would stand in a stored request. */
function escapeText(text: string): string {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}
