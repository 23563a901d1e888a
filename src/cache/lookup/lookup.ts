import { within } from "../../base/timing.js";
import type { Entry, Key, Value } from "../../storage/database/entry.js";
import { Copies, type CopiesDeps, type MissReason } from "./copies.js";
import type { Flight, Flights, Invoke, Landed, Live } from "./flights.js";
import {
  callerAcceptsStale,
  isFresh,
  isFreshAndVouchedFor,
  mayServeWhileRevalidating,
  mayStandIn,
} from "./freshness.js";
import { GRACE_MS, type ProviderHealth } from "./health.js";
import { isAccepted, type Question } from "./question.js";
import type { Usage } from "./usage.js";

export type StaleCause = "max-stale" | "while-revalidate" | "provider-failing";

export type Outcome<Result> =
  | { kind: "fresh"; entry: Entry }
  /** `called`: the caller waited for a live call, and `cause` is that call's. */
  | { kind: "stale"; entry: Entry; cause: string; called: boolean }
  | (Landed<Result> & { kind: "live"; missed: MissReason; merged: boolean })
  | { kind: "not-cached" };

export interface LookupDeps extends CopiesDeps {
  flights: Flights;
  health: ProviderHealth;
  usage: Usage;
}

/** No caller waits for these calls, so nothing else bounds them. */
const MOST_BACKGROUND_CALLS = 256;

/** The three heads: fresh cache, live call, stale copy. It knows nothing of HTTP or XML. */
export class Lookup {
  private backgroundCalls = 0;

  constructor(private readonly deps: LookupDeps) {}

  async lookUp<Result>(question: Question, invoke: Invoke<Result>): Promise<Outcome<Result>> {
    const copies = new Copies(question, this.deps);
    const fresh = await copies.findFresh();
    if (fresh) return this.fresh(fresh);

    const outcome =
      (await this.withoutWaiting(question, copies, invoke)) ?? (await this.live(question, copies, invoke));
    if (outcome.kind !== "live" || outcome.live.kind !== "provider-failed") return outcome;

    const copy = await copies.find(mayStandIn);
    if (!copy) return outcome;
    if (!outcome.merged) outcome.live.discard?.();
    return { kind: "stale", entry: this.used(copy), cause: outcome.live.cause, called: true };
  }

  /** The first head alone, from memory, with no waiting. */
  freshInMemory(question: Question, now: number, accepts: (value: Value) => boolean): Entry | undefined {
    const entry = this.deps.entries.inMemory(question.key);
    if (!entry || !isFreshAndVouchedFor(entry, question, now) || !accepts(entry)) return undefined;
    return this.used(entry, now);
  }

  /** The same, from the table too. */
  freshInTable(question: Question): Promise<Entry | undefined> {
    return new Copies(question, this.deps).findOwnFresh();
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

  /** The outcome where the caller or the policy prefers an expired copy, or none, to waiting for the provider. */
  private async withoutWaiting<Result>(
    { key, demand, policy }: Question,
    copies: Copies,
    invoke: Invoke<Result>,
  ): Promise<Outcome<never> | undefined> {
    const accepted = demand.maxStale ? await copies.find(callerAcceptsStale) : undefined;
    if (accepted) return this.stale(accepted, "max-stale");

    // Once the provider has answered otherwise, callers get that answer.
    const revalidates = policy.staleWhileRevalidate > 0 && !this.deps.health.wasRefused(key);
    const interim = revalidates ? await copies.find(mayServeWhileRevalidating) : undefined;
    if (interim) {
      if (!demand.onlyIfCached) this.inBackground(key, invoke);
      return this.stale(interim, "while-revalidate");
    }
    return demand.onlyIfCached ? { kind: "not-cached" } : undefined;
  }

  /** Joins or leads the key's live call. With a copy at hand, a provider that keeps failing gets little time. */
  private async live<Result>(question: Question, copies: Copies, invoke: Invoke<Result>): Promise<Outcome<Result>> {
    const { flights, health } = this.deps;
    const { key } = question;
    const atHand = health.keepsFailing(key) ? await copies.find(mayStandIn) : undefined;
    if (atHand && this.backgroundCalls >= MOST_BACKGROUND_CALLS) return this.stale(atHand, "provider-failing");

    // Nothing is awaited from here to the flight, or one that lands in between would be made again.
    const landedMeanwhile = copies.ownThat(isFresh);
    if (landedMeanwhile) return this.fresh(landedMeanwhile);
    const missed = copies.whyMissed();
    const joined = flights.joinable<Result>(key, copies.watched);
    const flight = joined ?? flights.lead(key, invoke);

    if (atHand && !(await landsWithinGrace(flight))) {
      const copy = await copies.find(mayStandIn);
      if (copy && !joined) this.abandon(flight);
      if (copy) return this.stale(copy, "provider-failing");
    }

    const landed = await flight.landed;
    if (!joined || mayTake(landed, question)) return { kind: "live", ...landed, missed, merged: !!joined };
    return { kind: "live", ...(await flights.alone(invoke, key).landed), missed, merged: false };
  }

  private fresh(entry: Entry): Outcome<never> {
    return { kind: "fresh", entry: this.used(entry) };
  }

  private stale(entry: Entry, cause: StaleCause): Outcome<never> {
    return { kind: "stale", entry: this.used(entry), cause, called: false };
  }

  private used(entry: Entry, now = this.deps.clock.now()): Entry {
    this.deps.usage.hit(entry.key.id, now);
    return entry;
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

async function landsWithinGrace({ startedAt, landed }: Flight<unknown>): Promise<boolean> {
  return (await within(startedAt + GRACE_MS - performance.now(), landed)) !== undefined;
}

/** Whether a caller who waited for somebody else's call may take what it brought. */
function mayTake({ live }: Landed<unknown>, question: Question): boolean {
  if (live.kind === "storable" && live.key.id !== question.key.id) return false;
  if (live.value) return isAccepted(live.value, question);
  return live.kind === "provider-failed" && !live.replied;
}
