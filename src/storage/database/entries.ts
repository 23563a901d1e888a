import { giveWay } from "../../base/timing.js";
import { json, type Sql } from "./database.js";
import {
  BROADEST_LISTED,
  type Entry,
  type EntryRecord,
  type InvalidationRecord,
  type Key,
  type Listed,
  type Listing,
  MOST_LISTED,
  NEAREST_LISTED,
  type Position,
  type UsageReport,
} from "./entry.js";
import { InvalidationLog } from "./log.js";

/** What the reading process knows, that the table does not. */
export interface Reader {
  /** Nothing is read from a database whose log lacks these. */
  readonly seen: readonly Position[];
  /** How far its clock is ahead of the database's. */
  readonly clockAhead: number;
}

interface Row extends Omit<Entry, "key" | "expiresAt" | "staleUntil"> {
  expiresAt: number | null;
  staleUntil: number | null;
  clockAhead: number | null;
}

const KEY = `jsonb_strip_nulls(jsonb_build_object(
  'id', encode(id, 'hex'), 'service', service, 'operation', operation, 'serviceKey', service_key,
  'messageKey', message_key, 'variant', variant, 'reach', reach, 'reads', reads)) as key`;
const VALUE = `meta, soapcache_private.to_ms(requested_at) as "requestedAt", soapcache_private.to_ms(stored_at) as "storedAt",
  soapcache_private.to_ms(expires_at) as "expiresAt", soapcache_private.to_ms(stale_until) as "staleUntil",
  clock_ahead_ms as "clockAhead"`;
// The case keeps a miss from paying for the check.
const FIND = `select body, ${VALUE} from soapcache_private.entries
  where id = $1 and case when body is not null then soapcache_private.log_holds($2::text::jsonb) end`;

/** The current table, and the writes that keep it and the history. */
export class EntryTable {
  constructor(
    private readonly sql: Sql,
    private readonly reader: Reader = { seen: [], clockAhead: 0 },
  ) {}

  async find(key: Key): Promise<Entry | undefined> {
    const parameters = [Buffer.from(key.id, "hex"), json(this.reader.seen)];
    const [row] = await this.sql.unsafe<Row[]>(FIND, parameters, { prepare: true });
    return row && toEntry(key, row, this.reader);
  }

  /** The ids of the most used entries, best first, up to a total size. */
  async hottest(maxBytes: number, maxEntries: number): Promise<string[]> {
    const rows = await this.sql<{ id: string }[]>`
      select encode(id, 'hex') as id from (
        select id, sum(bytes) over (order by hits desc, last_used_at desc, id) as total
        from (select * from soapcache_private.usage order by hits desc, last_used_at desc limit ${maxEntries}) top
      ) running where total <= ${maxBytes} order by total`;
    return rows.map((row) => row.id);
  }

  async findByIds(ids: readonly string[]): Promise<Entry[]> {
    const rows = await this.sql<(Row & { key: Key })[]>`
      select body, ${this.sql.unsafe(VALUE)}, ${this.sql.unsafe(KEY)}
      from soapcache_private.entries
      where id = any(array(select decode(jsonb_array_elements_text(${json(ids)}::text::jsonb), 'hex')))
        and (select soapcache_private.log_holds(${json(this.reader.seen)}::text::jsonb))`;
    return rows.map((row) => toEntry(row.key, row, this.reader));
  }

  /** The entries listed under these probes, without their bodies. */
  async listed(probes: readonly Listing[]): Promise<Listed[]> {
    const rows = await this.sql<(Row & { key: Key })[]>`
      select ${this.sql.unsafe(VALUE)}, ${this.sql.unsafe(KEY)} from soapcache_private.entries where id = any(array(
        select l.id from soapcache_private.listings_in(${json({ listings: probes })}::text::jsonb) probe, lateral (
          (select id from soapcache_private.listings where bucket = probe.bucket and bound >= probe.bound
           order by bound limit ${NEAREST_LISTED})
          union all
          (select id from soapcache_private.listings where bucket = probe.bucket and bound >= probe.bound
           order by bound desc limit ${BROADEST_LISTED})
        ) l limit ${MOST_LISTED}))`;
    return rows.map((row) => toEntry(row.key, row, this.reader));
  }

  /** One transaction. An older reply never overwrites a newer one, and one that was invalidated is not stored. */
  async store(records: readonly EntryRecord[]): Promise<void> {
    await this.sql`select soapcache_private.store(${json(records)}::text::jsonb)`;
  }

  /** The same for one reply, without putting its body into JSON. */
  async storeOne(record: Omit<EntryRecord, "body">, body: Buffer): Promise<void> {
    // The driver would send a bytea as hex, which is half as long again, after two copies.
    await giveWay(body);
    const text = body.toString("base64");
    await giveWay(body);
    await this.sql`select soapcache_private.store(${json([record])}::text::jsonb, decode(${text}::text, 'base64'))`;
  }

  /** As InvalidationLog.append, for those who do not follow the log. */
  async invalidate(records: readonly InvalidationRecord[]): Promise<void> {
    await new InvalidationLog(this.sql).append(records);
  }

  async countUsage(report: UsageReport): Promise<void> {
    await this.sql`select soapcache_private.count_usage(${json(report)}::text::jsonb)`;
  }

  async setAside(record: unknown, error: string): Promise<void> {
    await this.sql`insert into soapcache_private.set_aside (error, record) values (${error}, ${json(record)})`;
  }
}

/** Times from a clock that was ahead of the reader's are moved back, or the entry would outlive its ttl. */
function toEntry(key: Key, row: Row, reader: Reader): Entry {
  const lead = leadOf(row.clockAhead ?? 0, reader.clockAhead);
  return {
    key,
    body: row.body,
    meta: row.meta,
    requestedAt: row.requestedAt - lead,
    storedAt: row.storedAt - lead,
    expiresAt: (row.expiresAt ?? Number.POSITIVE_INFINITY) - lead,
    staleUntil: (row.staleUntil ?? Number.POSITIVE_INFINITY) - lead,
  };
}

/** The same rule as lead_of() in sql/010_storing.sql. */
function leadOf(aheadMs: number, otherMs: number): number {
  return aheadMs - otherMs > 500 ? aheadMs - otherMs : 0;
}
