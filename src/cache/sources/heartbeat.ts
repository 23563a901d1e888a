import type { Clock } from "../../base/clock.js";
import { within } from "../../base/timing.js";
import type { DataPath } from "../../config/sources.js";
import { formatDuration } from "../../config/values.js";
import type { Watch } from "../lookup/freshness.js";
import { type Ledger, type Unit, unitOf } from "./ledger.js";
import type { SourceState } from "./state.js";

export interface HeartbeatDeps {
  name: string;
  /** The longest silence, in milliseconds. */
  period: number;
  pushed: readonly DataPath[];
  ledger: Ledger;
  state: SourceState;
  clock: Clock;
}

const LOAD_WAIT_MS = 200;

/** Vouches for a source's pushed tables while its reports keep coming, at any gateway. */
export class Heartbeat implements Watch {
  private readonly unit: Unit;
  private loading: Promise<void> | undefined;

  constructor(private readonly deps: HeartbeatDeps) {
    this.unit = unitOf([deps.name], "heartbeat");
  }

  holds(now: number): boolean {
    return now < this.lapsesAt;
  }

  async renew(): Promise<number | undefined> {
    const { ledger, state, clock, period } = this.deps;
    this.loading ??= ledger
      .load([this.unit])
      .catch(() => undefined)
      .finally(() => {
        this.loading = undefined;
      });
    await within(LOAD_WAIT_MS, this.loading);
    if (this.holds(clock.now())) return void state.worked();
    state.failed(`no report or heartbeat has come for ${formatDuration(period)}`);
    return this.lapsesAt;
  }

  /** A reporter that was silent may have lost changes, so the end of a silence outdates all that it reports on. */
  async beat(at: number): Promise<void> {
    const { ledger, state, pushed } = this.deps;
    await ledger.load([this.unit]);
    const known = ledger.get(this.unit.id);
    const version = known && this.holds(at) ? known.version : String(at);
    const checkedAt = Math.max(at, known?.checkedAt ?? 0);
    await ledger.record([{ ...this.unit, version, checkedAt, changes: pushed.map((path) => ({ path })) }]);
    state.worked();
  }

  private get lapsesAt(): number {
    const known = this.deps.ledger.get(this.unit.id);
    return known ? known.checkedAt + this.deps.period : 0;
  }
}
