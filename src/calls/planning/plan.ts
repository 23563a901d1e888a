import type { Demand } from "../../cache/lookup/freshness.js";
import type { Question } from "../../cache/lookup/question.js";
import { type Coding, contentCodings, preferredCoding } from "../../formats/http/compression.js";
import { headerTokens, headerValue, type RawHeaders } from "../../formats/http/headers.js";
import { contentBytesOf, type MessageId, messageIdOf } from "../../formats/soap/addressing.js";
import { type Envelope, Unreadable } from "../../formats/soap/envelope.js";
import { guessVersion } from "../../formats/soap/fault.js";
import { ADDRESSING_NS, ENCRYPTION_NS, type SoapVersion } from "../../formats/soap/names.js";
import type { Span } from "../../formats/xml/scan.js";
import { blankText } from "../../formats/xml/tree.js";
import { XPathError, XPathTooCostly } from "../../formats/xml/xpath.js";
import { makeKey } from "../../storage/database/entry.js";
import { credentialsOf } from "../keys/credentials.js";
import { type KeyRule, keyOf, type Operation, operationOf, type RequestKey } from "../keys/request-key.js";
import { isNoiseBlock } from "../keys/variant.js";
import type { Reason } from "../reasons.js";
import { type CallRequest, readRequest } from "../request.js";
import type { Rule, Service } from "../service.js";
import { Search } from "./search.js";

/** How a request is to be handled. It holds nothing of the parsed XML, so it is cheap to remember. */
export interface Plan {
  service: Service;
  rulesVersion: number;
  version: SoapVersion;
  /** Undefined if the request cannot be understood. */
  operation?: Operation;
  messageId?: MessageId | undefined;
  /** Where the MessageID stands in the request's bytes, if nothing else in the plan depends on its value. */
  idBytes?: Span | undefined;
  demand: Demand;
  coding?: Coding | undefined;
  /** What the call changes. It is not certain if the request cannot be read: it may then be any of the service's writes. */
  writes?: { labels: string[]; certain: boolean } | undefined;
  /** Exactly one of these two is set. */
  bypass?: Reason;
  cached?: Cached;
}

export interface Cached extends Question {
  rule: Rule;
  derivation?: Search | undefined;
  /** Why a containment rule does not apply to this request. */
  underived?: string | undefined;
  keyKind: RequestKey["messageKey"]["kind"];
  vary: readonly string[];
  /** The request has no credentials, and its key covers all of its Body. */
  anonymousAndWhole: boolean;
  /** Nothing in the request's headers can be a secret, so it may be stored for a refresh. */
  repeatable: boolean;
}

/** Throws Refusal past a limit. */
export async function planCall(service: Service, request: CallRequest): Promise<Plan> {
  const { headers } = request;
  const [demand, coding] = [demandOf(headers, service), preferredCoding(headers)];
  const unread = (bypass: Reason): Plan => {
    const version = guessVersion(headerValue(headers, "content-type"), request.body);
    return { service, demand, coding, rulesVersion: service.rules.version, version, bypass, writes: writesOf(service) };
  };
  if (request.stream) return unread("attachments");

  let envelope: Envelope;
  try {
    envelope = await readRequest(request, service.limits);
  } catch (error) {
    if (error instanceof Unreadable) return unread(error.reason);
    throw error;
  }
  const found = messageIdOf(envelope);
  const messageId = found && { value: detach(found.value), namespace: detach(found.namespace) };
  const operation = detach(operationOf(envelope));
  const plan: Plan = {
    service,
    demand,
    coding,
    rulesVersion: service.rules.version,
    version: envelope.version,
    operation,
    messageId,
  };
  plan.writes = writesOf(service, operation.namespace === ENCRYPTION_NS ? undefined : operation);
  if (found && !service.keysOnMessageId(operation)) {
    plan.idBytes = contentCodings(headers).length === 0 ? contentBytesOf(envelope, found.block) : undefined;
    // No expression, however wide, may carry it into a key.
    blankText(found.block);
  }
  const decision = await decide(plan, request, envelope);
  if (typeof decision === "string") plan.bypass = decision;
  else plan.cached = decision;
  return plan;
}

function writesOf(service: Service, operation?: Operation): Plan["writes"] {
  const labels = operation ? service.ruleFor(operation).writes : service.allWrites;
  return labels?.length ? { labels, certain: !!operation } : undefined;
}

async function decide(plan: Plan, request: CallRequest, envelope: Envelope): Promise<Cached | Reason> {
  const { service, demand } = plan;
  const operation = plan.operation as Operation;
  const rule = service.ruleFor(operation);
  const { settings, provider } = rule;
  const { headers, path } = request;
  const credentials = credentialsOf(headers, envelope, service.config);

  if (rule.ttl === 0) return rule.writes ? "write" : "no-ttl";
  if (request.pinned) return "connection-auth";
  if (envelope.encrypted) return "encrypted";
  if (credentials.present && settings.credentials === "bypass") return "credentials";
  if (!credentials.comparable && settings.credentials === "partition") return "credentials-not-comparable";
  if (service.config.honorNoCache && headerTokens(headers, "cache-control").includes("no-store")) return "no-store";

  if (provider && service.tooCostly.has(provider.generation)) return "bad-expression";

  let keyRule: KeyRule;
  let parts: RequestKey;
  try {
    keyRule = service.keyRuleFor(operation, rule);
    if (keyRule.serviceKey && !envelope.wholeBody) return "too-large";
    const keyedDigest = (text: string): string => service.keyedDigest(text);
    parts = await keyOf({ envelope, headers, path, credentials, service: service.config, keyedDigest }, keyRule);
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    if (error instanceof XPathTooCostly && provider) service.tooCostly.set(provider.generation, true);
    service.warnOnce("a key expression cannot be used", { operation: operation.name, cause: error.message });
    return "bad-expression";
  }

  const { kind, text } = parts.messageKey;
  // A provider names other values than ours if the operator overrides its expression, or if it trims them.
  const overridden = provider?.messageKey && keyRule.messageKey[0]?.source !== provider.messageKey;
  const sameNames = !overridden && text === text.trim();
  const containment = service.containmentFor(operation, rule);
  const search =
    containment === "off"
      ? "the rule is off, since a derived reply differed from the provider's"
      : containment && (await Search.of(envelope, [parts.context, parts.serviceKey], containment, service));
  const derivation = typeof search === "string" ? undefined : search;
  const key = makeKey({
    service: service.name,
    operation: operation.name,
    serviceKey: detach(parts.serviceKey),
    messageKey: detach(text),
    variant: parts.variant,
    reach: derivation ? "broad" : kind === "value" && sameNames ? "named" : "unnamed",
    reads: rule.reads,
  });
  const harmless = envelope.blocks.every(
    (block) =>
      ADDRESSING_NS.has(block.namespaceURI) || isNoiseBlock(block, { ...service.config, ignoreSoapHeaders: [] }),
  );
  return {
    key,
    policy: settings,
    demand,
    watch: rule.watch,
    derivation,
    underived: typeof search === "string" ? search : undefined,
    rule,
    keyKind: kind,
    vary: keyRule.vary,
    anonymousAndWhole: !credentials.present && (kind === "default" || kind === "exact"),
    repeatable: !credentials.present && harmless && !path.includes("?"),
  };
}

const NO_DEMAND: Demand = {};

function demandOf(headers: RawHeaders, service: Service): Demand {
  const directives = [...headerTokens(headers, "cache-control"), ...headerTokens(headers, "pragma")];
  if (directives.length === 0) return NO_DEMAND;
  const demand: Demand = {};
  for (const directive of directives) {
    const [, name, seconds] = /^([a-z-]+)(?:\s*=\s*"?(\d+)"?)?$/.exec(directive) ?? [];
    const ms = seconds === undefined ? Number.POSITIVE_INFINITY : Number(seconds) * 1000;
    const limitAge = (limit: number): number => Math.min(limit, demand.maxAge ?? limit);
    if (name === "max-age") demand.maxAge = limitAge(ms);
    if (name === "max-stale") demand.maxStale = ms;
    if (name === "only-if-cached") demand.onlyIfCached = true;
    // Axis and JAX-WS stacks send no-cache with every call.
    if (name === "no-cache" && service.config.honorNoCache) demand.maxAge = limitAge(0);
  }
  return demand;
}

/** A substring keeps the whole request's text alive in V8. A copy does not. */
function detach<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}
