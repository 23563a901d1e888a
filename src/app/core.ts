import type { Clock } from "../base/clock.js";
import { InFlight } from "../base/in-flight.js";
import type { Log } from "../base/log.js";
import { type LogOutput, standardOutput } from "../base/log-output.js";
import { Cache } from "../cache/lookup/cache.js";
import { Manager } from "../cache/manager/manager.js";
import { Ledger } from "../cache/sources/ledger.js";
import { Sources } from "../cache/sources/sources.js";
import { Calls } from "../calls/calls.js";
import { createReadSources } from "../calls/containment/rows.js";
import { AccessLog } from "../calls/counting/access-log.js";
import { type Snapshot, snapshotOf } from "../calls/counting/snapshot.js";
import { LearntRules } from "../calls/rules/learnt-rules.js";
import { Services } from "../calls/services.js";
import { forReload } from "../config/reload.js";
import type { Config } from "../config/schema.js";
import { CheckTable } from "../storage/database/checks.js";
import { Locks } from "../storage/database/locks.js";
import { ObservationTable } from "../storage/database/observations.js";
import { RuleTable } from "../storage/database/rules.js";
import { ThrottleTable } from "../storage/database/throttles.js";
import { VersionTable } from "../storage/database/versions.js";
import { WsdlTable } from "../storage/database/wsdls.js";
import { inspectSettings } from "../storage/inspect.js";
import type { CacheQueue } from "../storage/queue/queue.js";
import { Guards } from "../upstream/guard/guards.js";
import { type Database, startDatabase, startQueue } from "./backend.js";
import type { Shutdown } from "./shutdown.js";

export interface CoreOptions {
  config: Config;
  clock: Clock;
  log: Log;
  /** Takes the access log. By default, standard output. */
  output?: LogOutput | undefined;
  /** Whether a Cache Manager runs in this process. */
  manages: boolean;
  /** This config may not be the one that sets the cache's limits. */
  isGuest?: boolean;
  /** This process's part of `cache.memory`. */
  memoryBytes: number;
}

/** All that answers a SOAP call, without any way in. */
export interface Core {
  database: Database;
  queue: CacheQueue;
  cache: Cache;
  locks: Locks;
  sources: Sources;
  services: Services;
  calls: Calls;
  accessLog: AccessLog;
  /** Copies the operator's expressions to the database, and drops entries keyed by former ones. */
  publishRules(): Promise<void>;
  /** Takes on new services, sources and policies. If it throws, the old ones stay. */
  reload(config: Config): Promise<void>;
  snapshot(): Snapshot;
}

/** The shares of memory for remembered requests and for replies read into rows. The rest holds replies. */
const MEMO_SHARE = 1 / 8;
const ROWS_SHARE = 1 / 8;

export async function startCore(
  { config, clock, log, output = standardOutput(), manages, isGuest, memoryBytes }: CoreOptions,
  shutdown: Shutdown,
): Promise<Core> {
  for (const warning of inspectSettings(config).warnings) log.warn(warning);
  const database = await startDatabase(config, shutdown, log);
  const queue = await startQueue(config, database, shutdown, log);
  const { sql, logSql, slowSql } = database;
  const ruleTable = new RuleTable(sql);
  const rules = new LearntRules(ruleTable, log);
  const locks = new Locks(database.url);
  shutdown.onStop(() => locks.close());

  // The manager stops after the cache, so that it can store what the cache still holds.
  let manager: Manager | undefined;
  shutdown.onStop(() => manager?.stop());

  let queueBytes = config.limits.queue;
  const memoBytes = Math.floor(memoryBytes * MEMO_SHARE);
  const cache = new Cache({
    ...database,
    queue,
    locks,
    memoryBytes: Math.floor(memoryBytes * (1 - MEMO_SHARE - ROWS_SHARE)),
    queueBytes: () => queueBytes,
    // Redis takes jobs while the database is down, and costs it nothing.
    storeNow: manages && !config.redis ? async (batch) => (await manager?.storeNow(batch)) ?? false : undefined,
    clock,
    log,
  });
  shutdown.onStop(() => cache.stop());
  let synced = Promise.resolve();
  cache.on("changes", ({ rulesVersion }) => {
    synced = rules.sync(rulesVersion);
  });
  // What silenced the log's connection has silenced the idle ones too, and each would cost a query its time limit.
  cache.on("reconnected", () => {
    for (const pool of [sql, logSql, slowSql, database.throttleSql]) pool.close().catch(() => undefined);
  });
  await cache.start();
  await synced;

  const { follower, invalidations } = cache;
  const ledger = new Ledger({ table: new VersionTable(logSql), follower, invalidations, clock });
  const sources = new Sources({ ledger, locks, clock, log });
  shutdown.onStop(() => sources.stop());
  await sources.configure(config.sources);
  const readSources = createReadSources(memoryBytes * ROWS_SHARE);
  const services = new Services({ config, learnt: rules, sources, readSources, wsdls: new WsdlTable(sql), log });
  shutdown.onStop(() => services.close());
  const guards = new Guards({ table: new ThrottleTable(database.throttleSql), clock, log });
  shutdown.onStop(() => guards.stop());
  await guards.configure(config.services);
  const inFlight = new InFlight(() => services.config.limits.inFlight / config.workers);
  const [observations, checks] = [new ObservationTable(sql), new CheckTable(sql)];
  const calls = new Calls({ cache, guards, inFlight, memoBytes, observations, checks, clock, log });
  const accessLog = new AccessLog({ isOn: () => services.config.accessLog, output, clock, log });
  shutdown.onStop(() => accessLog.stop());
  shutdown.onStop(() => calls.stop());

  if (manages) {
    const refresh = async (name: string, request: unknown): Promise<void> => {
      const service = services.get(name);
      if (service) await calls.refresh(service, request);
    };
    manager = new Manager({ sql, slowSql, queue, config: () => services.config, refresh, isGuest, clock, log });
    await manager.start();
  }

  const publishRules = async (): Promise<void> => {
    const outdated = await services.publish(ruleTable);
    if (outdated.length > 0) await cache.invalidations.invalidate(outdated);
  };
  const reload = async (given: Config): Promise<void> => {
    const { config: next, needRestart } = forReload(services.config, given);
    services.validate(next);
    await sources.configure(next.sources);
    services.replace(next);
    await guards.configure(next.services);
    queueBytes = next.limits.queue;
    log.level = next.logLevel;
    if (needRestart.length > 0) log.warn({ keys: needRestart }, "these settings change only with a restart");
  };
  const snapshot = (): Snapshot => snapshotOf(cache, calls, sources, accessLog);
  return { database, queue, cache, locks, sources, services, calls, accessLog, publishRules, reload, snapshot };
}
