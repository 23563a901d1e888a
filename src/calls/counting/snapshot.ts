import type { Cache } from "../../cache/lookup/cache.js";
import type { Tally } from "../../cache/lookup/usage.js";
import type { SourceStatus, Sources } from "../../cache/sources/sources.js";
import type { OutboxStatus } from "../../storage/queue/outbox.js";
import type { GuardStatus } from "../../upstream/guard/guards.js";
import type { Calls } from "../calls.js";
import type { ObserverStatus } from "../observing/observer.js";
import type { CheckCount } from "../verifying/tally.js";
import type { AccessLog } from "./access-log.js";
import type { ProviderState } from "./counters.js";
import type { Latency } from "./latency.js";

/** One process's counts and state, as plain data that can be sent to another. */
export interface Snapshot {
  tallies: Tally[];
  latencies: Latency[];
  checks: CheckCount[];
  observing: ObserverStatus;
  providers: [service: string, state: ProviderState][];
  guards: [service: string, status: GuardStatus][];
  /** The services whose providers it takes to be down. */
  down: string[];
  sources: SourceStatus[];
  memory: { entries: number; bytes: number; inFlightBytes: number; residentBytes: number };
  buffer: OutboxStatus;
  accessLinesDropped: number;
  /** How far its clock is ahead of the database's. */
  clockAheadMs: number;
  /** It may have missed invalidations, so it does not answer from memory. */
  unsure: boolean;
  /** Why it holds invalidations that other gateways cannot know of yet. */
  logFailure: string | undefined;
  /** The process has ended or does not answer, so only the counts still hold. */
  outdated?: boolean;
}

export function snapshotOf(
  cache: Cache,
  { counters, memo, deps, observer, verifier }: Calls,
  sources: Sources,
  accessLog: AccessLog,
): Snapshot {
  return {
    tallies: [...cache.usage.totals()],
    latencies: counters.latencies.all(),
    checks: verifier.tally.totals(),
    observing: observer.status,
    providers: [...counters.providers],
    guards: deps.guards.status(),
    down: cache.health.servicesDown(),
    sources: sources.status(),
    memory: {
      entries: cache.memory.count,
      bytes: cache.memory.bytes + memo.bytes,
      inFlightBytes: deps.inFlight.bytes,
      residentBytes: process.memoryUsage.rss(),
    },
    buffer: cache.outbox.status(),
    accessLinesDropped: accessLog.dropped,
    clockAheadMs: cache.follower.clockAhead,
    unsure: !cache.follower.trusted,
    logFailure: cache.invalidations.failure,
  };
}
