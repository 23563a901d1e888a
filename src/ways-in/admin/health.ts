import { describeError, redactUrl } from "../../base/errors.js";
import { within } from "../../base/timing.js";
import { MOST_CLOCK_ERROR_MS } from "../../cache/lookup/clock-gauge.js";
import { ManagerSettings } from "../../cache/manager/settings.js";
import type { Snapshot } from "../../calls/counting/snapshot.js";
import type { Config } from "../../config/schema.js";
import type { Sql } from "../../storage/database/database.js";
import { UpkeepTable } from "../../storage/database/upkeep.js";
import type { CacheQueue } from "../../storage/queue/queue.js";
import { total } from "./overview.js";
import type { Health } from "./shapes.js";

export interface MonitorDeps {
  sql: Sql;
  queue: CacheQueue;
  config(): Config;
  /** One for each process of this gateway. */
  snapshots(): Promise<Snapshot[]>;
}

const ANSWER_MS = 1000;
/** A job that waits this long has no working manager. */
const LONGEST_LAG_MS = 30_000;

/** Asks each part how it is. A part that hangs is asked once, however often the monitor is. */
export class Monitor {
  readonly settings: ManagerSettings;
  private readonly upkeep: UpkeepTable;
  private readonly asking = new Map<string, Promise<unknown>>();

  constructor(private readonly deps: MonitorDeps) {
    this.upkeep = new UpkeepTable(deps.sql);
    this.settings = new ManagerSettings(this.upkeep, deps.config);
  }

  async read(): Promise<{ health: Health; snapshots: Snapshot[] }> {
    const config = this.deps.config();
    const [stored, queued, snapshots] = await Promise.all([
      this.ask("database", async () => ({
        totals: await this.upkeep.totals(),
        refusal: await this.upkeep.recentRefusal(),
        manager: await this.settings.describe(),
      })),
      this.ask("queue", () => this.deps.queue.status()),
      this.deps.snapshots(),
    ]);
    const current = snapshots.filter(({ outdated }) => !outdated);
    const unsure = current.some((snapshot) => snapshot.unsure) ? "the invalidation log cannot be read" : null;
    const logFailure = current.find((snapshot) => snapshot.logFailure)?.logFailure;
    const database = {
      entries: null,
      bytes: null,
      setAside: null,
      ...stored.value?.totals,
      failure: stored.failure ?? (logFailure && `an invalidation cannot be written: ${logFailure}`) ?? unsure,
    };
    const buffers = current.map(({ buffer }) => buffer);
    const queue = {
      backend: config.redis ? "redis" : "postgres",
      depth: queued.value?.depth ?? null,
      lagMs: queued.value?.lagMs ?? null,
      failure: queued.failure ?? buffers.find(({ failure }) => failure)?.failure ?? null,
    };
    const history = {
      dropped: total(
        snapshots.map(({ buffer }) => buffer),
        "dropped",
      ),
      failure: buffers.find(({ loss }) => loss)?.loss ?? queued.value?.storeFailure ?? stored.value?.refusal ?? null,
    };
    const clockAheadMs = current[0]?.clockAheadMs ?? 0;
    const manager = stored.value?.manager ?? null;
    const providers = providersOf(config, snapshots);
    const sources = (snapshots[0]?.sources ?? []).map((source) => {
      const viewsIn = (some: Snapshot[]): Snapshot["sources"] =>
        some.flatMap((snapshot) => snapshot.sources.filter(({ name }) => name === source.name));
      return {
        ...source,
        checks: total(viewsIn(snapshots), "checks"),
        failure: viewsIn(current).find(({ failure }) => failure)?.failure ?? null,
      };
    });
    const degraded = [
      database.failure ? "database" : [],
      queue.failure ? "queue" : [],
      history.failure ? "history" : [],
      Math.abs(clockAheadMs) > MOST_CLOCK_ERROR_MS ? "clock" : [],
      manager?.paused || (queue.lagMs ?? 0) > LONGEST_LAG_MS ? "manager" : [],
      config.workers > 1 && current.length <= config.workers ? "workers" : [],
      providers.filter(({ failure }) => failure).map(({ service }) => `provider:${service}`),
      sources.filter(({ failure }) => failure).map(({ name }) => `source:${name}`),
    ].flat();
    const memories = current.map((snapshot) => snapshot.memory);
    const memory = {
      entries: total(memories, "entries"),
      bytes: total(memories, "bytes"),
      limitBytes: config.cache.memory,
      inFlightBytes: total(memories, "inFlightBytes"),
      residentBytes: total(memories, "residentBytes"),
    };
    return {
      health: { degraded, database, queue, history, clockAheadMs, manager, providers, sources, memory },
      snapshots,
    };
  }

  private async ask<T>(
    part: string,
    question: () => Promise<T>,
  ): Promise<{ value?: T | undefined; failure: string | null }> {
    const asked =
      (this.asking.get(part) as Promise<T> | undefined) ?? question().finally(() => this.asking.delete(part));
    this.asking.set(part, asked);
    try {
      const value = await within(ANSWER_MS, asked);
      return { value, failure: value === undefined ? "it does not answer" : null };
    } catch (error) {
      return { failure: describeError(error) };
    }
  }
}

/** A provider is as its last call left it. */
function providersOf({ services }: Config, snapshots: readonly Snapshot[]): Health["providers"] {
  return Object.entries(services).map(([service, { upstream, throttle }]) => {
    const states = snapshots.flatMap(({ providers }) =>
      providers.flatMap(([name, state]) => (name === service ? state : [])),
    );
    const [latest] = states.toSorted((a, b) => b.at - a.at);
    const current = snapshots.filter(({ outdated }) => !outdated);
    const guards = current.flatMap((snapshot) =>
      snapshot.guards.flatMap(([name, status]) => (name === service ? status : [])),
    );
    const heldOff = guards.flatMap(({ heldOffMs }) => Object.entries(heldOffMs));
    const throttles = guards.flatMap((guard) => guard.throttle ?? []);
    return {
      service,
      upstream: redactUrl(upstream),
      calls: total(states, "calls"),
      failures: total(states, "failures"),
      failure: latest?.failure ?? null,
      down: current.some(({ down }) => down.includes(service)),
      heldOff: {
        tenants: new Set(heldOff.map(([tenant]) => tenant)).size,
        longestMs: Math.max(0, ...heldOff.map(([, ms]) => ms)),
      },
      throttle: throttle
        ? {
            active: total(throttles, "active"),
            waiting: total(throttles, "waiting"),
            dayCalls: Math.max(0, ...throttles.map(({ dayCalls }) => dayCalls)),
            perDay: throttle.perDay ?? null,
          }
        : null,
    };
  });
}
