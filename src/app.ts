import { adminHandler } from "./admin/admin.js";
import { type Core, startCore } from "./assembly/core.js";
import { Parts } from "./assembly/parts.js";
import type { Clock } from "./base/clock.js";
import { describeError, errorCode, UserError } from "./base/errors.js";
import type { Log } from "./base/log.js";
import { Bridge, DEFAULT_BRIDGE, hasBridge } from "./bridge/bridge.js";
import { installScript } from "./bridge/install.js";
import { SqlCalls } from "./bridge/sql-calls.js";
import { preload } from "./calls/preload.js";
import type { Config } from "./config/schema.js";
import type { Address } from "./config/values.js";
import { gatewayHandler } from "./gateway/gateway.js";
import { dialable, hostPort, Listener } from "./http/listener.js";
import { InvalidationService } from "./invalidation/web-service.js";
import { inspectSources } from "./sources/inspect.js";
import { runScript } from "./store/sql-text.js";

export interface AppOptions {
  config: Config;
  clock: Clock;
  log: Log;
}

export interface App {
  url: string;
  adminUrl: string;
  core: Core;
  stop(): Promise<void>;
}

const DEFAULT_ADMIN: Address = { host: "127.0.0.1", port: 8081 };

/** Starts a gateway. Throws UserError, with nothing left running. */
export function startApp({ config, clock, log }: AppOptions): Promise<App> {
  const parts = new Parts(log);
  return parts.guard(async () => {
    const [problem] = (await inspectSources(config)).errors;
    if (problem) throw new UserError(problem);
    const headersTimeout = config.limits.slowSender;
    const gateway = await Listener.open({ address: config.listen, setting: "listen", tls: config.tls, headersTimeout });
    parts.onStop(() => gateway.close(0));
    const admin = await onConfiguredOrFreePort(config.admin.listen, DEFAULT_ADMIN, (address) =>
      Listener.open({ address, setting: "admin.listen", headersTimeout }),
    );
    parts.onStop(() => admin.close(0));
    const bridge = hasBridge(config)
      ? await onConfiguredOrFreePort(config.bridge.listen, DEFAULT_BRIDGE, (address) =>
          Bridge.open(address, config, log),
        )
      : undefined;
    parts.onStop(() => bridge?.close(0));

    const core = await startCore(
      { config, clock, log, manages: config.manager.enabled, memoryBytes: config.cache.memory },
      parts,
    );
    await core.publishRules();
    const { services, calls, cache } = core;
    const invalidation = new InvalidationService(cache.invalidations);
    gateway.serve(gatewayHandler({ services, calls, log, invalidation: (...args) => invalidation.handle(...args) }));
    admin.serve(adminHandler());
    const gatewayUrl = (): string => services.config.publicUrl ?? gateway.url;
    bridge?.serve(new SqlCalls({ services, calls, gatewayUrl, log }));
    if (bridge && core.database.owned)
      await runScript(core.database.url, installScript(config, dialable(bridge.address)));
    parts.onStop(() => {
      const longestCall = Math.max(...services.all().map((service) => service.config.timeout));
      return Promise.all([gateway.close(longestCall), bridge?.close(longestCall)]);
    });

    const stopping = new AbortController();
    parts.onStop(() => stopping.abort());
    const { signal } = stopping;
    cache.entries.warm(signal).catch((error: unknown) => {
      if (!signal.aborted) log.warn({ cause: describeError(error) }, "memory was not warmed");
    });
    for (const service of services.all()) void preload(service, { calls, gatewayUrl: gatewayUrl(), log, signal });

    const urls = services.all().map(({ name }) => `${gateway.url}/${name}`);
    log.info(
      { url: gateway.url, admin: admin.url, bridge: bridge && hostPort(bridge.address), services: urls },
      "soapcache is ready",
    );
    return { url: gateway.url, adminUrl: admin.url, core, stop: () => parts.stop() };
  });
}

/** A port that the operator never asked for must not keep a second gateway from starting. */
export async function onConfiguredOrFreePort<T>(
  configured: Address | undefined,
  usual: Address,
  open: (address: Address) => Promise<T>,
): Promise<T> {
  try {
    return await open(configured ?? usual);
  } catch (error) {
    if (configured || errorCode((error as Error).cause) !== "EADDRINUSE") throw error;
    return await open({ ...usual, port: 0 });
  }
}
