import { type InFlight, roomSoon } from "../../base/in-flight.js";
import type { Audience } from "../../cache/lookup/audience.js";
import { formatSize } from "../../config/values.js";
import { headerValue, type RawHeaders } from "../../formats/http/headers.js";
import type { Guard } from "../../upstream/guard/guards.js";
import { NotSent } from "../../upstream/guard/not-sent.js";
import { FREE_PASS, type Permit } from "../../upstream/guard/own-calls.js";
import { tenantOf } from "../keys/tenant.js";
import type { Plan } from "../planning/plan.js";
import type { CallRequest } from "../request.js";

// Whether a call may go out now: for the gateway's memory, for what the provider has asked, and for the throttle.

export interface LiveCall {
  plan: Plan;
  request: CallRequest;
  audience: Audience;
  guard: Guard;
}

/** Not a promise if nothing could keep the call back. Rejects with NotSent. */
export function admit(call: LiveCall, inFlight: InFlight): Permit | Promise<Permit> {
  const { request, guard } = call;
  const isFree = !guard.throttle && !guard.holdOffs.any && !inFlight.isFullBeside(request.body.length);
  return isFree ? FREE_PASS : admitInTurn(call, inFlight);
}

async function admitInTurn(call: LiveCall, inFlight: InFlight): Promise<Permit> {
  const { plan, request, audience, guard } = call;
  const hasRoom = (): boolean => !inFlight.isFullBeside(request.body.length);
  if (!hasRoom() && !(await roomSoon(hasRoom))) throw overloaded(plan.service.limits.inFlight);
  if (guard.holdOffs.any) await refuseIfHeldOff(call);
  if (!guard.throttle) return FREE_PASS;

  // An uncached call goes out even if its caller has not stayed for the reply.
  const permit = await guard.throttle.take({
    isAwaited: () => audience.isWaiting || !plan.cached,
    isWanted: () => !audience.isDeserted || !plan.cached,
    mayWait: !(await audience.hasCopy()),
  });
  try {
    if (guard.holdOffs.any) await refuseIfHeldOff(call);
    return permit;
  } catch (error) {
    permit.giveBack();
    throw error;
  }
}

export function overloaded(limit: number): NotSent {
  return new NotSent("overloaded", `the gateway holds as much as limits.inFlight (${formatSize(limit)}) allows`, 1000);
}

async function refuseIfHeldOff({ plan, request, guard }: LiveCall): Promise<void> {
  const leftMs = plan.cached ? guard.holdOffs.leftFor(await tenantOf(plan, request)) : 0;
  if (leftMs > 0) throw new NotSent("held-off", "the provider has asked for fewer calls", leftMs, true);
}

/** After a reply that means "throttled". */
export async function holdOff({ plan, request, guard }: LiveCall, headers: RawHeaders, now: number): Promise<void> {
  guard.holdOffs.begin(await tenantOf(plan, request), retryAfterMs(headers, now));
}

/** RFC 9110, section 10.2.3. A date counts from the provider's own Date, since its clock may differ. */
function retryAfterMs(headers: RawHeaders, now: number): number | undefined {
  const stated = headerValue(headers, "retry-after")?.trim() ?? "";
  if (/^\d+(\.\d+)?$/.test(stated)) return Number(stated) * 1000;
  const until = /[a-z:]/i.test(stated) ? Date.parse(stated) : Number.NaN;
  return Number.isNaN(until) ? undefined : until - (Date.parse(headerValue(headers, "date") ?? "") || now);
}
