import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat } from "../../base/timing.js";
import type { CheckReport, CheckTable, Example } from "../../storage/database/checks.js";
import { storable } from "../../storage/database/entry.js";

export type CheckCount = Omit<CheckReport, "example">;

interface Counted {
  total: CheckCount;
  unsaved: CheckReport;
  /** When an example was last asked for. */
  exampleAt: number;
}

const SAVE_MS = 500;
/** Making a diff costs more than the check did. */
const EXAMPLE_MS = 2000;

/** Counts checks, for this process's metrics and for the database. */
export class CheckTally {
  private readonly operations = new Map<string, Counted>();
  private readonly outage: Outage;
  private hasStopped = false;
  private saving: Repeating | undefined;

  constructor(private readonly deps: { table: CheckTable; clock: Clock; log: Log }) {
    this.outage = new Outage(deps.log, "saving what verify has found");
  }

  /** The operation's name must come from a bounded set. `example` is given for an outdated hit. */
  async count(service: string, operation: string, example?: () => Promise<Example>): Promise<void> {
    const name = JSON.stringify([service, operation]);
    const none = { service, operation, checked: 0, outdated: 0 };
    const counted: Counted = this.operations.get(name) ?? { total: { ...none }, unsaved: none, exampleAt: -Infinity };
    this.operations.set(name, counted);
    const isDue = example && performance.now() - counted.exampleAt > EXAMPLE_MS;
    if (isDue) counted.exampleAt = performance.now();
    const shown = isDue ? await example() : undefined;

    for (const counts of [counted.total, counted.unsaved]) {
      counts.checked++;
      if (example) counts.outdated++;
    }
    if (shown) counted.unsaved.example = storable(shown);
    if (this.hasStopped) return;
    this.saving ??= repeat(
      () => SAVE_MS,
      () => this.save(),
    );
  }

  totals(): CheckCount[] {
    return [...this.operations.values()].map(({ total }) => total);
  }

  /** What the database does not take is left out of its figures, the outdated with the rest. */
  async save(): Promise<void> {
    const reports = [...this.operations.values()].flatMap((counted) => {
      const { unsaved } = counted;
      counted.unsaved = { ...unsaved, checked: 0, outdated: 0, example: undefined };
      return unsaved.checked > 0 ? unsaved : [];
    });
    if (reports.length === 0) return;
    await this.deps.table.count(reports, this.deps.clock.now()).then(
      () => this.outage.recovered(),
      (error: unknown) => this.outage.failed(describeError(error)),
    );
  }

  async stop(): Promise<void> {
    this.hasStopped = true;
    await this.saving?.stop();
    await this.save();
  }
}
