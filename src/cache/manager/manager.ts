import { setTimeout as delay } from "node:timers/promises";
import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import type { Config } from "../../config/schema.js";
import type { Sql } from "../../storage/database/database.js";
import { EntryTable } from "../../storage/database/entries.js";
import { ObservationTable } from "../../storage/database/observations.js";
import { UpkeepTable } from "../../storage/database/upkeep.js";
import type { Consumer } from "../../storage/queue/consumer.js";
import type { Batch, CacheQueue } from "../../storage/queue/queue.js";
import { ManagerSettings, type Settings } from "./settings.js";
import { removeInvalidated, sweep } from "./sweep.js";
import { BatchWriter } from "./writer.js";

export interface ManagerDeps {
  sql: Sql;
  slowSql: Sql;
  queue: CacheQueue;
  config(): Config;
  /** Makes a stored request again through the normal live path. */
  refresh(service: string, request: unknown): Promise<void>;
  /** It leaves the sweeping to others if a gateway uses this database, whose limits it does not know. */
  isGuest?: boolean | undefined;
  clock: Clock;
  log: Log;
}

const TICK_MS = 200;
const STOP_LIMIT_MS = 3000;
/** Stores wait for each removal, so invalidations are left to gather for this long. */
const REMOVAL_MS = 500;
const RECOVERED_MS = 3000;
const QUEUE_WAIT_MS = 1000;
const PRUNE_SAMPLES_MS = 60_000;

/** The Cache Manager: takes jobs from the queue into the tables, and keeps the tables within their limits. */
export class Manager {
  private readonly table: UpkeepTable;
  private readonly sweeping: UpkeepTable;
  private readonly variables: ManagerSettings;
  private readonly writer: BatchWriter;
  private readonly storing: Outage;
  private settings!: Settings;
  private consumer: Consumer | undefined;
  private stopping = false;
  private loops: Repeating[] = [];
  private readonly refreshing = new Map<string, number>();

  constructor(private readonly deps: ManagerDeps) {
    this.table = new UpkeepTable(deps.sql);
    this.sweeping = new UpkeepTable(deps.slowSql);
    this.variables = new ManagerSettings(this.table, deps.config);
    this.writer = new BatchWriter(new EntryTable(deps.sql), deps.log);
    this.storing = new Outage(deps.log, "storing replies");
  }

  async start(): Promise<void> {
    await this.readSettings();
    this.loops = [
      this.loop("the Cache Manager", () => this.readSettings()),
      this.loop("sweeping the cache", (signal) => this.sweepIfDue(signal)),
      this.loop("refreshing entries", () => this.refreshDue()),
    ];
  }

  /** Waits a little for the queue to empty, so that a restart finds the last replies in the table. */
  async stop(): Promise<void> {
    const deadline = Date.now() + STOP_LIMIT_MS;
    const emptied = async (): Promise<void> => {
      while (!(await this.variables.read()).paused && Date.now() < deadline && (await this.deps.queue.depth()) > 0)
        await delay(20);
    };
    await within(STOP_LIMIT_MS, emptied()).catch(() => undefined);
    this.stopping = true;
    await within(STOP_LIMIT_MS, Promise.all(this.loops.map((loop) => loop.stop())));
    await this.consumer?.close();
  }

  /** Takes a job from its own process, without the queue. False if the job must be queued after all. */
  async storeNow(batch: Batch): Promise<boolean> {
    if (!this.consumer) return false;
    return (await this.handle(batch).catch(() => undefined)) === "done";
  }

  private loop(chore: string, work: (signal: AbortSignal) => Promise<void>): Repeating {
    const outage = new Outage(this.deps.log, chore);
    let failedAt = 0;
    const run = async (signal: AbortSignal): Promise<void> => {
      try {
        await work(signal);
        // Most ticks have nothing to do, and show nothing.
        if (performance.now() - failedAt > RECOVERED_MS) outage.recovered();
      } catch (error) {
        failedAt = performance.now();
        outage.failed(describeError(error));
      }
    };
    return repeat(() => TICK_MS, run);
  }

  private async readSettings(): Promise<void> {
    this.settings = await this.variables.read();
    if (this.settings.paused) {
      const { consumer } = this;
      this.consumer = undefined;
      await consumer?.close();
    } else if (!this.stopping) this.consumer ??= this.deps.queue.consume((batch) => this.handle(batch));
  }

  /** The pause is read again for each job, so that it holds from the moment the command returns. */
  private async handle(batch: Batch): Promise<"done" | "later"> {
    const { paused, batchSize } = await this.variables.read();
    if (paused) return "later";
    try {
      await this.writer.write(batch, batchSize);
    } catch (error) {
      this.storing.failed(describeError(error));
      throw error;
    }
    this.storing.recovered();
    return "done";
  }

  private async sweepIfDue(signal: AbortSignal): Promise<void> {
    const { isGuest, queue, clock } = this.deps;
    const { paused, sweepInterval } = this.settings;
    // What is invalidated or erased goes whatever the limits are, and during a pause too.
    if (await this.table.claim("remove invalidated", REMOVAL_MS)) await removeInvalidated(this.sweeping, signal);
    if (paused || (isGuest && (await this.table.hasGateways()))) return;
    if (!(await this.claim("sweep", sweepInterval))) return;
    // A queue that does not answer may hold replies of any age.
    const queuedSince = (await within(QUEUE_WAIT_MS, queue.waitingSince()).catch(() => undefined)) ?? 0;
    await sweep(this.sweeping, this.settings, { now: clock.now(), queuedSince }, signal);
    if (await this.claim("prune samples", PRUNE_SAMPLES_MS))
      await new ObservationTable(this.deps.slowSql).prune(clock.now());
  }

  private async claim(chore: string, everyMs: number): Promise<boolean> {
    return !this.settings.paused && (await this.table.claim(chore, everyMs));
  }

  /** One manager claims each round, so the rate holds however many there are. */
  private async refreshDue(): Promise<void> {
    const { refreshInterval } = this.settings;
    for (const [service, { operations, refreshPerSecond }] of Object.entries(this.deps.config().services)) {
      if (!Object.values(operations).some((operation) => operation.refresh)) continue;
      const every = Math.max(refreshInterval, 1000 / refreshPerSecond);
      const quota = Math.floor((refreshPerSecond * every) / 1000);
      // Calls that hang use up the quota too, so a slow provider is not piled upon.
      const room = Math.min(quota, 2 * quota - (this.refreshing.get(service) ?? 0));
      if (room <= 0 || !(await this.claim(`refresh ${service}`, every))) continue;
      for (const request of await this.table.claimRefreshes(service, new Date(this.deps.clock.now()), room)) {
        void this.refreshOne(service, request);
      }
    }
  }

  private async refreshOne(service: string, request: unknown): Promise<void> {
    const count = (change: number): unknown =>
      this.refreshing.set(service, (this.refreshing.get(service) ?? 0) + change);
    count(1);
    await this.deps.refresh(service, request).catch((error: unknown) => {
      this.deps.log.warn({ service, cause: describeError(error) }, "a refresh failed; the old copy stays");
    });
    count(-1);
  }
}
