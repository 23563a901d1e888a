import type { Clock } from "../base/clock.js";
import type { Log } from "../base/log.js";
import { Calls } from "../calls/calls.js";
import { createReadSources } from "../calls/derivations.js";
import { LearntRules } from "../calls/learnt-rules.js";
import { Services } from "../calls/services.js";
import { type Snapshot, snapshotOf } from "../calls/snapshot.js";
import { forReload } from "../config/reload.js";
import type { Config } from "../config/schema.js";
import { Cache } from "../lookup/cache.js";
import { Manager } from "../manager/manager.js";
import type { CacheQueue } from "../queue/queue.js";
import { Ledger } from "../sources/ledger.js";
import { Sources } from "../sources/sources.js";
import { Locks } from "../store/locks.js";
import { RuleTable } from "../store/rules.js";
import { VersionTable } from "../store/versions.js";
import { WsdlTable } from "../store/wsdls.js";
import { type Database, startDatabase, startQueue } from "./backend.js";
import type { Parts } from "./parts.js";

export interface CoreOptions {
  config: Config;
  clock: Clock;
  log: Log;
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
  { config, clock, log, manages, isGuest, memoryBytes }: CoreOptions,
  parts: Parts,
): Promise<Core> {
  const database = await startDatabase(config, parts, log);
  const queue = await startQueue(config, database, parts, log);
  const { sql } = database;
  const ruleTable = new RuleTable(sql);
  const rules = new LearntRules(ruleTable, log);
  const locks = new Locks(database.url);
  parts.onStop(() => locks.close());

  // The manager stops after the cache, so that it can store what the cache still holds.
  let manager: Manager | undefined;
  parts.onStop(() => manager?.stop());

  const memoBytes = Math.floor(memoryBytes * MEMO_SHARE);
  const cache = new Cache({
    ...database,
    queue,
    memoryBytes: Math.floor(memoryBytes * (1 - MEMO_SHARE - ROWS_SHARE)),
    clock,
    log,
  });
  parts.onStop(() => cache.stop());
  let synced = Promise.resolve();
  cache.on("changes", ({ rulesVersion }) => {
    synced = rules.sync(rulesVersion);
  });
  await cache.start();
  await synced;

  const { follower, invalidations } = cache;
  const ledger = new Ledger({ table: new VersionTable(sql), follower, invalidations, clock });
  const sources = new Sources({ ledger, locks, clock, log });
  parts.onStop(() => sources.stop());
  await sources.configure(config.sources);
  const readSources = createReadSources(memoryBytes * ROWS_SHARE);
  const services = new Services({ config, rules, sources, readSources, wsdls: new WsdlTable(sql), log });
  parts.onStop(() => services.close());
  const calls = new Calls({ cache, memoBytes, clock, log });

  if (manages) {
    const refresh = async (name: string, request: unknown): Promise<void> => {
      const service = services.get(name);
      if (service) await calls.refresh(service, request);
    };
    manager = new Manager({ sql, queue, config: () => services.config, refresh, isGuest, clock, log });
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
    log.level = next.logLevel;
    if (needRestart.length > 0) log.warn({ keys: needRestart }, "these settings change only with a restart");
  };
  const snapshot = (): Snapshot => snapshotOf(cache, calls, sources);
  return { database, queue, cache, locks, sources, services, calls, publishRules, reload, snapshot };
}
