import { describeError } from "../base/errors.js";
import type { Log } from "../base/log.js";
import type { Calls } from "./calls.js";
import { planCall } from "./planning/planner.js";
import { requestFromFile } from "./planning/repeat.js";
import type { Service } from "./service.js";

export interface PreloadDeps {
  calls: Calls;
  gatewayUrl: string;
  log: Log;
  signal: AbortSignal;
}

/** Makes the calls in a service's `preload` files, one at a time. One that is still cached costs nothing. */
export async function preload(service: Service, { calls, gatewayUrl, log, signal }: PreloadDeps): Promise<void> {
  for (const { file, action } of service.config.preload) {
    if (signal.aborted) return;
    try {
      const request = await requestFromFile(service, file, action, gatewayUrl);
      // A call that is not cacheable may be a payment, and must not go out at every start.
      const { bypass } = await planCall(service, request);
      if (bypass) throw new Error(`it is not cacheable: ${bypass}`);
      const { verdict, rest } = await calls.call(service, { ...request, inBackground: true });
      rest?.destroy();
      if (verdict.detail) throw new Error(verdict.detail);
    } catch (error) {
      log.warn({ service: service.name, file, cause: describeError(error) }, "a request was not preloaded");
    }
  }
}
