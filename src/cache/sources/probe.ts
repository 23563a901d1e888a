import { setTimeout as delay } from "node:timers/promises";
import type { Clock } from "../../base/clock.js";
import { redactUrl } from "../../base/errors.js";
import { within } from "../../base/timing.js";
import type { SourceConfig, TableConfig } from "../../config/sources.js";
import type { Locks } from "../../storage/database/locks.js";
import type { Watch } from "../lookup/freshness.js";
import { OTHER_COLUMNS, ROWS, type SourceDatabase } from "./databases/database.js";
import { checkColumns, checkRows, nextVersion, probesRows, queryFor } from "./digests.js";
import { type DataUse, withKeyChange } from "./labels.js";
import { type Ledger, type Sighting, type Unit, unitOf } from "./ledger.js";
import { compare, type Picture } from "./pictures.js";
import type { SourceState } from "./state.js";

export interface ProbeDeps {
  name: string;
  config: SourceConfig;
  database: SourceDatabase;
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
  /** Set if it tells rows apart. Its picture then finds every change, and the units only keep the time. */
  private readonly key: string | undefined;
  private readonly pictureUnit: Unit;
  private running: { done: Promise<boolean>; since: number } | undefined;

  constructor(
    private readonly table: string,
    private readonly deps: ProbeDeps,
  ) {
    this.settings = deps.config.tables[table] as TableConfig;
    this.key = probesRows(this.settings) ? this.settings.key : undefined;
    this.pictureUnit = unitOf([deps.name, table], ["picture", redactUrl(deps.config.database ?? ""), this.key]);
  }

  /** For the readers of these columns; undefined among them is the whole table. */
  watch(columns: readonly (string | undefined)[]): Watch {
    const all = [OTHER_COLUMNS, ...Object.keys(this.settings.columns)];
    const read = [ROWS, ...columns.flatMap((column) => column ?? all)];
    // A key that is not the primary one can change while the rows stay the same.
    if (this.settings.key && !this.key) read.push(this.settings.key);
    const units = read.map((column) => this.unit(column));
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
    if (this.key) method.push(this.key);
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
    const { table, settings, key } = this;
    const { database, ledger, clock, state } = this.deps;
    const now = clock.now();
    const due = [...this.units.values()].filter((unit) => key || this.lapseOf([unit]) <= now);
    const scans = due.some(({ column }) => queryFor(settings, column) === undefined);
    const units = [...new Set(scans ? [this.unit(ROWS), ...due] : due)];
    const columns = units.map(({ column }) => column);
    if (scans) await ledger.load([this.pictureUnit]);
    state.checks++;
    const { digests, picture } = await database.inSnapshot((snapshot) =>
      key ? checkRows(snapshot, table, key, columns) : checkColumns(snapshot, table, settings, columns),
    );
    const sightings = units.flatMap((unit): Sighting[] => {
      const digest = digests.get(unit.column);
      if (!digest) return [];
      const known = ledger.get(unit.id);
      const version = nextVersion(known?.version, digest);
      const checkedAt = known && !due.includes(unit) ? known.checkedAt : now;
      return [{ id: unit.id, path: unit.path, version, checkedAt, changes: key ? [] : this.widened([unit]) }];
    });
    await ledger.record([...sightings, ...(picture ? this.newsIn(picture, now) : [])]);
    // A missing column fails its own readers alone.
    const missing = units.find(({ column }) => !digests.has(column));
    if (missing && lapsedAt() < now) throw new Error(`the table "${this.table}" has no column "${missing.column}"`);
  }

  private newsIn(picture: Picture, now: number): Sighting[] {
    const stored = this.deps.ledger.get(this.pictureUnit.id)?.version;
    const { version, changes } = compare(this.pictureUnit.path, stored, picture, now);
    return version === stored ? [] : [{ ...this.pictureUnit, version, changes: this.widened(changes), checkedAt: now }];
  }

  private widened(changes: readonly DataUse[]): DataUse[] {
    return changes.map((change) => withKeyChange(change, { [this.deps.name]: this.deps.config }));
  }
}
