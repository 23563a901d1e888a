import type { Listed } from "../../storage/database/entry.js";

/** Durations are in milliseconds. */
export interface Policy {
  /** The configured lifetime. It also shortens entries stored under a longer one. */
  ttl?: number | undefined;
  staleIfError: number;
  staleWhileRevalidate: number;
  history: number;
}

/** What one caller asks of the cache (RFC 9111, section 5.2.1). */
export interface Demand {
  maxAge?: number;
  maxStale?: number;
  onlyIfCached?: boolean;
}

/** Vouches for the data behind an entry: while it holds, any change that counts has become an invalidation. */
export interface Watch {
  /** For a reply that was asked for at `since`. It costs no I/O. */
  holds(now: number, since: number): boolean;
  /** Asks the source. If that fails, it gives the time at which the watch ceased to hold. */
  renew(since: number): Promise<number | undefined>;
}

export interface FreshnessRules {
  policy: Policy;
  demand: Demand;
  /** Set if a watch could not be renewed: entries have been stale since then. */
  lapsedAt?: number | undefined;
}

export function expiryOf(entry: Listed, { policy, lapsedAt }: FreshnessRules): number {
  const expiry = policy.ttl === undefined ? entry.expiresAt : Math.min(entry.expiresAt, entry.storedAt + policy.ttl);
  return lapsedAt === undefined ? expiry : Math.min(expiry, Math.max(lapsedAt, entry.storedAt));
}

export function isFresh(entry: Listed, rules: FreshnessRules, now: number): boolean {
  return rules.lapsedAt === undefined && now < expiryOf(entry, rules) && isYoungEnough(entry, rules, now);
}

/** Fresh, and its source has vouched for it already, so that nothing need be asked. */
export function isFreshAndVouchedFor(
  entry: Listed,
  rules: FreshnessRules & { watch?: Watch | undefined },
  now: number,
): boolean {
  return (rules.watch?.holds(now, entry.requestedAt) ?? true) && isFresh(entry, rules, now);
}

export function mayStandIn(entry: Listed, rules: FreshnessRules, now: number): boolean {
  return isStaleAtMost(rules.policy.staleIfError, entry, rules, now);
}

export function mayServeWhileRevalidating(entry: Listed, rules: FreshnessRules, now: number): boolean {
  return isStaleAtMost(rules.policy.staleWhileRevalidate, entry, rules, now);
}

export function callerAcceptsStale(entry: Listed, rules: FreshnessRules, now: number): boolean {
  return isStaleAtMost(rules.demand.maxStale ?? 0, entry, rules, now);
}

function isStaleAtMost(limit: number, entry: Listed, rules: FreshnessRules, now: number): boolean {
  const accepted = Math.min(limit, rules.demand.maxStale ?? limit);
  return (
    accepted > 0 &&
    now < entry.staleUntil &&
    now < expiryOf(entry, rules) + accepted &&
    isYoungEnough(entry, rules, now)
  );
}

function isYoungEnough(entry: Listed, { demand }: FreshnessRules, now: number): boolean {
  return demand.maxAge === undefined || ageOf(entry, now) < demand.maxAge;
}

/** With the age that the reply had already when it came (RFC 9111, section 4.2.3). A ttl counts from when it came. */
export function ageOf({ storedAt, meta }: Listed, now: number): number {
  return Math.max(0, now - storedAt) + ((meta as { priorAgeMs?: number } | undefined)?.priorAgeMs ?? 0);
}
