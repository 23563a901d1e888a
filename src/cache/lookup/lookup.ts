import type { Clock } from "../../base/clock.js";
import { within } from "../../base/timing.js";
import type { Entry, Key, Listed } from "../../storage/database/entry.js";
import { BroaderSearch, type Derivation, TABLE_WAIT_MS } from "./broader.js";
import type { Entries } from "./entries.js";
import type { Flight, Flights, Invoke, Landed, Live } from "./flights.js";
import type { Follower } from "./follower.js";
import {
  callerAcceptsStale,
  type FreshnessRules,
  isFresh,
  mayServeWhileRevalidating,
  mayStandIn,
  type Watch,
} from "./freshness.js";
import { GRACE_MS, type ProviderHealth } from "./health.js";
import type { Usage } from "./usage.js";

export interface Question extends FreshnessRules {
  key: Key;
  watch?: Watch | undefined;
  derivation?: Derivation | undefined;
}

/** Why the cache could not answer. "unsure": this process may have missed invalidations. "unwatched": changes in a source. */
export type MissReason = "absent" | "expired" | "demanded" | "unsure" | "unwatched";

export type Outcome<Result> =
  | { kind: "fresh"; entry: Entry }
  | { kind: "stale"; entry: Entry; cause: string; called: boolean }
  | (Landed<Result> & { kind: "live"; missed: MissReason; merged: boolean })
  | { kind: "not-cached" };

type Rule = (entry: Listed, rules: FreshnessRules, now: number) => boolean;

export interface LookupDeps {
  entries: Entries;
  flights: Flights;
  follower: Follower;
  health: ProviderHealth;
  usage: Usage;
  clock: Clock;
}

/** No caller waits for these calls, so nothing else bounds them. */
const MOST_BACKGROUND_CALLS = 256;

/** The three heads: fresh cache, live call, stale copy. It knows nothing of HTTP or XML. */
export class Lookup {
  private backgroundCalls = 0;

  constructor(private readonly deps: LookupDeps) {}

  /** The first head alone, from memory, with no waiting. */
  freshInMemory(question: Question, now: number): Entry | undefined {
    const entry = this.deps.entries.inMemory(question.key);
    const vouched = entry && (question.watch?.holds(now, entry.requestedAt) ?? true);
    return vouched && isFresh(entry, question, now) ? this.used(entry, now) : undefined;
  }

  async lookUp<Result>(asked: Question, invoke: Invoke<Result>): Promise<Outcome<Result>> {
    const { clock, health, entries, flights } = this.deps;
    const broader = asked.derivation && new BroaderSearch(asked.derivation, entries);
    const vouch = this.voucherFor(asked);
    const derived = (rule: Rule): Promise<Entry | undefined> | undefined =>
      broader?.find(async (source) => rule(source, await vouch(source.requestedAt), clock.now()));
    const near = broader && !entries.inMemory(asked.key) && (await derived(isFresh));
    if (near) return { kind: "fresh", entry: this.used(near, clock.now()) };

    broader?.askTable();
    const found = await this.find(asked);
    const since = found()?.requestedAt ?? clock.now();
    const question = await vouch(since);
    // A slow read of the table may yet bring an entry that is older than what was vouched for.
    const best = (): Entry | undefined => {
      const entry = found();
      return entry && entry.requestedAt < since && asked.watch?.holds(clock.now(), entry.requestedAt) === false
        ? undefined
        : entry;
    };
    const copyThat = (rule: Rule): Entry | Promise<Entry | undefined> | undefined => {
      const own = best();
      return own && rule(own, question, clock.now()) ? own : derived(rule);
    };
    const fresh = await copyThat(isFresh);
    if (fresh) return { kind: "fresh", entry: this.used(fresh, clock.now()) };

    const accepted = question.demand.maxStale && (await copyThat(callerAcceptsStale));
    if (accepted) return this.stale(accepted, "max-stale");
    const interim = question.policy.staleWhileRevalidate && (await copyThat(mayServeWhileRevalidating));
    if (interim && !question.demand.onlyIfCached) this.inBackground(question.key, invoke);
    if (interim) return this.stale(interim, "while-revalidate");
    if (question.demand.onlyIfCached) return { kind: "not-cached" };

    const impatient = health.keepsFailing(question.key) && (await copyThat(mayStandIn));
    if (impatient && this.backgroundCalls >= MOST_BACKGROUND_CALLS) return this.stale(impatient, "provider-failing");

    // Nothing is awaited from here to the flight, or one that lands in between would be made again.
    const entry = best();
    const now = clock.now();
    if (entry && isFresh(entry, question, now)) return { kind: "fresh", entry: this.used(entry, now) };
    const missed = this.missReason(entry, question, now);
    const joined = flights.joinable<Result>(question.key, question.lapsedAt === undefined);
    const flight = joined ?? flights.lead(question.key, invoke);
    if (impatient && !(await within(flight.startedAt + GRACE_MS - performance.now(), flight.landed))) {
      const copy = await copyThat(mayStandIn);
      if (copy && !joined) this.abandon(flight);
      if (copy) return this.stale(copy, "provider-failing");
    }

    let landed = await flight.landed;
    const merged = !!joined && isForAll(landed, question.key);
    if (joined && !merged) landed = await flights.alone(invoke, question.key).landed;

    const copy = landed.live.kind === "provider-failed" && (await copyThat(mayStandIn));
    if (!copy || landed.live.kind !== "provider-failed") return { kind: "live", ...landed, missed, merged };
    if (!merged) landed.live.discard?.();
    return this.stale(copy, landed.live.cause, true);
  }

  /** A live call that is never merged. Its reply is kept if it turns out to be storable. */
  callAlone<Result>(invoke: Invoke<Result>): Promise<Landed<Result>> {
    return this.deps.flights.alone(invoke).landed;
  }

  /** The live head alone. Undefined if a call for the key is in flight already. */
  async refresh<Result>(key: Key, invoke: Invoke<Result>): Promise<Live<Result> | undefined> {
    if (this.deps.flights.joinable(key)) return undefined;
    const { live } = await this.deps.flights.lead(key, invoke).landed;
    live.discard?.();
    return live;
  }

  /** Looks in memory, then in the table. The function returned gives the best entry that still stands when asked. */
  async find(question: Question): Promise<() => Entry | undefined> {
    const { entries, follower, clock } = this.deps;
    const { key } = question;
    const deadline = performance.now() + TABLE_WAIT_MS;
    if (!follower.trusted) await follower.regainTrust();
    const { mark } = entries;
    let found = entries.inMemory(key);
    if (follower.trusted && !(found && isFresh(found, question, clock.now()))) {
      const read = entries.fromTable(key).then((entry) => {
        found = entry ?? found;
      });
      await within(deadline - performance.now(), read);
    }
    // `found` is held as well, because memory may be too small for it.
    return () => entries.inMemory(key) ?? (entries.stands(key, mark) ? found : undefined);
  }

  /** Gives the question as it stands for a reply of some age. A source that has failed is not asked again for this call. */
  private voucherFor(question: Question): (since: number) => Promise<Question> {
    const { watch } = question;
    let lapsedAt: number | undefined;
    return async (since) => {
      if (!watch || watch.holds(this.deps.clock.now(), since)) return question;
      lapsedAt ??= await watch.renew(since);
      return { ...question, lapsedAt };
    };
  }

  private used(entry: Entry, now: number): Entry {
    this.deps.usage.hit(entry.key.id, now);
    return entry;
  }

  private stale(entry: Entry, cause: string, called = false): Outcome<never> {
    return { kind: "stale", entry: this.used(entry, this.deps.clock.now()), cause, called };
  }

  private missReason(entry: Entry | undefined, { policy, lapsedAt }: Question, now: number): MissReason {
    if (lapsedAt !== undefined) return "unwatched";
    if (!entry) return this.deps.follower.trusted ? "absent" : "unsure";
    return isFresh(entry, { policy, demand: {} }, now) ? "demanded" : "expired";
  }

  private inBackground<Result>(key: Key, invoke: Invoke<Result>): void {
    const { flights } = this.deps;
    if (!flights.joinable(key) && this.backgroundCalls < MOST_BACKGROUND_CALLS) this.abandon(flights.lead(key, invoke));
  }

  /** Lets a call run on for the cache's sake after its caller was answered. */
  private abandon(flight: Flight<unknown>): void {
    this.backgroundCalls++;
    flight.landed
      .then(({ live }) => live.discard?.())
      .catch(() => undefined)
      .finally(() => this.backgroundCalls--);
  }
}

/** Whether callers who waited for somebody else's call may take its result. */
function isForAll({ live }: Landed<unknown>, key: Key): boolean {
  if (live.kind === "storable") return live.key.id === key.id;
  return live.kind === "provider-failed" || live.value !== undefined;
}
