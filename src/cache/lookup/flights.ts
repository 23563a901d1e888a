import type { Clock } from "../../base/clock.js";
import type { Entry, Key, Value } from "../../storage/database/entry.js";
import type { CallStart, Entries, RecordExtras } from "./entries.js";
import { type Follower, TRUST_MS } from "./follower.js";
import type { Policy } from "./freshness.js";
import type { ProviderHealth } from "./health.js";

interface LiveBase<Result> {
  /** For the caller who made the call. */
  result: Result;
  /** Frees `result` if that caller has gone. */
  discard?(): void;
}

export interface Storable<Result> extends LiveBase<Result>, Pick<RecordExtras, "text" | "content" | "onWrite"> {
  kind: "storable";
  /** The reply itself may have changed how its request is keyed. */
  key: Key;
  policy: Policy;
  value: Value;
  ttl: number;
  /** A time at which the reply expires, if its ttl has not run out before. */
  freshUntil?: number;
  /** A time past which the reply is not to be used even as a stale copy. */
  notAfter?: number;
  /** What the manager needs to repeat the call. */
  repeat?: unknown;
}

export interface Failed<Result> extends LiveBase<Result> {
  kind: "provider-failed";
  cause: string;
  value?: Value | undefined;
  /** The failure came as a reply. Unless that is in `value`, callers who waited make their own call. */
  replied?: boolean;
  /** It says nothing of other keys. */
  ofKeyAlone?: boolean;
}

/** What a live call gave. Where `value` is set, callers who waited for this call may have it too. */
export type Live<Result> =
  Storable<Result> | (LiveBase<Result> & { kind: "unstorable"; value?: Value | undefined }) | Failed<Result>;

export type Invoke<Result> = () => Promise<Live<Result>>;

export interface Landed<Result> {
  live: Live<Result>;
  /** Set if the reply was kept. */
  entry?: Entry | undefined;
}

export interface Flight<Result> {
  landed: Promise<Landed<Result>>;
  start: CallStart;
  startedAt: number;
}

export interface FlightDeps {
  entries: Entries;
  follower: Follower;
  health: ProviderHealth;
  clock: Clock;
}

/** A refresh falls due with this share of the lifetime left, but at least `least` and at most `most` before the end. */
const REFRESH_LEAD = { share: 0.1, least: 2000, most: 300_000 };

/** Live calls: one per key at a time, each keeping its own reply. */
export class Flights {
  private readonly byKey = new Map<string, Flight<unknown>>();

  constructor(private readonly deps: FlightDeps) {}

  get count(): number {
    return this.byKey.size;
  }

  /** The call in flight for this key, unless it may have begun before an invalidation. */
  joinable<Result>(key: Key, watched = true): Flight<Result> | undefined {
    const flight = this.byKey.get(key.id);
    if (!flight || this.deps.entries.invalidatedSince(key, flight.start.mark)) return undefined;
    const safe = (watched && this.deps.follower.trusted) || performance.now() - flight.startedAt < TRUST_MS;
    return safe ? (flight as Flight<Result>) : undefined;
  }

  lead<Result>(key: Key, invoke: Invoke<Result>): Flight<Result> {
    const flight = this.alone(invoke, key);
    this.byKey.set(key.id, flight);
    const leave = (): void => {
      if (this.byKey.get(key.id) === flight) this.byKey.delete(key.id);
    };
    flight.landed.then(leave, leave);
    return flight;
  }

  /** A call that nobody else may join. */
  alone<Result>(invoke: Invoke<Result>, key?: Key): Flight<Result> {
    const { entries, clock, health } = this.deps;
    const start = entries.startCall(clock.now());
    const startedAt = performance.now();
    const landed = invoke().then(async (live): Promise<Landed<Result>> => {
      if (key && live.kind === "provider-failed") health.failed(key, performance.now() - startedAt, !!live.ofKeyAlone);
      else if (key) health.answered(key, live.kind === "storable");
      return { live, entry: live.kind === "storable" ? await this.keep(live, start) : undefined };
    });
    return { landed, start, startedAt };
  }

  private async keep(live: Storable<unknown>, start: CallStart): Promise<Entry | undefined> {
    const { key, value, policy, ttl, text, content, onWrite, notAfter = Number.POSITIVE_INFINITY } = live;
    const storedAt = this.deps.clock.now();
    const expiresAt = Math.min(storedAt + ttl, live.freshUntil ?? notAfter, notAfter);
    const staleUntil = Math.min(expiresAt + Math.max(policy.staleIfError, policy.staleWhileRevalidate), notAfter);
    const entry: Entry = { key, ...value, requestedAt: start.requestedAt, storedAt, expiresAt, staleUntil };

    // Fetched again before a fixed time, a reply would expire at that time all the same.
    const repeats = live.repeat !== undefined && Number.isFinite(expiresAt) && expiresAt !== live.freshUntil;
    const refresh = repeats ? { dueAt: expiresAt - refreshLeadOf(ttl), request: live.repeat } : undefined;
    const extras = { text, content, history: policy.history, refresh, onWrite };
    return (await this.deps.entries.keep(entry, start, extras)) ? entry : undefined;
  }
}

function refreshLeadOf(ttl: number): number {
  return Math.min(Math.max(ttl * REFRESH_LEAD.share, REFRESH_LEAD.least), REFRESH_LEAD.most, ttl / 2);
}
