import type { Clock } from "../../base/clock.js";
import { type Log, Outage } from "../../base/log.js";
import type { Config } from "../../config/schema.js";
import type { ThrottleTable } from "../../storage/database/throttles.js";
import { HoldOffs } from "./hold-offs.js";
import { NotSent } from "./not-sent.js";
import { FREE_PASS } from "./own-calls.js";
import { SharedLimits } from "./shared-limits.js";
import { Throttle } from "./throttle.js";

/** What stands between one service's calls and its provider. */
export interface Guard {
  holdOffs: HoldOffs;
  throttle?: Throttle | undefined;
}

export interface GuardStatus {
  /** By tenant, how much longer its calls are held off. */
  heldOffMs: Record<string, number>;
  throttle?: Throttle["status"] | undefined;
}

/** The guards of all services. They outlast a reload, which replaces the services. */
export class Guards {
  private readonly byService = new Map<string, Guard>();

  constructor(private readonly deps: { table: ThrottleTable; clock: Clock; log: Log }) {}

  of(service: string): Guard {
    let guard = this.byService.get(service);
    if (!guard) {
      guard = { holdOffs: new HoldOffs(this.deps.clock) };
      this.byService.set(service, guard);
    }
    return guard;
  }

  /** Resolves once each throttle has heard of the other processes, or has given up on the database. */
  async configure(services: Config["services"]): Promise<void> {
    const { table, clock, log } = this.deps;
    const names = new Set([...this.byService.keys(), ...Object.keys(services)]);
    const changes = [...names].map((service) => {
      const guard = this.of(service);
      const { throttle, holdOffs } = guard;
      const config = services[service]?.throttle;
      if (!config) {
        guard.throttle = undefined;
        return throttle?.stop(({ grant }) => grant(FREE_PASS));
      }
      const shared = (): SharedLimits =>
        new SharedLimits(table, new Outage(log.child({ service }), "sharing the throttle"));
      guard.throttle = Object.assign(throttle ?? new Throttle(config, { service, shared: shared(), holdOffs, clock }), {
        config,
      });
      return guard.throttle.report();
    });
    await Promise.all(changes);
  }

  status(): [service: string, status: GuardStatus][] {
    const now = this.deps.clock.now();
    return [...this.byService].map(([service, { holdOffs, throttle }]) => {
      const left = Object.entries(holdOffs.times()).map(([tenant, until]) => [tenant, until - now]);
      return [service, { heldOffMs: Object.fromEntries(left), throttle: throttle?.status }];
    });
  }

  async stop(): Promise<void> {
    const stopping = new NotSent("throttle", "the gateway is stopping", 1000);
    await Promise.all(
      [...this.byService.values()].map(({ throttle }) => throttle?.stop(({ refuse }) => refuse(stopping))),
    );
  }
}
