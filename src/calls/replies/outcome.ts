import type { MissReason } from "../../cache/lookup/copies.js";
import type { Landed, Live } from "../../cache/lookup/flights.js";
import { ageOf, expiryOf } from "../../cache/lookup/freshness.js";
import type { Outcome } from "../../cache/lookup/lookup.js";
import type { Entry } from "../../storage/database/entry.js";
import { ProviderFailure } from "../../upstream/failure.js";
import { MESSAGE_ID } from "../keys/per-call.js";
import { type Cached, type Plan, perCallValue } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import { Refusal } from "../request.js";
import { type Answer, fromFault, fromProvider, fromStored, refused, type Verdict } from "./answer.js";
import type { Exchange } from "./judge.js";
import type { StoredReply } from "./stored-reply.js";

// From what the lookup did to what the caller gets, with the Cache-Status that says so (RFC 9211).

const FORWARDED: Record<MissReason, string> = {
  absent: "miss",
  expired: "stale",
  demanded: "request",
  unsure: "miss",
  unwatched: "stale",
};
const DOUBTS: Partial<Record<MissReason, Reason>> = { unsure: "cache-unsure", unwatched: "source-unchecked" };

export function freshVerdict(entry: Entry, cached: Cached, now: number): Verdict {
  return {
    outcome: "fresh",
    detail: "derived" in entry ? "derived" : "",
    parameters: `hit${ttlOf(entry, cached, now)}`,
  };
}

export function fromCopy(
  outcome: Outcome<never> & { kind: "fresh" | "stale" },
  plan: Plan,
  now: number,
): Answer | Promise<Answer> {
  const { entry } = outcome;
  const cached = plan.cached as Cached;
  const verdict: Verdict =
    outcome.kind === "fresh"
      ? freshVerdict(entry, cached, now)
      : {
          outcome: "stale",
          detail: `${"derived" in entry ? "derived-" : ""}stale-${outcome.cause}`,
          parameters: (outcome.called ? "fwd=stale" : "hit") + ttlOf(entry, cached, now),
        };
  return fromStored(entry as StoredReply, plan, verdict, ageOf(entry, now));
}

export function fromLive(outcome: Outcome<Exchange> & { kind: "live" }, plan: Plan): Answer | Promise<Answer> {
  const { live, entry, missed, merged } = outcome;
  const detail = (entry ? DOUBTS[missed] : whyNotKept(live)) ?? "";
  const forwarded = `fwd=${FORWARDED[missed]}`;
  if (!merged) return relay(live, plan, { outcome: "live", detail, parameters: forwarded + (entry ? "; stored" : "") });
  const verdict: Verdict = { outcome: "merged", detail, parameters: `${forwarded}; collapsed` };
  // A waiter gets only what the gate let through, or the gateway's own fault.
  const value = live.value as StoredReply | undefined;
  if (value) return fromStored(value, plan, verdict, value.meta.priorAgeMs ?? 0);
  return providerFailed(live.result.reply as Error, plan, verdict);
}

export function fromBypass({ live, entry }: Landed<Exchange>, plan: Plan): Answer {
  // A first reply with a ResponseCache header is kept, though its call could not know that.
  if (entry) return relay(live, plan, { outcome: "live", detail: "", parameters: "fwd=miss; stored" });
  const detail = (live.result.ruled ? whyNotKept(live) : plan.bypass) ?? "";
  return relay(live, plan, { outcome: "bypass", detail, parameters: "fwd=bypass" });
}

/** The provider's own reply, or the gateway's fault where there is none. For the caller who made the call. */
export function relay({ result: { reply } }: Live<Exchange>, plan: Plan, verdict: Verdict): Answer {
  if (reply instanceof Refusal || reply instanceof ProviderFailure) return providerFailed(reply, plan, verdict);
  return fromProvider(reply, verdict);
}

function providerFailed(error: Error, plan: Plan, verdict: Verdict): Answer {
  if (error instanceof Refusal) return fromRefusal(error, plan);
  const text = `the provider of "${plan.service.name}" failed: ${error.message}`;
  return fromFault({ side: "server", text }, callerOf(plan), verdict);
}

export function fromRefusal({ fault, detail }: Refusal, plan: Plan): Answer {
  return fromFault(fault, callerOf(plan), refused(detail));
}

function callerOf(plan: Plan): Parameters<typeof fromFault>[1] {
  return { version: plan.version, addressing: plan.addressing, messageId: perCallValue(plan, MESSAGE_ID) };
}

function whyNotKept(live: Live<Exchange>): Reason | undefined {
  return live.kind === "storable" ? "invalidated" : live.result.reason;
}

/** RFC 9211, section 2.4. Negative for a stale copy. */
function ttlOf(entry: Entry, cached: Cached, now: number): string {
  const left = expiryOf(entry, cached) - now;
  return Number.isFinite(left) ? `; ttl=${Math.floor(left / 1000)}` : "";
}
