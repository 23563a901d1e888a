import { createLog } from "../base/log.js";
import { LearntRules } from "../calls/rules/learnt-rules.js";
import { Service } from "../calls/service.js";
import type { Config } from "../config/schema.js";

/** A person is waiting, so a provider gets less time for its WSDL than for a call. */
const WSDL_TIMEOUT_MS = 5000;

/** A service for looking at, with no cache behind it. */
export function offlineService(config: Config, name: string, rules?: LearntRules): Service {
  const log = createLog("silent");
  const services = Object.entries(config.services).map(([key, service]) => [
    key,
    { ...service, timeout: Math.min(service.timeout, WSDL_TIMEOUT_MS) },
  ]);
  return new Service(name, {
    config: { ...config, services: Object.fromEntries(services) },
    learnt: rules ?? new LearntRules(undefined, log),
    log,
  });
}
