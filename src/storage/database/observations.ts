import { json, only, type Sql } from "./database.js";

// The stored form of observed calls. Numbers and bits are only ever added.

/** How much is kept: for each operation, and for all together. docs/advice.md states these. */
export const BOUNDS = {
  calls: 100_000,
  bytes: 64 * 2 ** 20,
  pathsLength: 256 * 2 ** 10,
  allBytes: 256 * 2 ** 20,
  operations: 1000,
  ageMs: 7 * 86_400_000,
};
export type Bounds = typeof BOUNDS;

export const OUTCOME = { result: 0, refusal: 1, failure: 2 } as const;

/** What a value's form said of it, which its digest cannot. */
export const TRAIT = {
  /** A date with a time of day. */
  time: 1,
  /** The time of the call itself. */
  now: 2,
  /** A number with a fraction. */
  amount: 4,
  secret: 8,
  /** Each of a reply's values here is one of the request's, a word such as OK, or like "Order 7 was saved". */
  acknowledges: 16,
  /** The config already calls it per-call or volatile. */
  declared: 32,
  /** The message has several values at this path. */
  repeated: 64,
  /** A whole number that may be a count. */
  serial: 128,
} as const;

/** All of one message's values at one path. */
export interface Field {
  /** The path's number. */
  path: number;
  /** Keyed, and never 0. */
  digest: number;
  traits: number;
}

export interface Observation {
  at: number;
  /** How long the provider took. */
  ms: number;
  /** The share of all calls that were kept along with this one. */
  share: number;
  outcome: number;
  /** Packed. */
  fields: Buffer;
}

export interface ObservedOperation {
  id: number;
  service: string;
  operation: string;
  upstream: string | null;
  paths: Record<string, string>;
}

export interface ObservedBatch extends ObservedOperation {
  calls: (Observation & { rank: number })[];
}

const FIELD_BYTES = 9;
const PAGE = 2000;

export function packFields(fields: readonly Field[]): Buffer {
  const packed = Buffer.allocUnsafe(fields.length * FIELD_BYTES);
  for (const [index, { path, digest, traits }] of fields.entries()) {
    const at = index * FIELD_BYTES;
    packed.writeUInt32LE(path, at);
    packed.writeUInt32LE(digest, at + 4);
    packed[at + 8] = traits;
  }
  return packed;
}

export function eachField(packed: Buffer, visit: (path: number, digest: number, traits: number) => void): void {
  for (let at = 0; at < packed.length; at += FIELD_BYTES) {
    visit(packed.readUInt32LE(at), packed.readUInt32LE(at + 4), packed[at + 8] as number);
  }
}

export class ObservationTable {
  constructor(
    private readonly sql: Sql,
    private readonly bounds: Bounds = BOUNDS,
  ) {}

  /** Gives the share of the operation's calls that are kept from now on. */
  async add(batch: ObservedBatch): Promise<number> {
    const calls = batch.calls.map((call) => ({ ...call, fields: call.fields.toString("base64") }));
    const rows = await this.sql<{ share: number }[]>`
      select soapcache_private.observe(${json({ ...batch, calls })}::text::jsonb, ${json(this.bounds)}::text::jsonb) as share`;
    return only(rows).share;
  }

  /** Removes the observations and the checks that are too old. */
  async prune(now: number): Promise<void> {
    await this.sql`select soapcache_private.prune_samples(${new Date(now)}, ${json(this.bounds)}::text::jsonb)`;
  }

  /** Drops all that was seen of these providers. */
  async forget(upstreams: readonly string[]): Promise<void> {
    await this.sql`
      with gone as (
        delete from soapcache_private.observed_operations
        where upstream in (select jsonb_array_elements_text(${json(upstreams)}::text::jsonb)) returning id)
      delete from soapcache_private.observations where operation in (select id from gone)`;
  }

  /** Without their paths. */
  async operations(): Promise<(Omit<ObservedOperation, "paths"> & { calls: number })[]> {
    return await this.sql`
      select id::float8, service, operation, upstream, calls from soapcache_private.observed_operations
      where calls > 0 order by service, calls / share desc, operation`;
  }

  /** An operation's calls in the order of time, and the paths of their fields, as they stood at one moment. */
  async read(
    id: number,
    now: number,
    onPage: (calls: number) => void,
  ): Promise<{ calls: Observation[]; paths: ObservedOperation["paths"] }> {
    return await this.sql.begin("isolation level repeatable read read only", async (sql) => {
      const [row] = await sql`select paths from soapcache_private.observed_operations where id = ${id}::bigint`;
      const calls: Observation[] = [];
      const pages = sql<Observation[]>`
        select at, ms, share, outcome, fields from soapcache_private.observations
        where operation = ${id}::bigint and at >= ${now - this.bounds.ageMs}::float8 order by at`.cursor(PAGE);
      for await (const page of pages) {
        calls.push(...page);
        onPage(page.length);
      }
      return { calls, paths: row?.paths ?? {} };
    });
  }
}
