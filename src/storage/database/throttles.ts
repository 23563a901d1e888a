import { json, only, type Sql } from "./database.js";

export interface CallLimits {
  concurrent?: number | undefined;
  perSecond?: number | undefined;
  perDay?: number | undefined;
}

/** By tenant, a time in milliseconds. */
export type HoldOffTimes = Record<string, number>;

/** What one process uses of a service's throttle, and what it asks for. */
export interface Report {
  service: string;
  process: string;
  now: number;
  /** How long it is to be taken for alive if it says nothing more. */
  aliveMs: number;
  active: number;
  /** For each recent call, how much longer it counts towards `perSecond`. */
  recentMs: number[];
  dayEnds: number;
  dayCalls: number;
  holdOffs: HoldOffTimes;

  limits: CallLimits;
  wanted: number;
  /** How long each call that is granted counts, until a later report knows better. */
  countsMs: number;
  /** How long its oldest caller has waited. Absent if the calls wanted are background work. */
  waitedMs?: number | undefined;
}

export interface Grant {
  granted: number;
  /** The limit that leaves the least room, and how much that is now. */
  limit: keyof CallLimits;
  room: number;
  /** When the oldest recent call stops counting. */
  secondEndsMs: number | null;
  othersDayCalls: number;
  /** Those that share the throttle, this one included. */
  processes: number;
  holdOffs: HoldOffTimes[];
}

export class ThrottleTable {
  constructor(private readonly sql: Sql) {}

  async take(report: Report): Promise<Grant> {
    const rows = await this.sql<{ answer: Grant }[]>`
      select soapcache_private.take_permits(${json(report)}::text::jsonb) as answer`;
    return only(rows).answer;
  }
}
