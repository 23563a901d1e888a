import { redactUrl } from "../../base/errors.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import type { Sql } from "../../storage/database/database.js";
import { TRUST_MS } from "../lookup/follower.js";
import type { Watch } from "../lookup/freshness.js";
import { connectSource } from "./catalog.js";
import { type Sighting, unitOf } from "./ledger.js";
import type { ProbeDeps } from "./probe.js";
import { notInstalled, readMarks, type TableMarks, triggeredTables } from "./triggers.js";

/** Polling, because NOTIFY would make the source's commits queue for one lock. */
const POLL_MS = 200;
const CATCH_UP_WAIT_MS = 100;

/** Follows the marks that a source's triggers leave, and knows when it may have missed some. */
export class TriggerWatch {
  private readonly sql: Sql;
  /** By table, when the last reading that was applied here began. */
  private readonly readAt = new Map<string, number>();
  private reading: { done: Promise<void>; since: number } | undefined;
  private polling: Repeating | undefined;

  constructor(private readonly deps: Omit<ProbeDeps, "sql" | "locks">) {
    this.sql = connectSource({ ...deps.config, timeout: 2000 }, 1);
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
    await this.sql.end({ timeout: 0 });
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
    const { config, ledger, state } = this.deps;
    try {
      const tables = await readMarks(this.sql, triggeredTables(config));
      const watched = tables.filter(({ rows }) => rows !== null);
      const news = watched
        .flatMap((marks) => this.sightings(marks))
        .filter(({ id, version }) => ledger.get(id)?.version !== version);
      if (news.length > 0) await ledger.record(news);
      for (const { table } of watched) this.readAt.set(table, since);
      const unwatched = tables.filter(({ rows }) => rows === null).map(({ table }) => table);
      if (unwatched.length > 0) throw new Error(notInstalled(unwatched));
      state.worked();
    } catch (error) {
      if (this.polling) state.failed(error);
    } finally {
      this.reading = undefined;
    }
  }

  private sightings({ table, rows, columns }: TableMarks): Sighting[] {
    const { name, config, clock } = this.deps;
    const seen = (version: string, ...column: string[]): Sighting => ({
      ...unitOf([name, table, ...column], ["trigger", redactUrl(config.database ?? "")]),
      version,
      checkedAt: clock.now(),
    });
    return [seen(rows as string), ...Object.entries(columns).map(([column, version]) => seen(version, column))];
  }
}
