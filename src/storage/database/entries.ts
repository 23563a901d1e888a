import { isUtf8 } from "node:buffer";
import { joined } from "../../base/bytes.js";
import { giveWay, within } from "../../base/timing.js";
import { endOfTurn } from "../../base/turns.js";
import { json, type Sql, utf8Text } from "./database.js";
import {
  BROADEST_LISTED,
  type Entry,
  type EntryRecord,
  forJson,
  hasBytes,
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
/** A longer body is read on its own, so that it holds up no other key. */
const LONGEST_SHARED_READ = 64 * 1024;
const MOST_KEYS_PER_READ = 100;
/** While one read is under way, the next gathers keys for this long at most. */
const GATHER_MS = 3;
// The case keeps a miss from paying for the check.
const FIND = `select n::int, case when $3::bool or length(body) <= ${LONGEST_SHARED_READ} then body end as body, ${VALUE}
  from string_to_table($1, ' ') with ordinality asked (hex, n), lateral (
    select * from soapcache_private.entries
    where id = decode(hex, 'hex') and case when body is not null then soapcache_private.log_holds($2::text::jsonb) end
    offset 0) e`;
const STORE_TEXT = "select soapcache_private.store($1::text::jsonb, convert_to($2::text, 'UTF8'))";
const STORE_BASE64 = "select soapcache_private.store($1::text::jsonb, decode($2::text, 'base64'))";

interface SharedRead {
  asked: string[];
  isSent: boolean;
  rows: Promise<FoundRow[]>;
}

/** `n` is the key's place among those asked for, from 1. */
type FoundRow = Omit<Row, "body"> & { n: number; body: Buffer | null };

/** The current table, and the writes that keep it and the history. */
export class EntryTable {
  /** The latest read, until it is answered. */
  private read: SharedRead | undefined;

  constructor(
    private readonly sql: Sql,
    private readonly reader: Reader = { seen: [], clockAhead: 0 },
  ) {}

  /** Keys that are asked for at about one time share a query. */
  async find(key: Key): Promise<Entry | undefined> {
    const { asked, rows } = this.openRead();
    const n = asked.push(key.id);
    let row = (await rows).find((one) => one.n === n);
    if (row && !row.body) [row] = await this.select([key.id], { anyLength: true });
    return row && toEntry(key, row as Row, this.reader);
  }

  private openRead(): SharedRead {
    const last = this.read;
    if (last && !last.isSent && last.asked.length < MOST_KEYS_PER_READ) return last;
    const send = async (): Promise<FoundRow[]> => {
      if (last?.isSent) await within(GATHER_MS, last.rows).catch(() => undefined);
      await endOfTurn();
      read.isSent = true;
      try {
        return await this.select(read.asked, { anyLength: read.asked.length === 1 });
      } finally {
        if (this.read === read) this.read = undefined;
      }
    };
    const read: SharedRead = { asked: [], isSent: false, rows: send() };
    this.read = read;
    return read;
  }

  private async select(ids: readonly string[], { anyLength }: { anyLength: boolean }): Promise<FoundRow[]> {
    const parameters = [ids.join(" "), json(this.reader.seen), anyLength];
    return await this.sql.unsafe<FoundRow[]>(FIND, parameters, { prepare: true });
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
    const bodies: Buffer[] = [];
    let size = 0;
    const heads = records.map((record) => {
      if (!hasBytes(record)) return record;
      const { body, ...head } = record;
      bodies.push(body);
      size += body.length;
      return { bodyStart: size - body.length, bodyLength: body.length, ...head };
    });
    await giveWay({ length: size });
    const bytes = bodies.length > 0 ? joined(bodies) : undefined;
    // The driver sends only text, and would make hex of a bytea. Most bodies are text as they are.
    const isText = !!bytes && isUtf8(bytes) && !bytes.includes(0);
    const parameters = [json(heads), isText ? utf8Text(this.sql, bytes) : (bytes?.toString("base64") ?? null)];
    await giveWay({ length: size });
    await this.sql.unsafe(isText ? STORE_TEXT : STORE_BASE64, parameters, { prepare: true });
  }

  /** As InvalidationLog.append, for those who do not follow the log. */
  async invalidate(records: readonly InvalidationRecord[]): Promise<void> {
    await new InvalidationLog(this.sql).append(records);
  }

  async countUsage(report: UsageReport): Promise<void> {
    await this.sql`select soapcache_private.count_usage(${json(report)}::text::jsonb)`;
  }

  async setAside(record: unknown, error: string): Promise<void> {
    await this.sql`insert into soapcache_private.set_aside (error, record) values (${error}, ${json(forJson(record))})`;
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
