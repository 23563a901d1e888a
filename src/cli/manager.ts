import { startQueue } from "../app/backend.js";
import { startCore } from "../app/core.js";
import { Shutdown } from "../app/shutdown.js";
import { systemClock } from "../base/clock.js";
import { createLog } from "../base/log.js";
import { ManagerSettings } from "../cache/manager/settings.js";
import { managerStatus } from "../cache/manager/status.js";
import { loadConfig } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { UpkeepTable } from "../storage/database/upkeep.js";
import {
  type CommonOptions,
  commandLog,
  loadOrDefault,
  print,
  reloadSignal,
  report,
  stopSignal,
  table,
} from "./common.js";
import { withDatabase } from "./database.js";

export async function run(options: CommonOptions): Promise<void> {
  const stopped = stopSignal();
  const load = (): Config => loadConfig(options.config, process.env, { needsServices: false });
  const config = load();
  const log = createLog(config.logLevel);
  const shutdown = new Shutdown(log);
  const onReload = reloadSignal(log);
  // It answers no callers, so it keeps no replies in memory.
  const core = await shutdown.guard(() =>
    startCore({ config, clock: systemClock, log, manages: true, memoryBytes: 0 }, shutdown),
  );
  onReload(() => core.reload(load()));
  log.info("the Cache Manager is ready");
  await stopped;
  await shutdown.stop();
}

export async function status(options: CommonOptions): Promise<void> {
  const config = loadOrDefault(options);
  const found = await withDatabase(config, async (database, shutdown) => {
    const upkeep = new UpkeepTable(database.sql);
    const queue = await startQueue(config, database, shutdown, commandLog());
    return await managerStatus(new ManagerSettings(upkeep, () => config), upkeep, queue);
  });
  const rows = [
    ["state", found.paused ? "paused" : "running"],
    ["queue depth", `${found.queue.depth} jobs, on ${found.queue.backend}`],
    ["queue lag", `${(found.queue.lagMs / 1000).toFixed(1)}s`],
    ["entries", `${found.entries}, with ${found.bytes} bytes of replies`],
    ["set aside", `${found.setAside} records`],
    ...found.variables.map(({ name, value, from }) => [name, from === "set" ? `${value} (set)` : value]),
  ];
  report(options, found, table(rows));
}

export async function setPaused(paused: boolean, options: CommonOptions): Promise<void> {
  await withSettings(options, (settings) => settings.setPaused(paused));
  print(paused ? "Paused. Calls are still answered, and invalidations still take effect." : "Continuing.");
}

export async function set(name: string, value: string, options: CommonOptions): Promise<void> {
  await withSettings(options, (settings) => settings.set(name, value));
  print(`${name} is now ${value === "default" ? "as in the config" : value}.`);
}

function withSettings(options: CommonOptions, change: (settings: ManagerSettings) => Promise<void>): Promise<void> {
  const config = loadOrDefault(options);
  return withDatabase(config, ({ sql }) => change(new ManagerSettings(new UpkeepTable(sql), () => config)));
}
