import { setImmediate as nextTurn } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { Cache } from "../../cache/lookup/cache.js";
import type { Invoke, Live } from "../../cache/lookup/flights.js";
import type { CheckTable, Example } from "../../storage/database/checks.js";
import type { Entry } from "../../storage/database/entry.js";
import type { Cached, Plan } from "../planning/plan.js";
import { planCall } from "../planning/planner.js";
import { repeatOf } from "../planning/repeat.js";
import type { Exchange } from "../replies/judge.js";
import type { ReplyMeta } from "../replies/stored-reply.js";
import type { CallRequest } from "../request.js";
import { compare, contentOf, describeDifference, type Finding } from "./comparison.js";
import { CheckTally } from "./tally.js";

export interface VerifierDeps {
  cache: Cache;
  table: CheckTable;
  /** A live call that is counted as background work. */
  inBackground(plan: Plan, request: CallRequest): Invoke<Exchange>;
  /** The name under which the operation is counted. */
  labelOf(plan: Plan): string;
  clock: Clock;
  log: Log;
}

/** What the cache gave, or would give, one caller. */
export interface Hit {
  plan: Plan;
  request: CallRequest;
  entry: Entry;
}

interface Checked {
  live: Live<Exchange>;
  finding: Finding;
}

const MOST_AT_ONCE = 64;
const STOP_LIMIT_MS = 1000;

/** Checks a share of the cache's answers against the provider, and puts right what it finds. */
export class Verifier {
  readonly tally: CheckTally;
  private readonly running = new Set<Promise<unknown>>();
  /** By key, broad entries that gave a wrong answer and could not be fetched again: their content, and when. */
  private readonly suspects = new LRUCache<string, { content: string; at: number }>({ max: 1000 });

  constructor(private readonly deps: VerifierDeps) {
    this.tally = new CheckTally(deps);
  }

  /** `verify`, for each fresh hit. The provider has not seen the caller's request, so it goes out as it came. */
  sample(plan: Plan, request: CallRequest, entry: Entry): void {
    const { rule, key, oneTime } = plan.cached as Cached;
    if (rule.settings.verify === 0 || Math.random() >= rule.settings.verify) return;
    const { entries, health } = this.deps.cache;
    if (oneTime || plan.demand.onlyIfCached || this.running.size >= MOST_AT_ONCE || health.keepsFailing(key)) return;

    const { path, headers, body } = request;
    const gatewayUrl = request.gatewayUrl();
    const hit = { plan, entry, request: { path, headers, body, gatewayUrl: () => gatewayUrl, inBackground: true } };
    const { mark } = entries;
    const run = nextTurn()
      .then(() => this.check(hit, this.deps.inBackground(plan, hit.request), mark))
      .then((live) => live.discard?.())
      .catch((error: unknown) => this.couldNotCheck(plan, error))
      .finally(() => this.running.delete(run));
    this.running.add(run);
  }

  /** `verifyDerived`, for each reply that could be derived. Gives the provider's if it was sampled and there is one. */
  async inPlaceOf(hit: Hit, invoke: Invoke<Exchange>): Promise<Live<Exchange> | undefined> {
    const { settings } = (hit.plan.cached as Cached).rule;
    if (Math.random() >= settings.verifyDerived) return undefined;
    // Beside `verify`, which samples all hits alike, these would skew its share.
    const live = await this.check(hit, invoke, this.deps.cache.entries.mark, settings.verify === 0);
    return live.kind === "provider-failed" ? void live.discard?.() : live;
  }

  /** Resolves once the checks under way have ended and been offered to the database. */
  async flush(): Promise<void> {
    await Promise.all(this.running);
    await this.tally.save();
  }

  async stop(): Promise<void> {
    await within(STOP_LIMIT_MS, Promise.all(this.running));
    await within(STOP_LIMIT_MS, this.tally.stop());
  }

  private async check(hit: Hit, invoke: Invoke<Exchange>, mark: number, counts = true): Promise<Live<Exchange>> {
    const { cache, clock, labelOf } = this.deps;
    const { plan, entry } = hit;
    const [{ epoch }, at] = [cache.follower, clock.now()];
    const { live, finding } = await this.ask(hit, invoke);
    // After an invalidation, a difference shows nothing of the hit that came before it.
    if (finding === "unknown" || !cache.entries.stands(entry.key, mark)) return live;

    const { serviceKey, messageKey } = entry.key;
    const example = async (): Promise<Example> => {
      const diff = await describeDifference(live, entry as Entry<ReplyMeta>, plan);
      return { serviceKey, messageKey, at, ageMs: at - entry.storedAt, diff, epoch };
    };
    try {
      if (counts) await this.tally.count(plan.service.name, labelOf(plan), finding === "differs" ? example : undefined);
      if (finding === "differs" && "derived" in entry && (await this.isRuleWrong(hit))) this.switchRuleOff(plan);
    } catch (error) {
      this.couldNotCheck(plan, error);
    }
    return live;
  }

  /** A reply that differs takes the entry's place, in every process. An equal one leaves it as it is. */
  private async ask({ plan, entry }: Hit, invoke: Invoke<Exchange>): Promise<Checked> {
    const { cache } = this.deps;
    let finding: Finding = "unknown";
    const compared: Invoke<Exchange> = async (audience) => {
      const live = await invoke(audience);
      finding = await compare(live, entry as Entry<ReplyMeta>, plan).catch((error) => this.couldNotCheck(plan, error));
      if (live.kind !== "storable" || "derived" in entry) return live;
      if (finding !== "differs") return { kind: "unstorable", result: live.result };
      return { ...live, onWrite: (write) => void write.then(() => cache.tellReplaced(live.key)) };
    };
    const { live } = await cache.lookup.callAlone(compared, { inBackground: true }, true);
    return { live, finding };
  }

  /** A derived reply was wrong. The rule is to blame only if the broad reply is still what it was. */
  private async isRuleWrong({ plan, entry: { key, requestedAt } }: Hit): Promise<boolean> {
    const { cache, clock, inBackground } = this.deps;
    const { service } = plan;
    const source = (cache.entries.inMemory(key) ?? (await cache.entries.fromTable(key))) as
      | Entry<ReplyMeta>
      | undefined;
    if (source?.requestedAt !== requestedAt) return false;

    const request = source.meta.repeat ? await repeatOf(service, source.meta.repeat) : undefined;
    const broad = request && (await planCall(service, request));
    if (request && broad?.cached?.key.id === key.id) {
      const { live, finding } = await this.ask({ plan: broad, request, entry: source }, inBackground(broad, request));
      live.discard?.();
      if (live.kind === "storable" || finding === "same") return finding === "same";
    }

    // Some caller must fetch it again. If it is the same then, and wrong once more, the data had not changed.
    const [content, suspect] = [await contentOf(source, plan, () => "-"), this.suspects.get(key.id)];
    if (suspect?.content === content && source.requestedAt >= suspect.at) return true;
    this.suspects.set(key.id, { content, at: clock.now() });
    const { operation, serviceKey, messageKey } = key;
    await cache.invalidations.invalidateSoon([{ service: service.name, operation, serviceKey, messageKey }]);
    return false;
  }

  private switchRuleOff({ service, operation, cached }: Plan): void {
    if (!operation || !cached?.derivation) return;
    service.rules.learn(operation, { disproved: cached.derivation.rule.digest });
    const message = "a derived reply differs from the provider's, so the containment rule is off until it is changed";
    this.deps.log.error({ service: service.name, operation: operation.name }, message);
  }

  private couldNotCheck({ service, operation }: Plan, error: unknown): "unknown" {
    const details = { operation: operation?.name ?? "", cause: describeError(error).slice(0, 200) };
    service.warnOnce("a hit could not be checked", details);
    return "unknown";
  }
}
