import { redactUrl } from "../../base/errors.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import { TRUST_MS } from "../lookup/follower.js";
import type { Watch } from "../lookup/freshness.js";
import { changesIn, cursorOf, entriesSince } from "./change-log.js";
import { notInstalled, type SourceDatabase, type TriggerState, triggeredTables } from "./databases/database.js";
import { openSource } from "./databases/open.js";
import { withKeyChange } from "./labels.js";
import { type Sighting, type Unit, unitOf } from "./ledger.js";
import type { ProbeDeps } from "./probe.js";

/** Polling, because NOTIFY would make the source's commits queue for one lock. */
const POLL_MS = 200;
const CATCH_UP_WAIT_MS = 100;

/** Follows the marks and logs that a source's triggers leave, and knows when it may have missed some. */
export class TriggerWatch {
  private readonly database: SourceDatabase;
  /** By table, when the last reading that was applied here began. */
  private readonly readAt = new Map<string, number>();
  private reading: { done: Promise<void>; since: number } | undefined;
  private polling: Repeating | undefined;

  constructor(private readonly deps: Omit<ProbeDeps, "database" | "locks">) {
    this.database = openSource({ url: deps.config.database as string, timeout: 2000, connections: 1 });
  }

  async start(): Promise<void> {
    this.polling = repeat(
      () => POLL_MS,
      () => this.catchUp(),
    );
    await this.catchUp();
  }

  async stop(): Promise<void> {
    const stopped = this.polling?.stop();
    this.polling = undefined;
    await this.database.close();
    await stopped;
  }

  watch(table: string): Watch {
    const overdueBy = (): number => performance.now() - (this.readAt.get(table) ?? Number.NEGATIVE_INFINITY) - TRUST_MS;
    return {
      holds: () => overdueBy() < 0,
      renew: async () => {
        // After a stall of this process, one quick reading restores trust.
        const answers =
          !this.deps.state.failure && performance.now() - (this.reading?.since ?? Number.POSITIVE_INFINITY) < TRUST_MS;
        if (overdueBy() >= 0 && answers) await within(CATCH_UP_WAIT_MS, this.catchUp());
        return overdueBy() < 0 ? undefined : Math.max(0, this.deps.clock.now() - overdueBy());
      },
    };
  }

  private catchUp(): Promise<void> {
    const since = performance.now();
    this.reading ??= { since, done: this.read(since) };
    return this.reading.done;
  }

  private async read(since: number): Promise<void> {
    const { ledger, state } = this.deps;
    try {
      const tables = await this.readTriggers();
      const sightings: Sighting[] = [];
      for (const table of tables) sightings.push(...(await this.sightings(table)));
      const news = sightings.filter(({ id, version }) => ledger.get(id)?.version !== version);
      if (news.length > 0) await ledger.record(news);
      for (const { table, kind } of tables) if (kind !== "missing") this.readAt.set(table, since);
      const unwatched = tables.filter(({ kind }) => kind === "missing").map(({ table }) => table);
      if (unwatched.length > 0) throw new Error(notInstalled(unwatched));
      state.worked();
    } catch (error) {
      if (this.polling) state.failed(error);
    } finally {
      this.reading = undefined;
    }
  }

  /** What it gives is at least as new as the ledger's cursors, which other gateways move too. */
  private async readTriggers(): Promise<TriggerState[]> {
    const { config, ledger } = this.deps;
    const tables = triggeredTables(config).map(({ table }) => table);
    const states = await this.database.readTriggers(tables);
    const behind = states.flatMap((state) => {
      const unit = this.logUnit(state.table);
      const cursor = ledger.get(unit.id)?.version;
      return state.kind === "log" && cursor !== cursorOf(state) ? { ...unit, cursor } : [];
    });
    if (behind.length === 0) return states;
    // If this fails, so will the recording, which outdates the readers in this process.
    await ledger.load(behind).catch(() => undefined);
    const hasMoved = behind.some(({ id, cursor }) => ledger.get(id)?.version !== cursor);
    return hasMoved ? await this.database.readTriggers(tables) : states;
  }

  private async sightings(state: TriggerState): Promise<Sighting[]> {
    const { name, config, ledger, clock } = this.deps;
    const { table } = state;
    const checkedAt = clock.now();
    if (state.kind === "missing") return [];
    if (state.kind === "marks") {
      const seen = (version: string, ...column: string[]): Sighting => ({
        ...unitOf([name, table, ...column], ["trigger", redactUrl(config.database ?? "")]),
        version,
        checkedAt,
        changes: [withKeyChange({ path: [name, table, ...column] }, { [name]: config })],
      });
      return [seen(state.rows), ...Object.entries(state.columns).map(([column, version]) => seen(version, column))];
    }
    const unit = this.logUnit(table);
    const cursor = ledger.get(unit.id)?.version;
    const entries = await entriesSince(cursor, state, (places) => this.database.readLog(table, places));
    const changes = entries && changesIn(entries, state, unit.path, config.tables[table]?.key);
    return [{ ...unit, version: cursorOf(state), checkedAt, changes }];
  }

  private logUnit(table: string): Unit {
    const { name, config } = this.deps;
    return unitOf([name, table], ["log", redactUrl(config.database ?? ""), config.tables[table]?.key]);
  }
}
