import { type Log, Outage } from "../../base/log.js";
import type { Tally, Usage } from "../../cache/lookup/usage.js";
import type { Plan } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import type { Verdict } from "../replies/answer.js";
import { Latencies } from "./latency.js";

export interface ProviderState {
  calls: number;
  failures: number;
  /** The last call's failure, if it failed. */
  failure?: Reason | undefined;
  at: number;
}

const OTHER = "(other)";
const MOST_OPERATIONS = 200;

/** Counts calls under labels that callers cannot multiply. */
export class Counters {
  readonly latencies = new Latencies();
  readonly providers = new Map<string, ProviderState>();
  /** By service, the operation names in use as labels, each with its tally of plain hits. */
  private readonly admitted = new Map<string, Map<string, Tally>>();

  private readonly outages = new Map<string, Outage>();

  constructor(
    private readonly usage: Usage,
    private readonly log: Log,
  ) {}

  /** An operation gets a label of its own once the config names it or the provider has answered it with a result. */
  count(plan: Plan, { outcome, detail }: Verdict, succeeded: boolean, ms: number): Tally {
    this.latencies.observe(plan.service.name, outcome, ms);
    const hits = this.hitTally(plan, succeeded);
    const tally =
      hits && outcome === "fresh" && detail === ""
        ? hits
        : this.usage.tally({ service: plan.service.name, operation: hits?.operation ?? OTHER, outcome, detail });
    tally.calls++;
    return tally;
  }

  providerCalled(service: string, ms: number, failure: Reason | undefined): void {
    this.latencies.observe(service, "provider", ms);
    const { calls = 0, failures = 0 } = this.providers.get(service) ?? {};
    this.providers.set(service, { calls: calls + 1, failures: failures + (failure ? 1 : 0), failure, at: Date.now() });

    const outage = this.outages.get(service) ?? new Outage(this.log.child({ service }), "the provider");
    this.outages.set(service, outage);
    // A fault came from the provider itself, and may be about one request alone.
    if (failure && failure !== "provider-fault" && failure !== "provider-failure") outage.failed(failure);
    else outage.recovered();
  }

  /** For a provider call that no caller waited for. */
  background(plan: Plan): Tally {
    const operation = this.labelOf(plan);
    return this.usage.tally({ service: plan.service.name, operation, outcome: "background", detail: "" });
  }

  labelOf(plan: Plan): string {
    return this.hitTally(plan, false)?.operation ?? OTHER;
  }

  private hitTally({ service, operation }: Plan, succeeded: boolean): Tally | undefined {
    if (!operation) return undefined;
    let names = this.admitted.get(service.name);
    const known = names?.get(operation.name);
    if (known) return known;
    const hasRoom = (names?.size ?? 0) < MOST_OPERATIONS && operation.name.length <= 200;
    if (!Object.hasOwn(service.config.operations, operation.name) && !(succeeded && hasRoom)) return undefined;
    names ??= new Map();
    const tally = this.usage.tally({ service: service.name, operation: operation.name, outcome: "fresh", detail: "" });
    this.admitted.set(service.name, names.set(operation.name, tally));
    return tally;
  }
}
