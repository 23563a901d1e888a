import { LRUCache } from "lru-cache";
import { sha256 } from "../base/digest.js";
import type { Plan } from "./plan.js";
import type { CallRequest } from "./request.js";
import type { Service } from "./service.js";

/** V8 hashes a string of over 16 KB by its length alone, and long ones cost memory. */
const LONGEST_LITERAL = 4096;
const PLAN_OVERHEAD = 1200;

/** Remembers the plans of requests by their bytes, so that a repeated request needs no XML parsing. */
export class PlanMemo {
  private readonly plans: LRUCache<string, Plan>;

  constructor(maxBytes: number) {
    this.plans = new LRUCache({
      maxSize: Math.max(1, Math.floor(maxBytes)),
      sizeCalculation: (plan, print) => print.length + 2 * textHeldBy(plan) + PLAN_OVERHEAD,
    });
  }

  get bytes(): number {
    return this.plans.calculatedSize;
  }

  get(service: Service, request: CallRequest): Plan | undefined {
    if (request.pinned || request.stream) return undefined;
    const plan = this.plans.get(printOf(service, request));
    return plan?.service === service && plan.rulesVersion === service.rules.version ? plan : undefined;
  }

  set(request: CallRequest, plan: Plan): void {
    // A time limit may have struck because the machine was busy.
    if (request.pinned || request.stream || plan.bypass === "bad-expression") return;
    this.plans.set(printOf(plan.service, request), plan);
  }
}

/** All that a plan depends on. No header holds a line break, so the parts cannot run together. */
function printOf(service: Service, { path, headers, body }: CallRequest): string {
  const { keyedHeaders } = service;
  let head = `${service.name} ${path}\n`;
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] as string;
    if (keyedHeaders.has(name.toLowerCase())) head += `${name}:${headers[at + 1]}\n`;
  }
  if (head.length > LONGEST_LITERAL) head = `${sha256(head)}\n`;
  return body.length > LONGEST_LITERAL ? `${head}\n#${sha256(body)}` : `${head}\n=${body.toString("latin1")}`;
}

function textHeldBy({ operation, messageId, cached }: Plan): number {
  return (
    2 * (operation?.expandedName.length ?? 0) +
    (messageId?.value.length ?? 0) +
    (cached?.key.serviceKey.length ?? 0) +
    (cached?.key.messageKey.length ?? 0) +
    (cached?.derivation ? JSON.stringify(cached.derivation.query).length : 0)
  );
}
