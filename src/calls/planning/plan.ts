import type { Demand } from "../../cache/lookup/freshness.js";
import type { Question } from "../../cache/lookup/question.js";
import type { Coding } from "../../formats/http/compression.js";
import type { SoapVersion } from "../../formats/soap/names.js";
import type { Span } from "../../formats/xml/scan.js";
import type { MessageKey } from "../keys/message-key.js";
import type { PerCallField } from "../keys/per-call.js";
import type { Operation } from "../keys/request-key.js";
import type { Secret } from "../keys/secret-search.js";
import { notExempt } from "../keys/secrets.js";
import type { Reason } from "../reasons.js";
import type { OperationRule } from "../rules/operation-rule.js";
import type { Service } from "../service.js";
import type { Search } from "./search.js";

/** How a request is to be handled. It holds nothing of the parsed XML, so it is cheap to remember. */
export interface Plan {
  service: Service;
  rulesVersion: number;
  version: SoapVersion;
  /** These two are undefined if the request cannot be understood. */
  operation?: Operation | undefined;
  rule?: OperationRule | undefined;
  /** The WS-Addressing namespace that it uses. */
  addressing?: string | undefined;
  fields: readonly PerCallField[];
  /** The value of each of `fields`. Nothing else differs between the plans of a repeated request. */
  values: readonly string[];
  /** Where those values stand in the request's bytes, as far as nothing else in the plan depends on them. In order. */
  slots: readonly Slot[];
  /** The gateway's address as this one caller knows it, where `rewriteUrls` needs it. It is never remembered. */
  gatewayUrl?: string | undefined;
  /** Beside those among `values`. */
  secrets: readonly Secret[];
  demand: Demand;
  coding?: Coding | undefined;
  /** What the call changes. It is not certain if the request cannot be read: it may then be any of the service's writes. */
  writes?: { labels: string[]; certain: boolean } | undefined;
  /** Exactly one of these two is set. */
  bypass?: Reason | undefined;
  cached?: Cached | undefined;
}

/** Every plan is made here, with the same properties in the same order. Another kind would undo V8's compiled code. */
export function planOf(plan: Plan, values = plan.values): Plan {
  const copy: Record<keyof Plan, unknown> & Plan = {
    service: plan.service,
    rulesVersion: plan.rulesVersion,
    version: plan.version,
    operation: plan.operation,
    rule: plan.rule,
    addressing: plan.addressing,
    fields: plan.fields,
    values,
    slots: plan.slots,
    gatewayUrl: plan.gatewayUrl,
    secrets: plan.secrets,
    demand: plan.demand,
    coding: plan.coding,
    writes: plan.writes,
    bypass: plan.bypass,
    cached: plan.cached,
  };
  return copy;
}

export interface Slot extends Span {
  /** The index in `fields`. */
  field: number;
}

export interface Cached extends Question {
  rule: OperationRule;
  /** The rule's, and whatever else of the config this request depends on. */
  stamp: string;
  derivation?: Search | undefined;
  /** Why a containment rule does not apply to this request. */
  underived?: string | undefined;
  keyKind: MessageKey["kind"];
  /** The request headers whose values are in the key. */
  keyedHeaders: readonly string[];
  /** The provider could tell two requests with this key apart by their per-call values alone. */
  whole: boolean;
  /** What this request has that others with its key may lack, and that a provider may answer to. */
  extras: readonly string[];
  /** Some of the Body's values that a message expression leaves out of the key. */
  unkeyed: readonly { name: string; value: string }[];
  /** Nothing in the request can be a secret, so it may be stored for a refresh. */
  repeatable: boolean;
  /** Its credentials are made for one call, so the gateway does not use them up on a check. */
  oneTime: boolean;
}

/** A batch may have thousands of fields. */
const indexes = new WeakMap<Plan["fields"], Map<string, number>>();

/** Stands for `gatewayUrl` among the ids of per-call fields. */
export const GATEWAY_URL = "gateway";

export function perCallValue({ fields, values, gatewayUrl }: Plan, id: string): string | undefined {
  if (id === GATEWAY_URL) return gatewayUrl;
  if (fields[0]?.id === id) return values[0];
  if (!indexes.has(fields)) indexes.set(fields, new Map(fields.map((field, at) => [field.id, at])));
  return values[indexes.get(fields)?.get(id) ?? -1];
}

/** Every secret that the provider was sent with this call. */
export function secretsOf({ secrets, rule, fields, values }: Plan): Secret[] {
  const perCall = fields.flatMap(({ secret, name }, at) => (secret ? { name, value: values[at]?.trim() ?? "" } : []));
  return [...secrets, ...perCall, ...(rule ? notExempt(rule.secrets, rule.credentials) : [])];
}
