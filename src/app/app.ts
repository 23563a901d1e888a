import type { Clock } from "../base/clock.js";
import { describeError, errorCode } from "../base/errors.js";
import type { Log } from "../base/log.js";
import type { LogOutput } from "../base/log-output.js";
import { requireSources } from "../cache/sources/inspect.js";
import { preload } from "../calls/preload.js";
import type { Config } from "../config/schema.js";
import type { Address } from "../config/values.js";
import { runScript } from "../storage/database/sql-text.js";
import { adminHandler } from "../ways-in/admin/admin.js";
import { Bridge, DEFAULT_BRIDGE, hasBridge } from "../ways-in/bridge/bridge.js";
import { installScript } from "../ways-in/bridge/install.js";
import { SqlCalls } from "../ways-in/bridge/sql-calls.js";
import { dialable, hostPort, Listener } from "../ways-in/http/listener.js";
import { type Core, startCore } from "./core.js";
import { openGateway, serveGateway } from "./gateway.js";
import { Shutdown } from "./shutdown.js";
import { WorkerPool } from "./workers/pool.js";

export interface AppOptions {
  config: Config;
  clock: Clock;
  log: Log;
  /** Takes the access log. By default, standard output. */
  output?: LogOutput;
}

export interface App {
  url: string;
  adminUrl: string;
  core: Core;
  /** Throws UserError, and then the old config stays. */
  reload(config: Config): Promise<void>;
  stop(): Promise<void>;
}

const DEFAULT_ADMIN: Address = { host: "127.0.0.1", port: 8081 };

/** Starts a gateway. With workers, this process keeps all but the gateway's port. Throws UserError, with nothing left running. */
export function startApp({ config, clock, log, output }: AppOptions): Promise<App> {
  const shutdown = new Shutdown(log);
  return shutdown.guard(async () => {
    for (const warning of await requireSources(config)) log.warn(warning);
    const gateway = config.workers === 1 ? await openGateway(config, shutdown) : undefined;
    const admin = await onConfiguredOrFreePort(config.admin.listen, DEFAULT_ADMIN, (address) =>
      Listener.open({
        address,
        setting: "admin.listen",
        tls: config.admin.tls,
        headersTimeout: config.limits.slowSender,
      }),
    );
    shutdown.onStop(() => admin.close(0));
    const bridge = hasBridge(config)
      ? await onConfiguredOrFreePort(config.bridge.listen, DEFAULT_BRIDGE, (address) =>
          Bridge.open(address, config, log),
        )
      : undefined;
    shutdown.onStop(() => bridge?.close(0));

    const share = Math.floor(config.cache.memory / (gateway ? 1 : config.workers + (bridge ? 1 : 0)));
    const memoryBytes = gateway || bridge ? share : 0;
    const core = await startCore(
      { config, clock, log, output, manages: config.manager.enabled, memoryBytes },
      shutdown,
    );
    await core.publishRules();
    const { services, calls, accessLog, cache, database, queue } = core;
    const pool = gateway ? undefined : poolFor(core, share, shutdown, log);
    if (gateway) serveGateway(gateway, core, shutdown, log);
    const url = gateway?.url ?? (await (pool as WorkerPool).start());

    const gatewayUrl = (): string => services.config.publicUrl ?? url;
    bridge?.serve(new SqlCalls({ services, calls, accessLog, gatewayUrl, log }));
    if (bridge && database.owned) {
      await runScript(database.url, installScript(config, dialable(bridge.address), [], { isEmbedded: true }));
    }
    shutdown.onStop(() => bridge?.close(services.longestCall));

    const snapshots = async (): ReturnType<WorkerPool["snapshots"]> => [
      core.snapshot(),
      ...((await pool?.snapshots()) ?? []),
    ];
    admin.serve(
      adminHandler({
        sql: database.sql,
        queue,
        config: () => services.config,
        invalidations: cache.invalidations,
        snapshots,
        clock,
      }),
    );

    const stopping = new AbortController();
    shutdown.onStop(() => stopping.abort());
    const prepareServices = (): void => {
      for (const service of services.all()) {
        void service.checkOperationNames();
        void preload(service, { calls, gatewayUrl: gatewayUrl(), log, signal: stopping.signal });
      }
    };
    prepareServices();
    const reload = async (next: Config): Promise<void> => {
      for (const warning of await requireSources(next)) log.warn(warning);
      await core.reload(next);
      await pool?.reload(services.config);
      await core
        .publishRules()
        .catch((error: unknown) =>
          log.warn({ cause: describeError(error) }, "the expressions were not copied to the database"),
        );
      prepareServices();
    };

    const urls = services.all().map(({ name }) => `${url}/${name}`);
    log.info(
      { url, admin: admin.url, bridge: bridge && hostPort(bridge.address), services: urls },
      "soapcache is ready",
    );
    return { url, adminUrl: admin.url, core, reload, stop: () => shutdown.stop() };
  });
}

function poolFor(
  { services, accessLog, cache: { invalidations } }: Core,
  memoryBytes: number,
  shutdown: Shutdown,
  log: Log,
): WorkerPool {
  const pool = new WorkerPool({
    config: () => services.config,
    memoryBytes,
    hear: (news) => invalidations.hear(news),
    accessLog,
    log,
  });
  invalidations.tellSiblings = (news) => pool.tell(news);
  shutdown.onStop(() => pool.stop(services.longestCall));
  return pool;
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
