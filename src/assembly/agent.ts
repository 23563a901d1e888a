import { type Agent, buildAgent, type Connected } from "../agent/agent.js";
import { Memo } from "../agent/memo.js";
import { systemClock } from "../base/clock.js";
import { describeError } from "../base/errors.js";
import { createLog, Outage } from "../base/log.js";
import { repeat } from "../base/timing.js";
import { configFrom } from "../config/load.js";
import type { ConfigInput } from "../config/schema.js";
import { requireSources } from "../sources/inspect.js";
import { startCore } from "./core.js";
import { Parts } from "./parts.js";

// The package's export soapcache/agent.

export type { Agent, AgentEntry, RememberOptions } from "../agent/agent.js";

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
  await requireSources(config);

  const isGuest = Object.keys(config.services).length === 0;
  const outage = new Outage(log, "starting the cache");
  let running: (Connected & { parts: Parts }) | undefined;
  const connect = async (): Promise<void> => {
    if (running) return;
    const parts = new Parts(log);
    try {
      const own = { config, clock, log, manages: config.manager.enabled, memoryBytes: config.cache.memory, isGuest };
      const { cache, locks, sources } = await parts.guard(() => startCore(own, parts));
      // This opens the connection, which the first call would not wait for.
      await locks.unlock("");
      const memo = new Memo({ cache, locks, clock, log });
      parts.onStop(() => memo.drain());
      running = { parts, memo, sources, invalidations: cache.invalidations };
      outage.recovered();
    } catch (error) {
      outage.failed(describeError(error));
    }
  };
  await connect();
  const connecting = repeat(() => RECONNECT_MS, connect);

  const close = async (): Promise<void> => {
    await connecting.stop();
    const parts = running?.parts;
    running = undefined;
    await parts?.stop();
  };
  return buildAgent({
    sources: config.sources,
    requireColumn: (path) => requireSources(config, [path]),
    connected: () => running,
    close,
  });
}
