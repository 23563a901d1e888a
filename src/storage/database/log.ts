import type { TransactionSql } from "postgres";
import { within } from "../../base/timing.js";
import { createCachePool, json, only, type Sql } from "./database.js";
import type { InvalidationRecord, Position } from "./entry.js";

export interface Appended {
  position: Position;
  /** How many stored entries stood until now. It may take a while yet. */
  covered?: Promise<number>;
}

/** A count that takes longer has its snapshot by then, so the append can go ahead of it. */
const COUNT_LEAD_MS = 200;

/** Connections for appends alone, so that an invalidation never queues behind another query. */
export function createLogPool(url: string): Sql {
  return createCachePool(url, "log", { max: 2, connect_timeout: 2, query_timeout: 5 });
}

/** The writing end of the invalidation log. */
export class InvalidationLog {
  constructor(private readonly sql: Sql | TransactionSql) {}

  /** Durable once it resolves. From then on no reader sees an entry that the records cover. */
  async append(
    records: readonly InvalidationRecord[],
    { countOn }: { countOn?: Sql | undefined } = {},
  ): Promise<Appended> {
    const requests = json(records);
    const covered = countOn && countCovered(countOn, requests);
    if (covered) await within(COUNT_LEAD_MS, covered).catch(() => undefined);
    const { position } = only(
      await this.sql<Appended[]>`select soapcache_private.append(${requests}::text::jsonb) as position`,
    );
    return covered ? { position, covered } : { position };
  }

  /** For a database that is known to have been set back. Every entry is invalidated, and no number is used again. */
  async declareRewound(because: string, at: number, pastEpoch: number): Promise<void> {
    await this.sql`select soapcache_private.declare_rewound(${because}, ${new Date(at)}, ${pastEpoch}::bigint)`;
  }
}

async function countCovered(sql: Sql, requests: string): Promise<number> {
  const rows = await sql<{ covered: number }[]>`
    select soapcache_private.count_covered(${requests}::text::jsonb)::float8 as covered`;
  return only(rows).covered;
}
