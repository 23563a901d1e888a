import type { Clock } from "../../base/clock.js";
import { scheduleOf } from "../../base/schedule.js";
import type { Report } from "../../storage/database/throttles.js";

const SECOND_MS = 1000;
/** A call counts from when the provider sees it, which is at most about this long after it was sent. */
const TRAVEL_MS = 50;
/** After a quiet spell, connections are new and the provider's code is cold, so it may see a call much later. */
const QUIET_MS = 4000;
const COLD_TRAVEL_MS = 500;
/** How long a call counts until it is known when it was sent. */
export const COUNTS_MS = SECOND_MS + 2 * TRAVEL_MS;

/** Leave to make one call. */
export interface Permit {
  sent(): void;
  /** The reply has come, or none will. */
  release(): void;
  /** No call was made after all. */
  giveBack(): void;
}

/** Where there is no throttle. */
export const FREE_PASS: Permit = { sent: () => undefined, release: () => undefined, giveBack: () => undefined };

interface Call {
  active: boolean;
  countsUntil: number;
}

/** What this process has used of one throttle. */
export class OwnCalls {
  private readonly calls = new Set<Call>();
  private repliedAt = Number.NEGATIVE_INFINITY;
  private day = { ends: 0, calls: 0 };
  private zone: { name: string; dayEndAfter(time: number): number } | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly onChange: () => void,
  ) {}

  begin(): Permit {
    const call = { active: true, countsUntil: Number.POSITIVE_INFINITY };
    const { day } = this;
    const travelMs = performance.now() - this.repliedAt > QUIET_MS ? COLD_TRAVEL_MS : TRAVEL_MS;
    this.calls.add(call);
    day.calls++;
    const countsAtMost = (ms: number): void => {
      call.countsUntil = Math.min(call.countsUntil, performance.now() + ms);
    };
    const end = (countsMs: number): void => {
      call.active = false;
      countsAtMost(countsMs);
      this.onChange();
    };
    return {
      sent: () => countsAtMost(SECOND_MS + travelMs),
      release: () => {
        this.repliedAt = performance.now();
        end(SECOND_MS);
      },
      giveBack: () => {
        day.calls--;
        end(0);
      },
    };
  }

  state(timezone = "UTC"): Pick<Report, "now" | "active" | "recentMs" | "dayEnds" | "dayCalls"> {
    const now = this.clock.now();
    if (this.zone?.name !== timezone)
      this.zone = { name: timezone, dayEndAfter: scheduleOf({ cron: "0 0 * * *", timezone }) };
    if (now >= this.day.ends) this.day = { ends: 0, calls: 0 };
    this.day.ends = this.zone.dayEndAfter(now);

    const recentMs: number[] = [];
    let active = 0;
    for (const call of this.calls) {
      const left = Math.min(call.countsUntil - performance.now(), COUNTS_MS);
      if (left > 0) recentMs.push(Math.ceil(left));
      if (call.active) active++;
      else if (left <= 0) this.calls.delete(call);
    }
    return { now, active, recentMs, dayEnds: this.day.ends, dayCalls: this.day.calls };
  }
}
