import { describeError } from "../base/errors.js";
import type { Log } from "../base/log.js";
import type { Config } from "../config/schema.js";
import { gatewayHandlers } from "../ways-in/gateway/gateway.js";
import { Listener } from "../ways-in/http/listener.js";
import { ChangedService } from "../ways-in/invalidation/changed.js";
import { InvalidationService } from "../ways-in/invalidation/web-service.js";
import type { Core } from "./core.js";
import type { Shutdown } from "./shutdown.js";

/** Binds the port that SOAP clients call. Throws UserError. */
export async function openGateway({ listen, tls, limits }: Config, shutdown: Shutdown): Promise<Listener> {
  const listener = await Listener.open({
    address: listen,
    setting: "listen",
    tls,
    headersTimeout: limits.slowSender,
    hasLane: true,
  });
  shutdown.onStop(() => listener.close(0));
  return listener;
}

export function serveGateway(listener: Listener, core: Core, shutdown: Shutdown, log: Log): void {
  const { services, calls, accessLog, cache, sources } = core;
  const { invalidations } = cache;
  const { inFlight, clock } = calls.deps;
  const invalidation = new InvalidationService(invalidations);
  const changed = new ChangedService({ config: () => services.config, sources, invalidations, inFlight, clock });
  const { inFull, inLane } = gatewayHandlers({
    ...{ services, calls, accessLog, log },
    onSmallAnswer: (request) => listener.lane?.invite(request),
    invalidation: (...args) => invalidation.handle(...args),
    changed: (...args) => changed.handle(...args),
  });
  listener.serve(inFull, inLane);
  shutdown.onStop(() => listener.close(services.longestCall));

  const stopping = new AbortController();
  shutdown.onStop(() => stopping.abort());
  cache.entries.warm(stopping.signal).catch((error: unknown) => {
    if (!stopping.signal.aborted) log.warn({ cause: describeError(error) }, "memory was not warmed");
  });
}
