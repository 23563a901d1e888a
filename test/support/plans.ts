import { createLog } from "../../src/base/log.js";
import { draftPlan, planCall } from "../../src/calls/planning/planner.js";
import { LearntRules } from "../../src/calls/rules/learnt-rules.js";
import { Service } from "../../src/calls/service.js";
import { checkConfig } from "../../src/config/load.js";

/** Plans requests for a service that caches every operation, with no database or provider. */
export function planner(operation = {}, settings = {}) {
  const services = {
    s: { upstream: "http://127.0.0.1:1/", operations: { "*": { ttl: "1m", ...operation } }, ...settings },
  };
  const config = checkConfig({ secret: "0123456789abcdef", services }, ".", () => "test");
  const log = createLog("silent");
  const service = new Service("s", { config, learnt: new LearntRules(undefined, log), log });
  const request = (body, headers = {}, path = "") => ({
    path,
    gatewayUrl: () => "http://127.0.0.1:2",
    body: Buffer.from(body),
    headers: Object.entries({ "Content-Type": "text/xml", ...headers }).flat(),
  });
  const plan = (...args) => planCall(service, request(...args));
  const key = async (...args) => {
    const { cached, bypass } = await plan(...args);
    if (!cached) throw new Error(`bypassed: ${bypass}`);
    return cached.key;
  };
  const draft = (...args) => draftPlan(service, request(...args));
  return { service, request, plan, draft, key, id: async (...args) => (await key(...args)).id };
}
