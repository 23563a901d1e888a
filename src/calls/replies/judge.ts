import type { Live } from "../../cache/lookup/flights.js";
import { hasAttachments, headerValue } from "../../formats/http/headers.js";
import type { Message } from "../../formats/soap/message.js";
import { XPathError } from "../../formats/xml/xpath.js";
import type { Invalidation } from "../../storage/database/entry.js";
import type { Reply } from "../../upstream/connections.js";
import type { ProviderFailure } from "../../upstream/failure.js";
import type { Cached, Plan } from "../planning/plan.js";
import { planCall } from "../planning/planner.js";
import { storedRequestOf } from "../planning/repeat.js";
import type { Reason } from "../reasons.js";
import type { CallRequest, Refusal } from "../request.js";
import { pointedBody } from "./addresses.js";
import { WARNINGS, warnOfRepeats, warnOfWithheld } from "./advice.js";
import { type Call, shareable } from "./gate.js";
import { keptRequest } from "./kept-request.js";
import { lifetimeOf, type Times } from "./lifetime.js";
import { type Classified, classify, saysThrottled, saysUnavailable } from "./meaning.js";
import { learn, noteServiceKey, providerRuleIn } from "./provider-control.js";
import { needsReading, type ReadReply } from "./reading.js";
import { versionOf } from "./version.js";

/** What the provider did with one call. */
export interface Exchange {
  reply: Reply | ProviderFailure | Refusal;
  /** Why the reply was not kept. */
  reason?: Reason | undefined;
  /** The reply is a result that a rule applies to, so `reason` says more than the plan could. */
  ruled?: boolean;
}

/** The promise that a provider was asked for: to report changes to a key until a time. */
export interface Lease extends Pick<Invalidation, "serviceKey" | "messageKey"> {
  expires: number;
}

export interface SentCall extends Times {
  plan: Plan;
  request: CallRequest;
  lease?: Lease | undefined;
}

/** Allows for the provider's clock being ahead of ours. */
export const LEASE_MARGIN_MS = 5000;

/** It is held in memory with its entry. */
const LARGEST_REPEATED = 8 * 1024;

/** The verdict on a reply: what it means, then who else may have it, then for how long. */
export async function judge(given: ReadReply, call: SentCall): Promise<Live<Exchange>> {
  const { plan } = call;
  let read = given;
  try {
    if (plan.gatewayUrl) read = { ...given, reply: pointedBody(given, plan) };
    const classified = classify(read, plan.rule);
    if (classified.meaning !== "result") return await judgeError(read, classified, call);
    const live = await judgeResult(read, classified, call);
    live.result.ruled = true;
    return live;
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    const details = { operation: plan.operation?.name ?? "", cause: error.message };
    plan.service.warnOnce("an expression cannot be used on a reply", details);
    return unstorable(read.reply, "bad-expression");
  }
}

/** What `judge` would say of most replies to uncached calls, with no waiting. Undefined for any other reply. */
export function judgeUnread(reply: Reply, plan: Plan): Live<Exchange> | undefined {
  const { status, headers, body, rest } = reply;
  const isPlain = status === 200 && !rest && headerValue(headers, "content-encoding") === undefined;
  return isPlain && !needsReading(plan, status, body) ? unstorable(reply, "no-ttl") : undefined;
}

/** Its body is not read, so a 500 may be the caller's own fault. */
export function judgeStreamed(reply: Reply): Live<Exchange> {
  const discard = (): void => void reply.rest?.destroy();
  const ofKeyAlone = saysThrottled(reply);
  if (ofKeyAlone || saysUnavailable(reply.status)) {
    const reason = ofKeyAlone ? "provider-throttled" : "provider-error";
    return {
      kind: "provider-failed",
      result: { reply, reason },
      cause: reason,
      forCallerAlone: true,
      ofKeyAlone,
      discard,
    };
  }
  const isMultipart = hasAttachments(headerValue(reply.headers, "content-type"));
  return { ...unstorable(reply, isMultipart ? "attachments" : "too-large"), discard };
}

function unstorable(reply: Reply, reason: Reason | undefined): Live<Exchange> & { kind: "unstorable" } {
  return { kind: "unstorable", result: { reply, reason } };
}

/** It is never stored. Callers who waited for it may have it if the gate lets them. */
async function judgeError(read: ReadReply, { meaning, reason }: Classified, call: Call): Promise<Live<Exchange>> {
  const { reply } = read;
  // A reply that was not understood may be a result, with anything in it.
  const isUnderstood = meaning !== "refusal" || reason === "fault" || reason === "refusal";
  const shared = isUnderstood && call.plan.cached ? await shareable(read, meaning, call) : undefined;
  const value = shared && "value" in shared ? shared.value : undefined;
  if (meaning === "refusal") return { value, ...unstorable(reply, reason) };
  const ofKeyAlone = meaning === "throttled" || !saysUnavailable(reply.status);
  return {
    kind: "provider-failed",
    result: { reply, reason },
    cause: reason as Reason,
    value,
    forCallerAlone: true,
    ofKeyAlone,
  };
}

async function judgeResult(read: ReadReply, classified: Classified, sent: SentCall): Promise<Live<Exchange>> {
  const { reply } = read;
  const message = read.message as Message;
  const { service, operation, rule, writes } = sent.plan;
  if (!operation || !rule || writes) return unstorable(reply, sent.plan.bypass);

  const said = await providerRuleIn(sent.plan, operation, read.blocks);
  const statement = said === "broken" ? undefined : said;
  const usual = rule.settings.ttl ?? statement?.ttl ?? 0;
  // A reply rule's ttl makes no operation cacheable: it may stand on a service that takes payments too.
  const ttl = usual > 0 || rule.ttl > 0 ? (classified.ttl ?? usual) : 0;
  if (statement || ttl > 0 || rule.provider) learn(sent.plan, statement, read);
  if (ttl === 0) return unstorable(reply, said === "broken" ? "bad-expression" : "no-ttl");

  // The reply may change how its request is keyed, and so may another reply that came meanwhile.
  const isOutdated = sent.plan.rulesVersion !== service.rules.version;
  const call = isOutdated ? { ...sent, plan: await planCall(service, sent.request) } : sent;
  const { cached, bypass } = call.plan;
  if (!cached) return unstorable(reply, bypass);
  if (statement) noteServiceKey(service, operation, cached.key.serviceKey);

  const shared = await shareable(read, "result", call);
  if ("reason" in shared) {
    warnOfWithheld(shared, call.plan);
    return unstorable(reply, shared.reason);
  }
  if (rule.config.subscribe && !isSubscribed(cached, call.lease)) return unstorable(reply, "not-subscribed");
  const leased = call.lease ? call.lease.expires - LEASE_MARGIN_MS - call.now : ttl;
  const lifetime = lifetimeOf(message, Math.min(ttl, leased), cached.rule, call);
  if (typeof lifetime === "string") return unstorable(reply, lifetime);

  warnOfRepeats(message, shared.echoes, call.plan);
  const { key, policy, repeatable, derivation } = cached;
  const { body } = shared.value;
  const meta = { ...shared.value.meta };
  if (derivation && !meta.fault) Object.assign(meta, derivation.meta);
  const isChecked = derivation && rule.settings.verify + rule.settings.verifyDerived > 0;
  if (isChecked && repeatable && call.request.body.length <= LARGEST_REPEATED) {
    meta.repeat = storedRequestOf(cached, call.request);
  }
  if (rule.settings.keepRequest) meta.request = await keptRequest(call);
  if (rule.settings.refresh && !repeatable) service.warnOnce(WARNINGS.notRefreshed, { operation: operation.name });
  return {
    kind: "storable",
    result: { reply },
    key,
    policy,
    value: { body, meta },
    repeat: rule.settings.refresh && repeatable ? storedRequestOf(cached, call.request) : undefined,
    ...lifetime,
    ...(await versionOf(message, shared, cached.rule)),
  };
}

function isSubscribed({ key }: Cached, lease: Lease | undefined): boolean {
  return lease?.serviceKey === key.serviceKey && lease.messageKey === key.messageKey;
}
