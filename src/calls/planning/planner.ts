import { detach } from "../../base/detach.js";
import type { Demand } from "../../cache/lookup/freshness.js";
import { changeLabels } from "../../cache/sources/labels.js";
import { contentCodings, preferredCoding } from "../../formats/http/compression.js";
import { hasAttachments, headerTokens, headerValue, withoutHeaders } from "../../formats/http/headers.js";
import { addressingOf } from "../../formats/soap/addressing.js";
import { Unreadable } from "../../formats/soap/envelope.js";
import { guessVersion } from "../../formats/soap/fault.js";
import { inBytes, type Message } from "../../formats/soap/message.js";
import { ENCRYPTION_NS } from "../../formats/soap/names.js";
import { withValuesInPlace } from "../../formats/soap/references.js";
import { type Leaf, valueSpan } from "../../formats/xml/leaves.js";
import { XPathError, XPathTooCostly } from "../../formats/xml/xpath.js";
import { type Credentials, credentialsOf } from "../keys/credentials.js";
import { contentIdsOf, messageIdValue, type PerCallValue, perCallValuesOf } from "../keys/per-call.js";
import { type Operation, operationOf } from "../keys/request-key.js";
import { isExempt, secretsInRequest } from "../keys/secrets.js";
import type { Reason } from "../reasons.js";
import { type CallRequest, Refusal, readRequest } from "../request.js";
import type { OperationRule } from "../rules/operation-rule.js";
import type { Service } from "../service.js";
import { demandOf } from "./demand.js";
import { type Plan, planOf, type Slot } from "./plan.js";
import { frameOf, questionIn } from "./question.js";
import { usesIn } from "./rows.js";
import type { Basis } from "./shape.js";

/** A request that has been understood. */
interface Understood {
  service: Service;
  request: CallRequest;
  message: Message;
  operation: Operation;
  rule: OperationRule;
  demand: Demand;
}

type Decision = Pick<Plan, "fields" | "values" | "slots" | "secrets" | "bypass" | "cached" | "writes">;

export interface Draft {
  plan: Plan;
  /** What the plan was made from, if requests of the same shape might be planned from it too. */
  basis?: Basis | undefined;
}

const NOTHING = { fields: [], values: [], slots: [], secrets: [] };
/** The encodings in which each ASCII character is one byte, and no other character holds such a byte. */
const ASCII_SAFE = /^(utf-8|us-ascii|iso-8859-\d+|windows-125\d)$/;

/** Throws Refusal past a limit. */
export async function planCall(service: Service, request: CallRequest): Promise<Plan> {
  return (await draftPlan(service, request)).plan;
}

/** Throws Refusal past a limit. */
export async function draftPlan(service: Service, given: CallRequest): Promise<Draft> {
  // The provider does not get the headers that Connection names.
  const headers = withoutHeaders(given.headers, ...headerTokens(given.headers, "connection"));
  const request = { ...given, headers };
  const asked = { service, demand: demandOf(headers, service.config.honorNoCache), coding: preferredCoding(headers) };
  const message = await read(service, request);
  const rulesVersion = service.rules.version;
  if (typeof message === "string") {
    const version = guessVersion(headerValue(headers, "content-type"), request.body);
    return {
      plan: planOf({ rulesVersion, version, bypass: message, writes: writesOf(service), ...asked, ...NOTHING }),
    };
  }

  const operation = detach(operationOf(message));
  const rule = service.rules.of(operation);
  service.noteCalled(operation.name);
  const addressing = addressingOf(message);
  const call = { service, request, message, operation, rule, demand: asked.demand };
  const { decision, basis } = await decide(call);
  const plan = planOf({
    rulesVersion,
    ...asked,
    version: message.version,
    operation,
    rule,
    addressing: addressing && detach(addressing),
    writes: writesOf(service, operation.namespace === ENCRYPTION_NS ? undefined : rule),
    ...decision,
  });
  return { plan, basis: standsInBytes(call) ? basis : undefined };
}

/** The plan of a request that is refused before it has one. */
export function emptyPlan(service: Service, { headers, body }: CallRequest): Plan {
  const version = guessVersion(headerValue(headers, "content-type"), body);
  return planOf({ ...NOTHING, service, version, rulesVersion: -1, demand: {} });
}

async function read(service: Service, request: CallRequest): Promise<Message | Reason> {
  if (request.stream) return "attachments";
  try {
    return await readRequest(request, service.limits);
  } catch (error) {
    if (error instanceof Unreadable) return error.reason;
    // A message with attachments has no limits. Past them it is only not cached.
    if (error instanceof Refusal && hasAttachments(headerValue(request.headers, "content-type"))) return "attachments";
    throw error;
  }
}

function writesOf(service: Service, rule?: OperationRule): Plan["writes"] {
  const labels = rule ? rule.writes : service.rules.allWrites;
  return labels?.length ? { labels, certain: !!rule } : undefined;
}

async function decide(call: Understood): Promise<{ decision: Decision; basis?: Basis }> {
  const { service, request, message, operation, rule, demand } = call;
  const messageId = messageIdValue(message);
  try {
    const credentials = credentialsOf(request.headers, message, rule.credentials);
    const perCall = perCallValuesOf(message, rule.perCall, credentials, (name) => isExempt(name, rule.credentials));
    const apart = new Set(perCall.map(({ leaf }) => leaf));
    const { headers, path } = request;
    const secrets = detach(
      await secretsInRequest({ headers, path, message, credentials, perCall: apart }, rule.credentials),
    );
    const slots = slotsOf(call, perCall);
    const written = rule.writesByRow && usesIn(rule.writesByRow, { message, credentials, perCall, secrets });
    const found = {
      secrets,
      ...fieldsOf([...perCall, ...contentIdsOf(message)]),
      ...(written && { writes: { labels: changeLabels(written), certain: true } }),
    };

    const bypass = bypassOf(call, credentials);
    if (bypass) return { decision: { slots, bypass, ...found }, basis: { message, credentials, perCall } };
    const frame = await frameOf({
      service,
      headers,
      path,
      message,
      operation,
      rule,
      demand,
      credentials,
      perCall,
      secrets,
    });
    if (typeof frame === "string") return { decision: { slots: [], bypass: frame, ...found } };
    const cached = await questionIn(frame);
    if (typeof cached === "string") return { decision: { slots: [], bypass: cached, ...found } };
    const isFree = ({ field }: Slot): boolean => !frame.keyedPerCall.has(perCall[field]?.leaf as Leaf);
    return {
      decision: { slots: slots.filter(isFree), cached, ...found },
      basis: { message, credentials, perCall, frame },
    };
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    if (error instanceof XPathTooCostly && rule.provider) service.rules.tooCostly.set(rule.provider.generation, true);
    service.warnOnce("an expression cannot be used on a request", { operation: operation.name, cause: error.message });
    return { decision: { ...NOTHING, ...fieldsOf(messageId), bypass: "bad-expression" } };
  }
}

/** Throws XPathError. */
function bypassOf({ service, request, message, rule }: Understood, credentials: Credentials): Reason | undefined {
  const { settings, provider, onlyIf } = rule;
  if (rule.ttl === 0) return rule.writes ? "write" : "no-ttl";
  if (request.pinned) return "connection-auth";
  if (message.encrypted) return "encrypted";
  if (!message.wholeBody && (onlyIf || rule.credentials.fields.length > 0)) return "too-large";
  // A batch may hold a read beside a write, and XPath is content if any one of them fits.
  if (onlyIf && !onlyIf.holdsForAll(withValuesInPlace(message))) return "only-if";
  if (credentials.present && settings.credentials === "bypass") return "credentials";
  if (!credentials.comparable && settings.credentials === "partition") return "credentials-not-comparable";
  if (credentials.indirect) return "credentials-not-comparable";
  if (rule.config.honorNoCache && headerTokens(request.headers, "cache-control").includes("no-store"))
    return "no-store";
  return provider && service.rules.tooCostly.has(provider.generation) ? "bad-expression" : undefined;
}

function fieldsOf(perCall: readonly Pick<PerCallValue, "field" | "value">[]): Pick<Plan, "fields" | "values"> {
  return {
    fields: perCall.map(({ field }) => ({ ...field, id: detach(field.id), name: detach(field.name) })),
    values: detach(perCall.map(({ value }) => value)),
  };
}

/** Whether the request's bytes are its envelope alone, with plain values standing in them as they read. */
function standsInBytes({ request, message }: Understood): boolean {
  return ASCII_SAFE.test(message.encoding) && contentCodings(request.headers).length === 0 && !message.rootType;
}

function slotsOf(call: Understood, perCall: readonly PerCallValue[]): Slot[] {
  const { message, rule } = call;
  if (perCall.length === 0 || !standsInBytes(call)) return [];
  const spans = perCall.flatMap(({ leaf, mayTurnSecret }, field) =>
    mayTurnSecret || rule.readsFirst(leaf) ? [] : { field, ...valueSpan(message.text, leaf) },
  );
  return inBytes(
    message,
    spans.sort((a, b) => a.start - b.start),
  );
}
