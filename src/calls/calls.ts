import type { Clock } from "../base/clock.js";
import { type Log, Outage } from "../base/log.js";
import type { Cache } from "../cache/lookup/cache.js";
import type { MissReason } from "../cache/lookup/copies.js";
import type { Live } from "../cache/lookup/flights.js";
import { expiryOf } from "../cache/lookup/freshness.js";
import type { Outcome } from "../cache/lookup/lookup.js";
import type { Tally } from "../cache/lookup/usage.js";
import { headerValue } from "../formats/http/headers.js";
import { guessVersion } from "../formats/soap/fault.js";
import type { Entry } from "../storage/database/entry.js";
import { ProviderFailure } from "../upstream/connections.js";
import { Counters } from "./counting/counters.js";
import { type Exchange, LiveCall } from "./live/live-call.js";
import { repeatOf } from "./live/repeat.js";
import { asWrite } from "./live/writes.js";
import { type Cached, type Plan, planCall } from "./planning/plan.js";
import { PlanMemo } from "./planning/plan-memo.js";
import { type Answer, fromFault, fromProvider, fromStored, refused, type Verdict } from "./replies/answer.js";
import type { StoredReply } from "./replies/stored-reply.js";
import { type CallRequest, Refusal } from "./request.js";
import type { Service } from "./service.js";

export interface CallDeps {
  cache: Cache;
  memoBytes: number;
  clock: Clock;
  log: Log;
}

/** The time of a caller's provider call, until it is known under which outcome to count it. */
interface Bill {
  ms?: number;
  settled?: boolean;
}

const FORWARDED: Record<MissReason, string> = {
  absent: "miss",
  expired: "stale",
  demanded: "request",
  unsure: "miss",
  unwatched: "stale",
};
const DOUBTS: Partial<Record<MissReason, string>> = { unsure: "cache-unsure", unwatched: "source-unchecked" };

/** A SOAP call from start to end: plan it, look it up, and say what happened. */
export class Calls {
  readonly counters: Counters;
  readonly memo: PlanMemo;
  private readonly outages = new Map<string, Outage>();

  constructor(private readonly deps: CallDeps) {
    this.counters = new Counters(deps.cache.usage);
    this.memo = new PlanMemo(deps.memoBytes);
  }

  /** Not a promise if the request was seen before and its entry is fresh in memory. */
  call(service: Service, request: CallRequest): Answer | Promise<Answer> {
    const preparing = this.memo.prepare(request);
    if (preparing) return preparing.then(() => this.call(service, request));
    const started = performance.now();
    const plan = this.memo.get(service, request);
    if (plan?.cached) {
      const now = this.deps.clock.now();
      const entry = this.deps.cache.lookup.freshInMemory(plan.cached, now);
      if (entry) {
        const verdict: Verdict = {
          outcome: "fresh",
          detail: "",
          parameters: `hit${ttlParameter(entry, plan.cached, now)}`,
        };
        this.counters.count(plan, verdict, true, performance.now() - started);
        return fromStored(entry as StoredReply, plan, verdict, now - entry.storedAt);
      }
    }
    return this.callInFull(service, request, plan);
  }

  /** Fetches a new reply for a stored request, if its operation is still to be refreshed. */
  async refresh(service: Service, stored: unknown): Promise<void> {
    const request = await repeatOf(service, stored);
    const plan = await planCall(service, request);
    if (!plan.cached?.rule.settings.refresh) return;
    const live = await this.deps.cache.lookup.refresh(plan.cached.key, () =>
      this.live(plan, request, { settled: true }),
    );
    if (live && live.kind !== "storable") throw new Error(live.result.reason ?? "the request was refused");
  }

  private async callInFull(service: Service, request: CallRequest, known: Plan | undefined): Promise<Answer> {
    const started = performance.now();
    let plan = known;
    const bill: Bill = {};
    let answer: Answer;
    try {
      plan ??= await planCall(service, request);
      if (!known) this.memo.set(request, plan);
      answer = plan.cached
        ? await this.throughCache(plan, plan.cached, request, bill)
        : await this.bypass(plan, request, bill);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      const version = guessVersion(headerValue(request.headers, "content-type"), request.body);
      plan ??= { service, version, rulesVersion: -1, demand: {} };
      answer = fromFault(error.fault, plan, refused(error.detail));
    }
    const succeeded = answer.status < 300 && answer.verdict.detail !== "fault";
    charge(this.counters.count(plan, answer.verdict, succeeded, performance.now() - started), bill.ms);
    bill.settled = true;
    const { outcome, detail } = answer.verdict;
    this.deps.log.debug(
      { service: service.name, operation: plan.operation?.name, outcome, detail, status: answer.status },
      "call",
    );
    return answer;
  }

  private async bypass(plan: Plan, request: CallRequest, bill: Bill): Promise<Answer> {
    if (plan.demand.onlyIfCached) throw notCached();
    const { live, entry } = await this.deps.cache.lookup.callAlone(() => this.live(plan, request, bill));
    // A first reply with a ResponseCache header is kept, though its call could not know that.
    if (entry) return relay(live, plan, { outcome: "live", detail: "", parameters: "fwd=miss; stored" });
    const detail = live.kind === "storable" ? "invalidated" : live.result.ruled ? live.result.reason : plan.bypass;
    return relay(live, plan, { outcome: "bypass", detail: detail ?? "", parameters: "fwd=bypass" });
  }

  private async throughCache(plan: Plan, cached: Cached, request: CallRequest, bill: Bill): Promise<Answer> {
    const outcome = await this.deps.cache.lookup.lookUp(cached, () => this.live(plan, request, bill));
    if (outcome.kind === "not-cached") throw notCached();
    if (outcome.kind === "live") return await fromLive(outcome, plan);

    const derived = "derived" in outcome.entry;
    if (derived && outcome.kind === "fresh" && Math.random() < cached.rule.settings.verifyDerived) {
      const live = await this.verify(plan, outcome.entry, () => this.live(plan, request, bill));
      if (live) return relay(live, plan, { outcome: "live", detail: "verifying", parameters: "fwd=miss" });
    }

    const now = this.deps.clock.now();
    const source = outcome.kind === "stale" && outcome.called ? "fwd=stale" : "hit";
    const parameters = source + ttlParameter(outcome.entry, cached, now);
    const verdict: Verdict = {
      outcome: outcome.kind,
      detail: [derived ? "derived" : [], outcome.kind === "stale" ? `stale-${outcome.cause}` : []].flat().join("-"),
      parameters,
    };
    return await fromStored(outcome.entry as StoredReply, plan, verdict, now - outcome.entry.storedAt);
  }

  /** Asks the provider what has been derived, and switches the rule off if it says otherwise. Undefined if it fails. */
  private async verify(
    plan: Plan,
    derived: Entry,
    invoke: () => Promise<Live<Exchange>>,
  ): Promise<Live<Exchange> | undefined> {
    const { lookup, entries } = this.deps.cache;
    const { mark } = entries;
    const { live } = await lookup.callAlone(invoke);
    const search = plan.cached?.derivation;
    if (live.kind === "provider-failed" || !search || !plan.operation) return void live.discard?.();
    const differs =
      live.kind === "storable"
        ? !(await search.agree(derived as StoredReply, live.value as StoredReply))
        : live.result.reason === "fault" && !isAboutCaller(live);
    if (differs && entries.stands(derived.key, mark)) plan.service.disprove(plan.operation, search.rule);
    return live;
  }

  private live(plan: Plan, request: CallRequest, bill: Bill): Promise<Live<Exchange>> {
    const { cache, clock, log } = this.deps;
    const { name } = plan.service;
    const call = new LiveCall(plan, request, {
      invalidations: cache.invalidations,
      clock,
      onProviderCall: (ms, failure) => {
        if (bill.settled) charge(this.counters.background(plan), ms);
        else bill.ms = ms;
        this.counters.providerCalled(name, ms, failure);
        const outage = this.outages.get(name) ?? new Outage(log.child({ service: name }), "the provider");
        this.outages.set(name, outage);
        // A fault is an answer, and may be about one request alone.
        if (failure && failure !== "provider-fault") outage.failed(failure);
        else outage.recovered();
      },
    });
    return plan.writes ? asWrite(plan, cache.invalidations, () => call.run()) : call.run();
  }
}

function fromLive(
  { live, entry, missed, merged }: Outcome<Exchange> & { kind: "live" },
  plan: Plan,
): Answer | Promise<Answer> {
  const detail = entry ? (DOUBTS[missed] ?? "") : live.kind === "storable" ? "invalidated" : (live.result.reason ?? "");
  const parameters = `fwd=${FORWARDED[missed]}${merged ? "; collapsed" : entry ? "; stored" : ""}`;
  const verdict: Verdict = { outcome: merged ? "merged" : "live", detail, parameters };
  if (!merged) return relay(live, plan, verdict);
  if (live.value) return fromStored(live.value as StoredReply, plan, verdict);
  if (live.result.reply instanceof Error) return relay(live, plan, verdict);
  const text = `the provider of "${plan.service.name}" failed with HTTP ${live.result.reply.status}`;
  return fromFault({ side: "server", text }, plan, verdict);
}

/** The provider's own reply, or the gateway's fault where there is none. */
function relay({ result: { reply } }: Live<Exchange>, plan: Plan, verdict: Verdict): Answer {
  if (reply instanceof Refusal) return fromFault(reply.fault, plan, refused(reply.detail));
  if (!(reply instanceof ProviderFailure)) return fromProvider(reply, verdict);
  const text = `the provider of "${plan.service.name}" failed: ${reply.message}`;
  return fromFault({ side: "server", text }, plan, verdict);
}

/** A status such as 401 or 429 says nothing of the query. SOAP 1.2 sends its Sender faults with 400. */
function isAboutCaller({ result: { reply } }: Live<Exchange>): boolean {
  return !(reply instanceof Error) && reply.status > 400 && reply.status < 500;
}

/** RFC 9211, section 2.4. Negative for a stale copy. */
function ttlParameter(entry: Entry, cached: Cached, now: number): string {
  const left = expiryOf(entry, cached) - now;
  return Number.isFinite(left) ? `; ttl=${Math.floor(left / 1000)}` : "";
}

/** RFC 9111, section 5.2.1.7. */
function notCached(): Refusal {
  return new Refusal("only-if-cached", {
    side: "server",
    status: 504,
    text: "nothing is cached, and the caller sent only-if-cached",
  });
}

function charge(tally: Tally, ms: number | undefined): void {
  if (ms === undefined) return;
  tally.providerCalls++;
  tally.providerMs += ms;
}
