import { systemClock } from "../base/clock.js";
import { describeError, UserError } from "../base/errors.js";
import { createLog, Outage } from "../base/log.js";
import { repeat } from "../base/timing.js";
import { requireSources } from "../cache/sources/inspect.js";
import { configFrom } from "../config/load.js";
import type { ConfigInput } from "../config/schema.js";
import { inspectSettings } from "../storage/inspect.js";
import { type Agent, buildAgent, type Connected } from "../ways-in/agent/agent.js";
import { Memo } from "../ways-in/agent/memo.js";
import { startCore } from "./core.js";
import { Shutdown } from "./shutdown.js";

// The package's export soapcache/agent.

export type { Agent, AgentEntry, DataName, RememberOptions } from "../ways-in/agent/agent.js";

/** A gateway's config, in which `services` may be left out. */
export type AgentConfig = Partial<ConfigInput>;

export interface AgentOptions {
  /** Milliseconds since the epoch. For tests that move time. */
  clock?: { now(): number };
  /** Takes the JSON log lines in place of standard error. */
  log?: { write(line: string): void };
}

const RECONNECT_MS = 1000;

/** Rejects for a bad config alone. While the database is down, the agent runs each function and keeps trying. */
export async function startAgent(settings: AgentConfig | string = {}, options: AgentOptions = {}): Promise<Agent> {
  const config = configFrom(settings, { needsServices: false });
  const log = createLog(config.logLevel, options.log ?? process.stderr);
  const clock = options.clock ?? systemClock;
  const { errors } = inspectSettings(config);
  if (errors.length > 0) throw new UserError(errors.join("; "));
  for (const warning of await requireSources(config)) log.warn(warning);

  const isGuest = Object.keys(config.services).length === 0;
  const outage = new Outage(log, "starting the cache");
  let running: (Connected & { shutdown: Shutdown }) | undefined;
  const connect = async (): Promise<void> => {
    if (running) return;
    const shutdown = new Shutdown(log);
    try {
      const own = { config, clock, log, manages: config.manager.enabled, memoryBytes: config.cache.memory, isGuest };
      const { cache, locks, sources } = await shutdown.guard(() => startCore(own, shutdown));
      // This opens the connection, which the first call would not wait for.
      await locks.unlock("");
      const memo = new Memo({ cache, log });
      running = { shutdown, memo, sources, invalidations: cache.invalidations };
      outage.recovered();
    } catch (error) {
      outage.failed(describeError(error));
    }
  };
  await connect();
  const connecting = repeat(() => RECONNECT_MS, connect);

  const close = async (): Promise<void> => {
    await connecting.stop();
    const shutdown = running?.shutdown;
    running = undefined;
    await shutdown?.stop();
  };
  return buildAgent({
    sources: config.sources,
    requireColumn: async (path) => void (await requireSources(config, [path])),
    connected: () => running,
    close,
  });
}
