import { randomUUID } from "node:crypto";
import type { Clock } from "../../base/clock.js";
import { type Repeating, repeat } from "../../base/timing.js";
import type { CallCount } from "../../storage/database/entry.js";
import type { Outbox } from "../../storage/queue/outbox.js";

export type CallLabels = Pick<CallCount, "service" | "operation" | "outcome" | "detail">;
type Counts = Pick<CallCount, "calls" | "providerCalls" | "providerMs">;

/** Totals since the process started. Callers add to them directly. */
export interface Tally extends CallLabels, Counts {
  reported: Counts;
}

const REPORT_MS = 1000;
const HITS_PER_REPORT = 2000;

/** Counts hits and calls in memory and reports them in batches, so that a hit never writes to the database. */
export class Usage {
  private hits = new Map<string, { hits: number; at: number }>();
  private readonly tallies = new Map<string, Tally>();
  private readonly reporting: Repeating;

  constructor(
    private readonly outbox: Outbox,
    private readonly clock: Clock,
  ) {
    this.reporting = repeat(
      () => REPORT_MS,
      async () => this.report(),
    );
  }

  hit(id: string, at: number): void {
    const counted = this.hits.get(id);
    if (counted) {
      counted.hits++;
      counted.at = at;
    } else this.hits.set(id, { hits: 1, at });
  }

  /** The labels must come from a bounded set: a tally is kept for good. */
  tally(labels: CallLabels): Tally {
    const name = `${labels.service} ${labels.outcome} ${labels.detail} ${labels.operation}`;
    let tally = this.tallies.get(name);
    if (!tally) {
      const zero = { calls: 0, providerCalls: 0, providerMs: 0 };
      tally = { ...labels, ...zero, reported: zero };
      this.tallies.set(name, tally);
    }
    return tally;
  }

  totals(): Iterable<Readonly<Tally>> {
    return this.tallies.values();
  }

  report(): void {
    const hits = [...this.hits].map(([id, counted]) => ({ id, ...counted }));
    this.hits = new Map();
    let calls = this.newCalls();
    while (hits.length > 0 || calls.length > 0) {
      const report = { id: randomUUID(), hits: hits.splice(0, HITS_PER_REPORT), calls };
      void this.outbox.addInTurn("usage", 100 * report.hits.length + 200 * calls.length, report);
      calls = [];
    }
  }

  async stop(): Promise<void> {
    await this.reporting.stop();
    this.report();
  }

  private newCalls(): CallCount[] {
    const minute = Math.floor(this.clock.now() / 60_000) * 60_000;
    return [...this.tallies.values()].flatMap((tally) => {
      const { reported, calls, providerCalls, providerMs, ...labels } = tally;
      if (calls === reported.calls && providerCalls === reported.providerCalls) return [];
      tally.reported = { calls, providerCalls, providerMs };
      return {
        ...labels,
        minute,
        calls: calls - reported.calls,
        providerCalls: providerCalls - reported.providerCalls,
        providerMs: providerMs - reported.providerMs,
      };
    });
  }
}
