import type { Readable } from "node:stream";
import type { Clock } from "../../base/clock.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import { hasAttachments, headerValue } from "../../formats/http/headers.js";
import { ProviderFailure, type Reply } from "../../upstream/connections.js";
import type { Plan } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import { type Exchange, judge, unstorable } from "../replies/judge.js";
import { saysUnavailable } from "../replies/meaning.js";
import { piggybacked } from "../replies/provider-control.js";
import { type CacheBlocks, readReply, watchStream } from "../replies/reading.js";
import { type CallRequest, Refusal } from "../request.js";
import { outgoingFor } from "./outgoing.js";
import { asWrite } from "./writes.js";

export interface LiveDeps {
  invalidations: Invalidations;
  clock: Clock;
  /** Told of every call that went out, also those that no caller waits for. */
  onProviderCall(ms: number, failure: Reason | undefined): void;
}

/** One call to the provider, and the verdict on its reply. */
export function callLive(plan: Plan, request: CallRequest, deps: LiveDeps): Promise<Live<Exchange>> {
  return plan.writes ? asWrite(plan, deps.invalidations, () => call(plan, request, deps)) : call(plan, request, deps);
}

async function call(plan: Plan, request: CallRequest, deps: LiveDeps): Promise<Live<Exchange>> {
  const { clock, invalidations } = deps;
  const invalidate = async (blocks: CacheBlocks): Promise<void> => {
    const found = blocks.length > 0 ? await piggybacked(plan, blocks) : [];
    if (found.length > 0) await invalidations.invalidateSoon(found);
  };
  const [started, sentAt] = [performance.now(), clock.now()];
  let live: Live<Exchange>;
  let ms: number;
  try {
    const outgoing = await outgoingFor(plan, request, sentAt);
    const reply = await plan.service.connections.send(outgoing);
    ms = performance.now() - started;
    if (reply.rest) live = streamed(watchStream(reply as Reply & { rest: Readable }, plan.service.limits, invalidate));
    else {
      const read = await readReply(reply, plan);
      await invalidate(read.blocks);
      live = await judge(read, { plan, request, lease: outgoing.lease, sentAt, now: clock.now() });
    }
  } catch (error) {
    if (error instanceof Refusal && error.fault.side === "client")
      return { kind: "unstorable", result: { reply: error } };
    if (!(error instanceof ProviderFailure || error instanceof Refusal)) throw error;
    ms = performance.now() - started;
    const reason: Reason = `provider-${error instanceof Refusal ? "unreachable" : error.kind}`;
    live = { kind: "provider-failed", result: { reply: error, reason }, cause: reason };
  }
  deps.onProviderCall(ms, live.kind === "provider-failed" ? live.result.reason : undefined);
  return live;
}

/** Its body is not read, so a 500 may be the caller's own fault. */
function streamed(reply: Reply): Live<Exchange> {
  const discard = (): void => void reply.rest?.destroy();
  if (saysUnavailable(reply.status)) {
    const reason = "provider-error";
    return { kind: "provider-failed", result: { reply, reason }, cause: reason, replied: true, discard };
  }
  const isMultipart = hasAttachments(headerValue(reply.headers, "content-type"));
  return { ...unstorable(reply, isMultipart ? "attachments" : "too-large"), discard };
}
