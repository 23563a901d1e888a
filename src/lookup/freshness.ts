import type { Entry } from "../store/entry.js";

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

export interface Terms {
  policy: Policy;
  demand: Demand;
}

export function expiryOf(entry: Entry, { policy }: Terms): number {
  return policy.ttl === undefined ? entry.expiresAt : Math.min(entry.expiresAt, entry.storedAt + policy.ttl);
}

export function isFresh(entry: Entry, terms: Terms, now: number): boolean {
  return now < expiryOf(entry, terms) && isYoungEnough(entry, terms, now);
}

export function mayStandIn(entry: Entry, terms: Terms, now: number): boolean {
  return terms.policy.staleIfError > 0 && isStaleAtMost(terms.policy.staleIfError, entry, terms, now);
}

export function mayServeWhileRevalidating(entry: Entry, terms: Terms, now: number): boolean {
  return isStaleAtMost(terms.policy.staleWhileRevalidate, entry, terms, now);
}

export function callerAcceptsStale(entry: Entry, terms: Terms, now: number): boolean {
  return isStaleAtMost(terms.demand.maxStale ?? 0, entry, terms, now);
}

function isStaleAtMost(limit: number, entry: Entry, terms: Terms, now: number): boolean {
  const accepted = Math.min(limit, terms.demand.maxStale ?? limit);
  return now < entry.staleUntil && now < expiryOf(entry, terms) + accepted && isYoungEnough(entry, terms, now);
}

function isYoungEnough(entry: Entry, { demand }: Terms, now: number): boolean {
  return demand.maxAge === undefined || Math.max(0, now - entry.storedAt) < demand.maxAge;
}
