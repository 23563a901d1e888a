import { setTimeout as delay } from "node:timers/promises";
import type { Clock } from "../../base/clock.js";
import { redactUrl } from "../../base/errors.js";
import { within } from "../../base/timing.js";
import type { SourceConfig, TableConfig } from "../../config/sources.js";
import type { Sql } from "../../storage/database/database.js";
import type { Locks } from "../../storage/database/locks.js";
import type { Watch } from "../lookup/freshness.js";
import { digestsOf, nextVersion, OTHER_COLUMNS, queryFor, ROWS } from "./digests.js";
import { type Ledger, type Unit, unitOf } from "./ledger.js";
import type { SourceState } from "./state.js";

export interface ProbeDeps {
  name: string;
  config: SourceConfig;
  sql: Sql;
  ledger: Ledger;
  locks: Locks;
  state: SourceState;
  clock: Clock;
}

interface TimedUnit extends Unit {
  column: string;
  validFor: number;
}

/** Callers wait this long from a check's start. A slower check goes on, and they go to the provider meanwhile. */
const WAIT_MS = 2000;
const LOCK_POLL_MS = 25;
const MOST_ROUNDS = 3;

/** One table under `watch: probe`. It is checked when a call needs a part of it whose period has lapsed. */
export class Probe {
  private readonly units = new Map<string, TimedUnit>();
  private readonly settings: TableConfig;
  private running: { done: Promise<boolean>; since: number } | undefined;

  constructor(
    private readonly table: string,
    private readonly deps: ProbeDeps,
  ) {
    this.settings = deps.config.tables[table] as TableConfig;
  }

  /** For the readers of these columns; undefined among them is the whole table. */
  watch(columns: readonly (string | undefined)[]): Watch {
    const all = [OTHER_COLUMNS, ...Object.keys(this.settings.columns)];
    const units = [ROWS, ...columns.flatMap((column) => column ?? all)].map((column) => this.unit(column));
    return {
      holds: (now, since) => now < this.lapseOf(units, since),
      renew: (since) => this.renew(() => this.lapseOf(units, since)),
    };
  }

  private unit(column: string): TimedUnit {
    const { name, config } = this.deps;
    const { columns, validFor } = this.settings;
    const listed = column === OTHER_COLUMNS ? Object.keys(columns) : undefined;
    const method = [redactUrl(config.database ?? ""), queryFor(this.settings, column), listed];
    const unit = this.units.get(column) ?? {
      ...unitOf(column === ROWS ? [name, this.table] : [name, this.table, column], method),
      column,
      validFor: (Object.hasOwn(columns, column) ? columns[column]?.validFor : undefined) ?? validFor,
    };
    this.units.set(column, unit);
    return unit;
  }

  /** A period runs from the last check, or from the reply's own time if that is later. With no check yet, there is none. */
  private lapseOf(units: readonly TimedUnit[], since = 0): number {
    let lapse = Number.POSITIVE_INFINITY;
    for (const { id, validFor } of units) {
      const known = this.deps.ledger.get(id);
      lapse = Math.min(lapse, known ? Math.max(known.checkedAt, since) + validFor : 0);
    }
    return lapse;
  }

  private async renew(lapsedAt: () => number): Promise<number | undefined> {
    const askedAt = this.deps.clock.now();
    // A check that is under way may have begun before these lapsed, so there may have to be another.
    for (let round = 0; lapsedAt() < askedAt; round++) {
      if (round === MOST_ROUNDS) return lapsedAt();
      this.running ??= { since: performance.now(), done: this.run(lapsedAt) };
      const { done, since } = this.running;
      if (!(await within(since + WAIT_MS - performance.now(), done))) return lapsedAt();
    }
    return undefined;
  }

  private async run(lapsedAt: () => number): Promise<boolean> {
    try {
      await this.checkOnceForAll(lapsedAt);
      this.deps.state.worked();
      return true;
    } catch (error) {
      this.deps.state.failed(error);
      return false;
    } finally {
      this.running = undefined;
    }
  }

  /** Another gateway may have checked already, or be checking now. */
  private async checkOnceForAll(lapsedAt: () => number): Promise<void> {
    const { ledger, locks, clock, config } = this.deps;
    const isDue = async (): Promise<boolean> => {
      await ledger.load([...this.units.values()]);
      return lapsedAt() <= clock.now();
    };
    const lock = this.unit(ROWS).id;
    const deadline = performance.now() + config.timeout;
    while (await isDue()) {
      const locked = await locks.tryLock(lock);
      try {
        if (locked ? await isDue() : performance.now() > deadline) return await this.check(lapsedAt);
      } finally {
        if (locked) await locks.unlock(lock);
      }
      if (!locked) await delay(LOCK_POLL_MS);
    }
  }

  /** Checks all that has lapsed. A scan sees inserts and deletes as well, whatever the table's own period. */
  private async check(lapsedAt: () => number): Promise<void> {
    const { sql, ledger, clock, state } = this.deps;
    const now = clock.now();
    const due = [...this.units.values()].filter((unit) => this.lapseOf([unit]) <= now);
    const scans = due.some(({ column }) => queryFor(this.settings, column) === undefined);
    const units = [...new Set(scans ? [this.unit(ROWS), ...due] : due)];
    state.checks++;
    const digests = await digestsOf(
      sql,
      this.table,
      this.settings,
      units.map(({ column }) => column),
    );
    await ledger.record(
      units.flatMap((unit) => {
        const digest = digests.get(unit.column);
        if (!digest) return [];
        const known = ledger.get(unit.id);
        const version = nextVersion(known?.version, digest);
        return {
          id: unit.id,
          path: unit.path,
          version,
          checkedAt: known && !due.includes(unit) ? known.checkedAt : now,
        };
      }),
    );
    // A missing column fails its own readers alone.
    const missing = units.find(({ column }) => !digests.has(column));
    if (missing && lapsedAt() < now) throw new Error(`the table "${this.table}" has no column "${missing.column}"`);
  }
}
