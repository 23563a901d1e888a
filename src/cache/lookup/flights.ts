import type { Clock } from "../../base/clock.js";
import type { Entry, Key, Value } from "../../storage/database/entry.js";
import { Audience, MOST_BACKGROUND_CALLS } from "./audience.js";
import type { CallStart, Entries, RecordExtras } from "./entries.js";
import { type Follower, TRUST_MS } from "./follower.js";
import type { Policy } from "./freshness.js";
import type { ProviderHealth } from "./health.js";
import type { Turn, Turns } from "./turns.js";

interface LiveBase<Result> {
  /** For the caller who made the call. */
  result: Result;
  /** The provider's part of the time, where the call may also have waited to go out. */
  tookMs?: number;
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
  /** Unless it is in `value`, callers who waited make their own call. */
  forCallerAlone?: boolean;
  /** The call was kept back or broken off here, so it says nothing of the provider. */
  byGateway?: boolean;
  /** It says nothing of other keys. */
  ofKeyAlone?: boolean;
}

/** What a live call gave. Where `value` is set, callers who waited for this call may have it too. */
export type Live<Result> =
  Storable<Result> | (LiveBase<Result> & { kind: "unstorable"; value?: Value | undefined }) | Failed<Result>;

export type Invoke<Result> = (audience: Audience) => Promise<Live<Result>>;

export interface Landed<Result> {
  live: Live<Result>;
  /** Set if the reply was kept. */
  entry?: Entry | undefined;
}

/** Another process made the call while this one waited for its turn. */
export interface Found {
  found: Entry;
}

/** What a flight knows of its first caller. */
export interface Occasion {
  hasCopy?: () => Promise<boolean>;
  /** Set if processes take turns. */
  turn?: Turn | undefined;
}

export interface Flight<Result, End = Landed<Result> | Found> {
  landed: Promise<End>;
  audience: Audience;
  start: CallStart;
  startedAt: number;
}

export interface FlightDeps {
  entries: Entries;
  follower: Follower;
  health: ProviderHealth;
  turns: Turns;
  clock: Clock;
}

/** A refresh falls due with this share of the lifetime left, but at least `least` and at most `most` before the end. */
const REFRESH_LEAD = { share: 0.1, least: 2000, most: 300_000 };

/** Live calls: one per key at a time, each keeping its own reply. */
export class Flights {
  /**
   * A busy Map leaves copies of its table behind, which V8 frees only in a full collection, and with them all that they
   * point to. So a flight has a seat, which it clears.
   */
  private readonly byKey = new Map<string, { flight: Flight<unknown> | undefined }>();
  private readonly background = new Set<Audience>();

  constructor(private readonly deps: FlightDeps) {}

  get count(): number {
    return this.byKey.size;
  }

  get hasRoomInBackground(): boolean {
    return this.background.size < MOST_BACKGROUND_CALLS;
  }

  /** The call in flight for this key, unless it may have begun before an invalidation. */
  joinable<Result>(key: Key, watched = true): Flight<Result> | undefined {
    const flight = this.byKey.get(key.id)?.flight;
    if (!flight || this.deps.entries.invalidatedSince(key, flight.start.mark)) return undefined;
    const safe = (watched && this.deps.follower.trusted) || performance.now() - flight.startedAt < TRUST_MS;
    return safe ? (flight as Flight<Result>) : undefined;
  }

  lead<Result>(key: Key, invoke: Invoke<Result>, { hasCopy, turn }: Occasion = {}): Flight<Result> {
    const flight = this.begin(hasCopy, async (audience, start): Promise<Landed<Result> | Found> => {
      if (!turn) return await this.call(invoke, audience, start, key);
      const { turns } = this.deps;
      try {
        const found = await turns.take(key, turn);
        return found ? { found } : await this.call(invoke, audience, start, key, turns.onWrite);
      } finally {
        void turns.end(key);
      }
    });
    const seat: { flight: Flight<unknown> | undefined } = { flight };
    this.byKey.set(key.id, seat);
    const leave = (): void => {
      if (this.byKey.get(key.id) === seat) this.byKey.delete(key.id);
      seat.flight = undefined;
    };
    flight.landed.then(leave, leave);
    return flight;
  }

  /** A call that nobody else may join. */
  alone<Result>(invoke: Invoke<Result>, key?: Key, hasCopy?: Occasion["hasCopy"]): Flight<Result, Landed<Result>> {
    return this.begin(hasCopy, (audience, start) => this.call(invoke, audience, start, key));
  }

  private begin<End>(
    hasCopy: Occasion["hasCopy"] = async () => false,
    fly: (audience: Audience, start: CallStart) => Promise<End>,
  ): Flight<never, End> {
    const start = this.deps.entries.startCall(this.deps.clock.now());
    const audience = new Audience(this.background, hasCopy);
    const landed = fly(audience, start);
    const end = (): void => audience.end();
    landed.then(end, end);
    return { landed, audience, start, startedAt: performance.now() };
  }

  private async call<Result>(
    invoke: Invoke<Result>,
    audience: Audience,
    start: CallStart,
    key?: Key,
    onWrite?: RecordExtras["onWrite"],
  ): Promise<Landed<Result>> {
    const startedAt = performance.now();
    const live = await invoke(audience);
    if (key) this.noteHealth(key, live, live.tookMs ?? performance.now() - startedAt);
    return { live, entry: live.kind === "storable" ? await this.keep({ onWrite, ...live }, start) : undefined };
  }

  private noteHealth(key: Key, live: Live<unknown>, afterMs: number): void {
    const { health } = this.deps;
    if (live.kind !== "provider-failed") health.answered(key, afterMs, live.kind === "storable");
    else if (!live.byGateway) health.failed(key, afterMs, !!live.ofKeyAlone);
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
