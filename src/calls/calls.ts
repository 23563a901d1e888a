import type { Clock } from "../base/clock.js";
import { type InFlight, roomSoon } from "../base/in-flight.js";
import type { Log } from "../base/log.js";
import type { Cache } from "../cache/lookup/cache.js";
import type { Invoke } from "../cache/lookup/flights.js";
import { ageOf } from "../cache/lookup/freshness.js";
import { contentCodings } from "../formats/http/compression.js";
import type { CheckTable } from "../storage/database/checks.js";
import type { Value } from "../storage/database/entry.js";
import type { ObservationTable } from "../storage/database/observations.js";
import type { Guards } from "../upstream/guard/guards.js";
import { Counters } from "./counting/counters.js";
import { ProviderTime } from "./counting/provider-time.js";
import { overloaded } from "./live/admission.js";
import { DesertedCalls } from "./live/deserted.js";
import { callLive } from "./live/live-call.js";
import { Observer } from "./observing/observer.js";
import { type Cached, type Plan, planOf } from "./planning/plan.js";
import { PlanMemo, type Recalled } from "./planning/plan-memo.js";
import { draftPlan, emptyPlan, planCall } from "./planning/planner.js";
import { preparePrint } from "./planning/prints.js";
import { repeatOf } from "./planning/repeat.js";
import { type Answer, fromStored } from "./replies/answer.js";
import { fits } from "./replies/gate.js";
import type { Exchange } from "./replies/judge.js";
import { freshVerdict, fromBypass, fromCopy, fromLive, fromRefusal, relay } from "./replies/outcome.js";
import type { StoredReply } from "./replies/stored-reply.js";
import { type CallRequest, notSentRefusal, Refusal } from "./request.js";
import type { Service } from "./service.js";
import { Verifier } from "./verifying/verifier.js";

export interface CallDeps {
  cache: Cache;
  guards: Guards;
  inFlight: InFlight;
  memoBytes: number;
  observations: ObservationTable;
  checks: CheckTable;
  clock: Clock;
  log: Log;
}

/** The most that deflate can do. */
const BEST_COMPRESSION = 1032;

/** A SOAP call from start to end: plan it, look it up or call the provider, answer, and count. */
export class Calls {
  readonly counters: Counters;
  readonly memo: PlanMemo;
  readonly observer: Observer;
  readonly verifier: Verifier;
  private readonly deserted: DesertedCalls;

  constructor(readonly deps: CallDeps) {
    this.counters = new Counters(deps.cache.usage, deps.log);
    this.deserted = new DesertedCalls(deps.inFlight);
    this.memo = new PlanMemo(deps.memoBytes);
    this.observer = new Observer({ ...deps, table: deps.observations });
    this.verifier = new Verifier({
      ...deps,
      table: deps.checks,
      inBackground: (plan, request) => this.liveCall(plan, request, new ProviderTime(true)),
      labelOf: (plan) => this.counters.labelOf(plan),
    });
  }

  /** Hands the database what has been observed and checked. */
  async stop(): Promise<void> {
    await Promise.all([this.observer.stop(), this.verifier.stop()]);
  }

  /** Not a promise if the request was seen before and its entry is fresh in memory. */
  call(service: Service, request: CallRequest): Answer | Promise<Answer> {
    const preparing = preparePrint(request);
    if (preparing) return preparing.then(() => this.call(service, request));
    const started = performance.now();
    const recalled = this.memo.recall(service, request);
    const hit = recalled && !(recalled instanceof Promise) ? this.fromMemory(recalled, request, started) : undefined;
    return hit ?? this.callInFull(service, request, recalled, started);
  }

  /** Fetches a new reply for a stored request, if its operation is still to be refreshed. */
  async refresh(service: Service, stored: unknown): Promise<void> {
    const request = await repeatOf(service, stored);
    const plan = await planCall(service, request);
    if (!plan.cached?.rule.settings.refresh) return;
    const invoke = this.liveCall(plan, request, new ProviderTime(true));
    const live = await this.deps.cache.lookup.refresh(plan.cached.key, invoke);
    if (live && live.kind !== "storable") throw new Error(live.result.reason ?? "the request was refused");
  }

  private fromMemory(plan: Plan, request: CallRequest, started: number): Answer | Promise<Answer> | undefined {
    if (!plan.cached) return undefined;
    const now = this.deps.clock.now();
    const entry = this.deps.cache.lookup.freshInMemory(plan.cached, now, (value) => fits(value, plan, request));
    if (!entry) return undefined;
    const verdict = freshVerdict(entry, plan.cached, now);
    this.counters.count(plan, verdict, true, performance.now() - started);
    request.access?.handled(plan);
    const own = forCaller(plan, request);
    this.verifier.sample(own, request, entry);
    return fromStored(entry as StoredReply, own, verdict, ageOf(entry, now));
  }

  private async callInFull(
    service: Service,
    request: CallRequest,
    recalled: Recalled,
    started: number,
  ): Promise<Answer> {
    const providerTime = new ProviderTime();
    let plan: Plan | undefined;
    let answer: Answer;
    const letGo = this.deps.inFlight.hold(request.body);
    try {
      const known = recalled instanceof Promise ? await recalled : recalled;
      plan = forCaller(known ?? (await this.planInFull(service, request)), request);
      const invoke = this.liveCall(plan, request, providerTime);
      answer = await (plan.cached
        ? this.throughCache(plan, plan.cached, request, invoke)
        : this.bypass(plan, request, invoke));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      plan ??= emptyPlan(service, request);
      answer = fromRefusal(error, plan);
    } finally {
      letGo();
    }

    const { status, verdict } = answer;
    const succeeded = status < 300 && verdict.detail !== "fault" && !answer.fault;
    providerTime.countUnder(this.counters.count(plan, verdict, succeeded, performance.now() - started));
    request.access?.handled(plan, providerTime.ms);
    const { outcome, detail } = verdict;
    this.deps.log.debug({ service: service.name, operation: plan.operation?.name, outcome, detail, status }, "call");
    return answer;
  }

  /** Rejects with Refusal. A compressed request is counted with what it may unpack to. */
  private async planInFull(service: Service, request: CallRequest): Promise<Plan> {
    const { inFlight } = this.deps;
    const { limits } = service;
    const isPacked = contentCodings(request.headers).length > 0;
    const unpacked = isPacked ? Math.min(request.body.length * BEST_COMPRESSION, limits.decompressed) : 0;
    const claim = (): boolean => inFlight.claim(unpacked);
    if (isPacked && !(await roomSoon(claim))) throw notSentRefusal(overloaded(limits.inFlight));
    const draft = await draftPlan(service, request).finally(() => inFlight.count(-unpacked));
    this.memo.set(request, draft.plan);
    this.memo.setShape(request, draft);
    return draft.plan;
  }

  private async bypass(plan: Plan, request: CallRequest, invoke: Invoke<Exchange>): Promise<Answer> {
    if (plan.demand.onlyIfCached) throw notCached();
    const { lookup, health } = this.deps.cache;
    const landed = await lookup.callAlone(invoke, request);
    const { kind, result } = landed.live;
    if (kind !== "provider-failed" && !(result.reply instanceof Error)) health.isThere(plan.service.name);
    if (!landed.entry) this.observer.note(plan, request, landed.live);
    return fromBypass(landed, plan);
  }

  private async throughCache(
    plan: Plan,
    cached: Cached,
    request: CallRequest,
    invoke: Invoke<Exchange>,
  ): Promise<Answer> {
    const { cache, clock } = this.deps;
    const accepts = (value: Value): boolean => fits(value, plan, request);
    const outcome = await cache.lookup.lookUp({ caller: request, accepts, ...cached }, invoke);
    if (outcome.kind === "provider-down") throw providerDown(plan.service.name);
    if (outcome.kind === "not-cached") throw notCached();
    if (outcome.kind === "live") return await fromLive(outcome, plan);

    if (outcome.kind === "fresh") {
      const { entry } = outcome;
      const live = "derived" in entry && (await this.verifier.inPlaceOf({ plan, request, entry }, invoke));
      if (live) return relay(live, plan, { outcome: "live", detail: "verifying", parameters: "fwd=miss" });
      this.verifier.sample(plan, request, entry);
    }
    return await fromCopy(outcome, plan, clock.now());
  }

  private liveCall(plan: Plan, request: CallRequest, providerTime: ProviderTime): Invoke<Exchange> {
    const { cache, guards, inFlight, clock } = this.deps;
    return (audience) =>
      callLive(
        { plan, request, audience, guard: guards.of(plan.service.name) },
        {
          inFlight,
          deserted: this.deserted,
          invalidations: cache.invalidations,
          clock,
          onProviderCall: (ms, failure) => {
            providerTime.add(ms, () => this.counters.background(plan));
            this.counters.providerCalled(plan.service.name, ms, failure);
          },
        },
      );
  }
}

/** A remembered plan serves callers who know the gateway by different addresses. */
function forCaller(plan: Plan, { callerUrl }: CallRequest): Plan {
  if (!callerUrl || !plan.rule?.rewriteUrls.length) return plan;
  const own = planOf(plan);
  own.gatewayUrl = callerUrl();
  return own;
}

function providerDown(service: string): Refusal {
  const text = `the provider of "${service}" keeps failing, and a trial call has not found it back`;
  return new Refusal("provider-down", { side: "server", text, retryAfterMs: 1000 });
}

/** RFC 9111, section 5.2.1.7. */
function notCached(): Refusal {
  const text = "nothing is cached, and the caller sent only-if-cached";
  return new Refusal("only-if-cached", { side: "server", status: 504, text });
}
