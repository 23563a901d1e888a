import { randomUUID } from "node:crypto";
import type { Clock } from "../../base/clock.js";
import type { ThrottleConfig } from "../../config/provider.js";
import type { CallLimits, Grant, Report } from "../../storage/database/throttles.js";
import type { HoldOffs } from "./hold-offs.js";
import { NotSent } from "./not-sent.js";
import { COUNTS_MS, OwnCalls, type Permit } from "./own-calls.js";
import type { SharedLimits } from "./shared-limits.js";

/** A call that asks for leave to go out. Its callers may come and go while it waits. */
export interface Applicant {
  /** False for background work, which yields. */
  isAwaited(): boolean;
  /** False once it is of no use to anybody. */
  isWanted(): boolean;
  /** False if its caller has a copy, and would rather have that than wait. */
  mayWait: boolean;
}

interface Waiter extends Applicant {
  since: number;
  grant(permit: Permit): void;
  refuse(why: NotSent): void;
}

export interface ThrottleDeps {
  service: string;
  shared: SharedLimits;
  holdOffs: HoldOffs;
  clock: Clock;
}

const MOST_WAITING = 1000;
/** Nobody is kept waiting by it. */
const BACKGROUND_WAIT_MS = 60_000;
const HEARTBEAT_MS = 1000;
const ALIVE_MS = 5 * HEARTBEAT_MS;
/** How often a process with waiting calls asks again, where the database cannot tell when there will be room. */
const POLL_MS = 20;
/** Well within the time for which the database believes that a process has callers waiting. */
const LONGEST_POLL_MS = 100;

/** One service's `throttle`, in this process: a queue of calls, let out as the limits allow. */
export class Throttle {
  private readonly process = randomUUID();
  private readonly own: OwnCalls;
  private readonly waiters = new Set<Waiter>();
  private othersDayCalls = 0;
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;
  private hasNews = false;
  private stopped = false;

  constructor(
    public config: ThrottleConfig,
    private readonly deps: ThrottleDeps,
  ) {
    this.own = new OwnCalls(deps.clock, () => void this.report());
  }

  get status(): { waiting: number; active: number; dayCalls: number } {
    const { active, dayCalls } = this.own.state(this.config.timezone);
    return { waiting: this.waiters.size, active, dayCalls: dayCalls + this.othersDayCalls };
  }

  /** Rejects with NotSent. */
  take(applicant: Applicant): Promise<Permit> {
    return new Promise((grant, refuse) => {
      if (this.waiters.size >= MOST_WAITING) {
        throw new NotSent("throttle", `${MOST_WAITING} calls are waiting for its throttle already`, this.config.wait);
      }
      this.waiters.add({ ...applicant, since: performance.now(), grant, refuse });
      void this.report();
    });
  }

  /** Tells the other processes what has changed, and lets waiting calls out. */
  report(): Promise<void> {
    this.hasNews = true;
    if (!this.stopped) this.running ??= this.run();
    return this.running ?? Promise.resolve();
  }

  /** Calls that are still waiting are given to `settle`. */
  async stop(settle: (waiter: Pick<Waiter, "grant" | "refuse">) => void): Promise<void> {
    this.stopped = true;
    await this.running;
    clearTimeout(this.timer);
    for (const waiter of this.waiters) settle(waiter);
    this.waiters.clear();
    await this.deps.shared.leave({ ...this.reportFor([]), aliveMs: 0 });
  }

  /** One round at a time. What happens during a round goes into the next. */
  private async run(): Promise<void> {
    clearTimeout(this.timer);
    let pauseMs = 0;
    while (this.hasNews && !this.stopped) {
      this.hasNews = false;
      pauseMs = await this.round();
    }
    this.running = undefined;
    this.timer = setTimeout(() => void this.report(), this.waiters.size > 0 ? pauseMs : HEARTBEAT_MS).unref();
  }

  /** Gives the time until it is worth asking again. */
  private async round(): Promise<number> {
    const unwanted = [...this.waiters].filter((waiter) => !waiter.isWanted());
    for (const waiter of unwanted) this.refuse(waiter, new NotSent("throttle", "its callers have left", 0, true));
    const present = [...this.waiters];
    const awaited = present.filter((waiter) => waiter.isAwaited());
    const asking = awaited.length > 0 ? awaited : present;
    const report = this.reportFor(asking);
    const grant = await this.deps.shared.take(report);
    this.othersDayCalls = grant.othersDayCalls;
    for (const times of grant.holdOffs) this.deps.holdOffs.adopt(times);

    for (const waiter of asking.slice(0, grant.granted)) {
      this.waiters.delete(waiter);
      waiter.grant(this.own.begin());
    }
    const isDayUsedUp = grant.limit === "perDay" && grant.room === 0;
    for (const waiter of present.filter((one) => this.waiters.has(one))) {
      const hasWaited =
        performance.now() - waiter.since >= Math.max(this.config.wait, waiter.isAwaited() ? 0 : BACKGROUND_WAIT_MS);
      if (hasWaited || isDayUsedUp || !waiter.mayWait) this.refuse(waiter, this.overLimit(grant, report, waiter));
    }
    const untilRoom = grant.limit === "perSecond" && grant.room === 0 ? grant.secondEndsMs : undefined;
    return Math.min(Math.ceil(untilRoom ?? POLL_MS), LONGEST_POLL_MS);
  }

  private reportFor(asking: Waiter[]): Report {
    const { service, holdOffs } = this.deps;
    const { concurrent, perSecond, perDay, timezone } = this.config;
    const [oldest] = asking;
    const isBackground = !!oldest && !oldest.isAwaited();
    const state = this.own.state(timezone);
    return {
      ...state,
      recentMs: perSecond ? state.recentMs : [],
      service,
      process: this.process,
      aliveMs: ALIVE_MS,
      holdOffs: holdOffs.times(),
      limits: isBackground ? forBackground(this.config) : { concurrent, perSecond, perDay },
      wanted: asking.length,
      countsMs: COUNTS_MS,
      waitedMs: oldest && !isBackground ? performance.now() - oldest.since : undefined,
    };
  }

  private overLimit({ limit, room }: Grant, { dayEnds, now }: Report, { mayWait }: Waiter): NotSent {
    const retryAfterMs = limit === "perDay" && room === 0 ? dayEnds - now : 1000;
    return new NotSent("throttle", `it is over throttle.${limit} (${this.config[limit]})`, retryAfterMs, !mayWait);
  }

  private refuse(waiter: Waiter, why: NotSent): void {
    this.waiters.delete(waiter);
    waiter.refuse(why);
  }
}

/** Background work leaves room for the callers who may yet come. */
function forBackground({ concurrent, perSecond, perDay }: CallLimits): CallLimits {
  return {
    concurrent: concurrent && Math.max(1, concurrent - 1),
    perSecond: perSecond && Math.ceil(perSecond / 2),
    perDay: perDay && Math.ceil(perDay * 0.9),
  };
}
