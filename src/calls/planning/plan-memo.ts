import { LRUCache } from "lru-cache";
import { LARGE, sha256, sha256InTurns } from "../../base/digest.js";
import type { MessageId } from "../../formats/soap/addressing.js";
import type { Span } from "../../formats/xml/scan.js";
import type { CallRequest } from "../request.js";
import type { Service } from "../service.js";
import type { Plan } from "./plan.js";

/** V8 hashes a string of over 16 KB by its length alone, and long ones cost memory. */
const LONGEST_LITERAL = 4096;
const PLAN_OVERHEAD = 1200;

/** Only a guess at where the MessageID stands. Its characters cannot be markup, so they cannot change the parse. */
const ID_SLOT = /(MessageID(?:\s[^<>]{0,300})?>)([\w:./@+=-]{1,200})</;

/**
 * Remembers the plans of requests by their bytes, so that a repeated request needs no XML parsing. Where a full parse
 * has shown the guess at its MessageID to be right, the plan is remembered by the bytes around that value.
 */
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

  /** A promise if the request is too large to look up at once. */
  prepare({ body }: CallRequest): Promise<unknown> | undefined {
    if (body.length <= LARGE || digests.has(body)) return undefined;
    return sha256InTurns(body.subarray(LONGEST_LITERAL)).then((digest) => digests.set(body, `#${digest}`));
  }

  get(service: Service, request: CallRequest): Plan | undefined {
    if (request.pinned || request.stream) return undefined;
    const head = headOf(service, request);
    const start = startOf(request);
    const slot = slotIn(start);
    const similar = slot && this.current(service, head + bodyOf(request, start, slot));
    if (!similar) return this.current(service, head + bodyOf(request, start));
    const { namespace } = similar.messageId as MessageId;
    return { ...similar, messageId: { namespace, value: start.slice(slot.start, slot.end) } };
  }

  set(request: CallRequest, plan: Plan): void {
    // A time limit may have struck because the machine was busy.
    if (request.pinned || request.stream || plan.bypass === "bad-expression") return;
    const start = startOf(request);
    const slot = slotIn(start);
    const isRight = slot?.start === plan.idBytes?.start && slot?.end === plan.idBytes?.end;
    this.plans.set(headOf(plan.service, request) + bodyOf(request, start, isRight ? slot : undefined), plan);
  }

  private current(service: Service, print: string): Plan | undefined {
    const plan = this.plans.get(print);
    return plan?.service === service && plan.rulesVersion === service.rules.version ? plan : undefined;
  }
}

/** All but the body that a plan depends on. No header holds a line break, so the parts cannot run together. */
function headOf(service: Service, { path, headers }: CallRequest): string {
  const { keyedHeaders } = service;
  let head = `${service.name} ${path}\n`;
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] as string;
    if (keyedHeaders.has(name.toLowerCase())) head += `${name}:${headers[at + 1]}\n`;
  }
  return head.length > LONGEST_LITERAL ? `${sha256(head)}\n` : head;
}

function startOf({ body }: CallRequest): string {
  return body.toString("latin1", 0, LONGEST_LITERAL);
}

function slotIn(start: string): Span | undefined {
  const match = start.includes("MessageID") && ID_SLOT.exec(start);
  if (!match) return undefined;
  const at = match.index + (match[1] as string).length;
  return { start: at, end: at + (match[2] as string).length };
}

function bodyOf({ body }: CallRequest, start: string, slot?: Span): string {
  const rest = body.length > LONGEST_LITERAL ? digestOfRest(body) : "";
  if (!slot) return `\n${rest}=${start}`;
  return `\n${rest}@${slot.start}=${start.slice(0, slot.start)}${start.slice(slot.end)}`;
}

const digests = new WeakMap<Buffer, string>();

/** A request is looked up and then remembered, and hashing a large one takes a while. */
function digestOfRest(body: Buffer): string {
  const digest = digests.get(body) ?? `#${sha256(body.subarray(LONGEST_LITERAL))}`;
  digests.set(body, digest);
  return digest;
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
