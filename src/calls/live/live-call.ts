import type { Clock } from "../../base/clock.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import { hasAttachments, headerTokens, headerValue } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { faultOf } from "../../formats/soap/fault.js";
import { echoesCredentials, expiryOf } from "../../formats/soap/security.js";
import type { Element } from "../../formats/xml/tree.js";
import { ProviderFailure, type Reply } from "../../upstream/connections.js";
import { credentialHeaderNames } from "../keys/credentials.js";
import { type Plan, planCall } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import { learn, noteServiceKey, piggybacked, providerRuleIn, varyNames } from "../replies/provider-control.js";
import { type ReadReply, readReply, watchStream } from "../replies/reply.js";
import { describeForHistory, type StoredReply, shareable } from "../replies/stored-reply.js";
import { type CallRequest, Refusal } from "../request.js";
import { LEASE_MARGIN_MS, type Lease, outgoingFor } from "./outgoing.js";
import { storedRequestOf } from "./repeat.js";

/** What the provider did with one call. */
export interface Exchange {
  reply: Reply | ProviderFailure | Refusal;
  /** Why the reply was not kept. */
  reason?: Reason | undefined;
  /** The reply is a result that a rule applies to, so `reason` says more than the plan could. */
  ruled?: boolean;
}

export interface LiveDeps {
  invalidations: Invalidations;
  clock: Clock;
  /** Told of every call that went out, also those that no caller waits for. */
  onProviderCall(ms: number, failure: Reason | undefined): void;
}

/** 202 is a one-way call's receipt; 204 to 206 have no whole result. */
const RESULT_STATUSES = new Set([200, 201, 203]);

/** One call to the provider, and the verdict on its reply: may it be kept, shared, or covered by a stale copy? */
export class LiveCall {
  private lease: Lease | undefined;

  constructor(
    private plan: Plan,
    private readonly request: CallRequest,
    private readonly deps: LiveDeps,
  ) {}

  async run(): Promise<Live<Exchange>> {
    const { plan, deps } = this;
    const started = performance.now();
    let live: Live<Exchange>;
    let ms: number;
    try {
      const outgoing = await outgoingFor(plan, this.request, deps.clock.now());
      this.lease = outgoing.lease;
      const reply = await plan.service.connections.send(outgoing);
      ms = performance.now() - started;
      live = reply.rest ? this.streamed({ ...reply, rest: reply.rest }) : await this.buffered(reply);
    } catch (error) {
      if (error instanceof Refusal && error.fault.side === "client")
        return { kind: "unstorable", result: { reply: error } };
      if (!(error instanceof ProviderFailure || error instanceof Refusal)) throw error;
      ms = performance.now() - started;
      live = failed({ reply: error, reason: `provider-${error instanceof Refusal ? "unreachable" : error.kind}` });
    }
    deps.onProviderCall(ms, live.kind === "provider-failed" ? live.result.reason : undefined);
    return live;
  }

  private streamed(sent: Parameters<typeof watchStream>[0]): Live<Exchange> {
    const reply = watchStream(sent, this.plan.service.limits, (blocks) => this.invalidate(blocks));
    const discard = (): void => void reply.rest?.destroy();
    // A fault inside attachments is not read, and may be the caller's own.
    if (hasAttachments(headerValue(reply.headers, "content-type")))
      return { ...unstorable(reply, "attachments"), discard };
    return {
      ...(reply.status > 500 ? failed({ reply, reason: "provider-error" }) : unstorable(reply, "too-large")),
      discard,
    };
  }

  private async buffered(original: Reply): Promise<Live<Exchange>> {
    const read = await readReply(original, this.plan.service.limits, !!this.plan.cached || original.status >= 500);
    await this.invalidate(read.blocks);
    const { reply, soap } = read;
    const fault = typeof soap === "string" ? undefined : faultOf(soap.envelope)?.side;
    const rejected = reply.status >= 400 && reply.status < 500;

    if (fault === "server" && !rejected) return failed({ reply, reason: "provider-fault" }, this.share(original, read));
    if (!fault && reply.status >= 500 && !looksLikeClientFault(read)) {
      return failed({ reply, reason: "provider-error" }, this.share(original, read));
    }
    if (fault) {
      // A fault may be about the part of the request that an expression or `credentials` leaves out of the key.
      const forAll =
        this.plan.cached?.anonymousAndWhole && !rejected && !isPrivate(original) && this.coversVary(original);
      return { ...unstorable(reply, "fault"), value: forAll ? this.share(original, read) : undefined };
    }
    if (!RESULT_STATUSES.has(reply.status)) return unstorable(reply, "status");
    if (typeof soap === "string") return unstorable(reply, soap);
    const live = await this.result(original, read, soap);
    live.result.ruled = true;
    return live;
  }

  private async result(
    original: Reply,
    read: ReadReply,
    soap: { envelope: Envelope; bytes: Buffer },
  ): Promise<Live<Exchange>> {
    const { service, operation } = this.plan;
    const { reply } = read;
    if (!operation || this.plan.writes) return unstorable(reply, this.plan.bypass);
    const said = providerRuleIn(service, operation, read.blocks);
    const statement = said === "broken" ? undefined : said;
    const ttl = service.ruleFor(operation).settings.ttl ?? statement?.ttl ?? 0;
    if (statement || ttl > 0) learn(service, operation, statement, original.headers);
    if (ttl === 0) return unstorable(reply, said === "broken" ? "bad-expression" : "no-ttl");

    // The reply may change how its request is keyed, and so may another reply that came meanwhile.
    if (this.plan.rulesVersion !== service.rules.version) this.plan = await planCall(service, this.request);
    const { cached, bypass } = this.plan;
    if (!cached) return unstorable(reply, bypass);
    if (statement) noteServiceKey(service, operation, cached.key.serviceKey);

    const value = this.share(original, read);
    const notAfter = expiryOf(soap.envelope);
    const objection = this.objection(original, soap.envelope) ?? (value ? undefined : "signed");
    const now = this.deps.clock.now();
    if (objection || !value) return unstorable(reply, objection);
    if (notAfter <= now) return unstorable(reply, "expired");

    const { key, policy, rule, repeatable, derivation } = cached;
    const repeat = rule.settings.refresh && repeatable ? storedRequestOf(this.plan, this.request) : undefined;
    const leased = this.lease ? this.lease.expires - LEASE_MARGIN_MS - now : ttl;
    const history = describeForHistory(soap.envelope, soap.bytes);
    return {
      kind: "storable",
      result: { reply },
      key,
      policy,
      value: derivation ? { ...value, meta: { ...value.meta, ...derivation.meta } } : value,
      ttl: Math.min(ttl, leased),
      notAfter,
      repeat,
      ...history,
    };
  }

  private objection(original: Reply, envelope: Envelope): Reason | undefined {
    const { service, cached } = this.plan;
    if (isPrivate(original) && !(cached?.rule.settings.storePrivate ?? service.config.storePrivate)) {
      service.warnOnce("the provider marks replies private or no-store; set storePrivate: true to cache them");
      return "private";
    }
    if (!this.coversVary(original)) return "vary";
    if (envelope.encrypted) return "encrypted";
    if (echoesCredentials(envelope)) return "echoed-credentials";
    const subscribed =
      this.lease?.serviceKey === cached?.key.serviceKey && this.lease?.messageKey === cached?.key.messageKey;
    return service.config.subscribe && !subscribed ? "not-subscribed" : undefined;
  }

  private coversVary({ headers }: Reply): boolean {
    return varyNames(headers).every((name) => this.plan.cached?.vary.includes(name));
  }

  private share(original: Reply, { soap }: ReadReply): StoredReply | undefined {
    if (!this.plan.cached || soap === "encoding" || soap === "too-large") return undefined;
    const secretHeaders = credentialHeaderNames(this.plan.service.config);
    if (typeof soap !== "string")
      return echoesCredentials(soap.envelope) ? undefined : shareable({ original, ...soap, secretHeaders });
    return headerValue(original.headers, "content-encoding")
      ? undefined
      : shareable({ original, bytes: original.body, secretHeaders });
  }

  private async invalidate(blocks: readonly Element[]): Promise<void> {
    const invalidations = piggybacked(this.plan.service, blocks);
    if (invalidations.length > 0) await this.deps.invalidations.invalidateSoon(invalidations);
  }
}

function failed(result: Exchange & { reason: Reason }, value?: StoredReply): Live<Exchange> {
  return { kind: "provider-failed", result, cause: result.reason, value };
}

function unstorable(reply: Reply, reason: Reason | undefined): Live<Exchange> & { kind: "unstorable" } {
  return { kind: "unstorable", result: { reply, reason } };
}

function isPrivate({ headers }: Reply): boolean {
  return headerTokens(headers, "cache-control").some((directive) => /^(private|no-store)\b/.test(directive));
}

/** A fault that is not well-formed, or in the wrong encoding, is still the caller's to see. */
function looksLikeClientFault({ reply, soap }: ReadReply): boolean {
  return (
    typeof soap === "string" &&
    /(faultcode|Value)[^<>]{0,200}>\s*(\w+:)?(Client|Sender)\b/.test(reply.body.toString("latin1", 0, 4096))
  );
}
