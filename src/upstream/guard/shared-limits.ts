import { describeError } from "../../base/errors.js";
import type { Outage } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { CallLimits, Grant, Report, ThrottleTable } from "../../storage/database/throttles.js";
import { COUNTS_MS } from "./own-calls.js";

/** A process that is alone loses nothing by deciding for itself. Among others, it gives the database longer. */
const ANSWER_MS = { alone: 200, amongOthers: 1000 };
const RETRY_MS = 250;

/** Grants calls within limits that all processes share. While the database is out of reach, this one keeps to its part. */
export class SharedLimits {
  private last = { processes: 1, dayEnds: 0, ownDayCalls: 0, othersDayCalls: 0 };
  private pending: Promise<unknown> | undefined;
  /** Set while the database is out of reach: when the first report that it did not answer was made. */
  private lostAt: number | undefined;
  private triedAt = 0;
  private grantedAloneAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly table: ThrottleTable,
    private readonly outage: Outage,
  ) {}

  /** Never rejects. */
  async take(report: Report): Promise<Grant> {
    const startedAt = performance.now();
    if (this.lostAt === undefined) {
      const grant = await within(this.last.processes > 1 ? ANSWER_MS.amongOthers : ANSWER_MS.alone, this.send(report));
      if (grant) return grant;
      this.lostAt = startedAt;
    } else if (!this.pending && startedAt - this.triedAt > RETRY_MS) void this.send({ ...report, wanted: 0 });
    return this.fromOwnPart(report);
  }

  /** The last word, once any report under way has had its answer. */
  async leave(report: Report): Promise<void> {
    await within(
      ANSWER_MS.amongOthers,
      Promise.resolve(this.pending).then(() => this.send(report)),
    );
  }

  /** One report at a time, so that none overtakes a newer one. */
  private send(report: Report): Promise<Grant | undefined> {
    this.triedAt = performance.now();
    const answered = (grant: Grant): Grant => {
      const { processes, othersDayCalls, granted } = grant;
      this.last = { processes, othersDayCalls, dayEnds: report.dayEnds, ownDayCalls: report.dayCalls + granted };
      this.lostAt = undefined;
      this.outage.recovered();
      return grant;
    };
    const answer = this.table
      .take(report)
      .then(answered, (error: unknown) => void this.outage.failed(describeError(error)))
      .finally(() => {
        this.pending = undefined;
      });
    this.pending = answer;
    return answer;
  }

  private fromOwnPart({ limits, wanted, active, recentMs, dayEnds, dayCalls }: Report): Grant {
    const { concurrent = Infinity, perSecond = Infinity, perDay = Infinity } = limits;
    const { processes } = this.last;
    const { ownDayCalls, othersDayCalls } =
      dayEnds === this.last.dayEnds ? this.last : { ownDayCalls: 0, othersDayCalls: 0 };
    const partOf = (limit: number): number => Math.floor(limit / processes);
    const rooms: [keyof CallLimits, number][] = [
      ["perDay", partOf(perDay - ownDayCalls - othersDayCalls) - (dayCalls - ownDayCalls)],
      ["perSecond", this.roomThisSecond(perSecond, recentMs.length)],
      ["concurrent", Math.max(1, partOf(concurrent)) - active],
    ];
    const [limit, room] = rooms
      .map(([name, left]) => [name, Math.max(0, left)] as const)
      .reduce((tightest, one) => (one[1] < tightest[1] ? one : tightest));
    const granted = Math.min(wanted, room);
    if (granted > 0) this.grantedAloneAt = performance.now();
    return {
      granted,
      limit,
      room: room - granted,
      secondEndsMs: recentMs[0] ?? null,
      othersDayCalls,
      processes,
      holdOffs: [],
    };
  }

  private roomThisSecond(perSecond: number, recent: number): number {
    const { processes } = this.last;
    if (processes === 1 || perSecond === Infinity) return perSecond - recent;
    // Another process may have used all of the last second.
    const now = performance.now();
    if (now - (this.lostAt ?? now) < COUNTS_MS) return 0;
    if (perSecond >= processes) return Math.floor(perSecond / processes) - recent;
    return now - this.grantedAloneAt >= (COUNTS_MS * processes) / perSecond ? 1 : 0;
  }
}
