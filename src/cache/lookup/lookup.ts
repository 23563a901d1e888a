import { within } from "../../base/timing.js";
import type { Entry, Key, Value } from "../../storage/database/entry.js";
import type { Caller } from "./audience.js";
import { Copies, type CopiesDeps, type MissReason } from "./copies.js";
import type { Flight, Flights, Found, Invoke, Landed, Live, Occasion } from "./flights.js";
import {
  callerAcceptsStale,
  isFresh,
  isFreshAndVouchedFor,
  mayServeWhileRevalidating,
  mayStandIn,
} from "./freshness.js";
import { GRACE_MS, isSlow, type ProviderHealth, type Streak } from "./health.js";
import { isAccepted, type Question } from "./question.js";
import type { Usage } from "./usage.js";

export type StaleCause = "max-stale" | "while-revalidate" | "provider-failing";

export type Outcome<Result> =
  | { kind: "fresh"; entry: Entry }
  /** `called`: the caller waited for a live call, and `cause` is that call's. */
  | { kind: "stale"; entry: Entry; cause: string; called: boolean }
  | (Landed<Result> & { kind: "live"; missed: MissReason; merged: boolean })
  | { kind: "not-cached" }
  | { kind: "provider-down" };

export interface LookupDeps extends CopiesDeps {
  flights: Flights;
  health: ProviderHealth;
  usage: Usage;
}

/** The three heads: fresh cache, live call, stale copy. It knows nothing of HTTP or XML. */
export class Lookup {
  constructor(private readonly deps: LookupDeps) {}

  async lookUp<Result>(question: Question, invoke: Invoke<Result>): Promise<Outcome<Result>> {
    const copies = new Copies(question, this.deps);
    const fresh = await copies.findFresh();
    if (fresh) return this.fresh(fresh);

    const outcome =
      (await this.withoutWaiting(question, copies, invoke)) ??
      (await this.whileDown(question, copies, invoke)) ??
      (await this.live(question, copies, invoke));
    if (outcome.kind !== "live" || outcome.live.kind !== "provider-failed") return outcome;

    const copy = await copies.find(mayStandIn);
    if (!copy) return outcome;
    if (!outcome.merged) outcome.live.discard?.();
    return { kind: "stale", entry: this.used(copy), cause: outcome.live.cause, called: !outcome.live.byGateway };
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
  callAlone<Result>(invoke: Invoke<Result>, caller?: Caller, hasCopy = false): Promise<Landed<Result>> {
    const flight = this.deps.flights.alone(invoke, undefined, async () => hasCopy);
    flight.audience.join(caller);
    return flight.landed;
  }

  /** The live head alone. Undefined if a call for the key is in flight already. */
  async refresh<Result>(key: Key, invoke: Invoke<Result>): Promise<Live<Result> | undefined> {
    if (this.deps.flights.joinable(key)) return undefined;
    const landed = await this.deps.flights.lead(key, invoke).landed;
    discard(landed);
    return "live" in landed ? landed.live : undefined;
  }

  /** The outcome where the caller or the policy prefers an expired copy, or none, to waiting for the provider. */
  private async withoutWaiting<Result>(
    question: Question,
    copies: Copies,
    invoke: Invoke<Result>,
  ): Promise<Outcome<never> | undefined> {
    const { key, demand, policy } = question;
    const accepted = demand.maxStale ? await copies.find(callerAcceptsStale) : undefined;
    if (accepted) return this.stale(accepted, "max-stale");

    // Once the provider has answered otherwise, callers get that answer.
    const revalidates = policy.staleWhileRevalidate > 0 && !this.deps.health.wasRefused(key);
    const interim = revalidates ? await copies.find(mayServeWhileRevalidating) : undefined;
    if (interim) {
      if (!demand.onlyIfCached) this.inBackground(question, invoke);
      return this.stale(interim, "while-revalidate");
    }
    return demand.onlyIfCached ? { kind: "not-cached" } : undefined;
  }

  /** While the provider is plainly down, all callers go by one trial call. Undefined once it is not. */
  private async whileDown<Result>(
    question: Question,
    copies: Copies,
    invoke: Invoke<Result>,
  ): Promise<Outcome<Result> | undefined> {
    const { flights, health } = this.deps;
    const { key } = question;
    const outage = question.failsFast ? health.outageOf(key) : undefined;
    if (!outage) return undefined;
    const atHand = isSlow(outage.lastMs) && !!(await copies.find(mayStandIn));
    const patiently = <T>(call: Promise<T>, isOwn: boolean): Promise<T | undefined> => {
      const patience = atHand ? GRACE_MS : health.patienceWith(key, outage, isOwn);
      return patience ? within(patience, call) : call;
    };

    const underWay = flights.joinable(key)?.landed.catch(() => undefined) ?? outage.trial;
    const hasEnded =
      !underWay ||
      (!atHand &&
        (await patiently(
          underWay.then(() => true),
          false,
        )));
    // Calls have been failing at once, so one that takes its time may well be working.
    const mayBeBack = !hasEnded && !isSlow(outage.lastMs);
    if (mayBeBack || !health.outageOf(key)) return undefined;
    // Another tenant's failed trial says little of a kind of call that has not been tried.
    const makesTrial = !outage.trial && (!underWay || (!atHand && !outage.variants.has(key.variant)));
    if (makesTrial) {
      const missed = copies.whyMissed();
      const trial = this.leadTrial(outage, question, copies, invoke);
      const leave = trial.audience.join(question.caller);
      const landed = await patiently(trial.landed, true);
      if (landed)
        return "found" in landed ? this.fresh(landed.found) : { kind: "live", ...landed, missed, merged: false };
      abandon(trial, leave);
    }
    const copy = await copies.find(mayStandIn);
    return copy ? this.stale(copy, "provider-failing") : { kind: "provider-down" };
  }

  private leadTrial<Result>(
    outage: Streak,
    question: Question,
    copies: Copies | undefined,
    invoke: Invoke<Result>,
  ): Flight<Result> {
    const flight = this.deps.flights.lead(question.key, invoke, this.occasionOf(question, copies));
    const end = (): void => {
      outage.trial = undefined;
    };
    outage.trial = flight.landed.then(end, end);
    return flight;
  }

  /** Joins or leads the key's live call. With a copy at hand, a provider that keeps failing gets little time. */
  private async live<Result>(question: Question, copies: Copies, invoke: Invoke<Result>): Promise<Outcome<Result>> {
    const { flights, health } = this.deps;
    const { key, caller } = question;
    const atHand = health.keepsFailing(key) ? await copies.find(mayStandIn) : undefined;
    if (atHand && !flights.hasRoomInBackground) return this.stale(atHand, "provider-failing");

    // Nothing is awaited from here to the flight, or one that lands in between would be made again.
    const landedMeanwhile = copies.ownThat(isFresh);
    if (landedMeanwhile) return this.fresh(landedMeanwhile);
    const missed = copies.whyMissed();
    const occasion = this.occasionOf(question, copies);
    const joined = flights.joinable<Result>(key, copies.watched);
    const flight = joined ?? flights.lead(key, invoke, occasion);
    const leave = flight.audience.join(caller);

    if (atHand && !(await landsWithinGrace(flight))) {
      const copy = await copies.find(mayStandIn);
      if (copy) {
        if (joined) leave();
        else abandon(flight, leave);
        return this.stale(copy, "provider-failing");
      }
    }

    const landed = await flight.landed;
    if ("found" in landed) {
      const found = joined ? await this.freshInTable(question) : landed.found;
      if (found) return this.fresh(found);
    } else if (!joined || mayTake(landed, question)) return { kind: "live", ...landed, missed, merged: !!joined };

    const own = flights.alone(invoke, key, occasion.hasCopy);
    own.audience.join(caller);
    return { kind: "live", ...(await own.landed), missed, merged: false };
  }

  private occasionOf(question: Question, copies?: Copies): Occasion {
    const { turnMs } = question;
    return {
      hasCopy: async () => !copies || !!(await copies.find(mayStandIn)),
      turn:
        turnMs === undefined
          ? undefined
          : { waitMs: turnMs, inTurnOnce: question.failsFast, stored: () => this.freshInTable(question) },
    };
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

  /** For a caller who has been given a copy. */
  private inBackground<Result>(question: Question, invoke: Invoke<Result>): void {
    const { flights, health } = this.deps;
    const { key } = question;
    const outage = question.failsFast ? health.outageOf(key) : undefined;
    if (flights.joinable(key) || !flights.hasRoomInBackground || outage?.trial) return;
    abandon(
      outage
        ? this.leadTrial(outage, question, undefined, invoke)
        : flights.lead(key, invoke, this.occasionOf(question)),
    );
  }
}

/** Lets a call run on for the cache's sake after its first caller was answered. */
function abandon(flight: Flight<unknown>, leave?: () => void): void {
  leave?.();
  flight.landed.then(discard).catch(() => undefined);
}

function discard(landed: Landed<unknown> | Found): void {
  if ("live" in landed) landed.live.discard?.();
}

async function landsWithinGrace({ startedAt, landed }: Flight<unknown>): Promise<boolean> {
  return (await within(startedAt + GRACE_MS - performance.now(), landed)) !== undefined;
}

/** Whether a caller who waited for somebody else's call may take what it brought. */
function mayTake({ live }: Landed<unknown>, question: Question): boolean {
  if (live.kind === "storable" && live.key.id !== question.key.id) return false;
  if (live.value) return isAccepted(live.value, question);
  return live.kind === "provider-failed" && !live.forCallerAlone;
}
