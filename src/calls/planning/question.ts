import { detach } from "../../base/detach.js";
import { digestOf } from "../../base/digest.js";
import { redactUrl } from "../../base/errors.js";
import type { Demand } from "../../cache/lookup/freshness.js";
import { readerLabels } from "../../cache/sources/labels.js";
import { headerValues, type RawHeaders } from "../../formats/http/headers.js";
import type { Message } from "../../formats/soap/message.js";
import { ADDRESSING_NS } from "../../formats/soap/names.js";
import { leavesOf, nameOf, valueIn } from "../../formats/xml/leaves.js";
import { XPathError } from "../../formats/xml/xpath.js";
import { makeKey } from "../../storage/database/entry.js";
import { PORT_PREFIX } from "../../upstream/wsdl/snapshot.js";
import type { Credentials } from "../keys/credentials.js";
import { type MessageKey, messageKeyOf } from "../keys/message-key.js";
import type { PerCallValue } from "../keys/per-call.js";
import { labelsOfEntry } from "../keys/provider-keys.js";
import { type KeyContext, type KeyRule, keyContextOf, type Operation, serviceKeyOf } from "../keys/request-key.js";
import type { Secret } from "../keys/secret-search.js";
import { secretIn } from "../keys/secret-search.js";
import { isTracingBlock } from "../keys/variant.js";
import type { Reason } from "../reasons.js";
import type { OperationRule } from "../rules/operation-rule.js";
import type { Service } from "../service.js";
import type { Cached } from "./plan.js";
import { usesIn } from "./rows.js";
import { Search } from "./search.js";

/** A request that may be cached. */
export interface Cacheable {
  service: Service;
  headers: RawHeaders;
  path: string;
  message: Message;
  operation: Operation;
  rule: OperationRule;
  credentials: Credentials;
  perCall: readonly PerCallValue[];
  secrets: readonly Secret[];
  demand: Demand;
}

/** Offered in Accept, these make some providers answer with attachments. */
const MULTIPART_FORMS = ["multipart/", "application/xop+xml"];
const MOST_UNKEYED = 20;

/** All that is known of a question before the Body's values are read. Its tree holds no credential or per-call value. */
export interface Frame extends Cacheable, KeyContext {
  keyRule: KeyRule;
  /** The labels of the rows that it reads. */
  ofRows: string[] | undefined;
}

/** The first step to a question, or why there can be none. Throws XPathError. */
export async function frameOf(call: Cacheable): Promise<Frame | Reason> {
  const { message, rule } = call;
  const keyRule = rule.key;
  if (typeof keyRule === "string") throw new XPathError(keyRule);
  if (keyRule.serviceKey && !message.wholeBody) return "too-large";
  const ofRows = rule.readsByRow && readerLabels(usesIn(rule.readsByRow, call));
  return { keyRule, ofRows, ...call, ...(await keyContextOf(call, keyRule)) };
}

/** What to ask the cache for the values that the tree has now, or why it cannot be asked. Throws XPathError. */
export async function questionIn(call: Frame): Promise<Cached | Reason> {
  const { service, headers, path, message, operation, rule, keyRule, secrets, ofRows } = call;
  const reads = ofRows ?? rule.reads;
  const serviceKey = serviceKeyOf(message, operation, keyRule.serviceKey);
  const selected = await messageKeyOf(message, keyRule.messageKey);
  if (keyRule.serviceKey && (await holdsSecret(serviceKey, secrets))) return "credentials";
  const messageKey = secrets.length > 0 ? await withoutSecrets(selected, secrets, keyRule) : selected;
  const declared = declaredServiceKey(call, serviceKey);
  // Entries that the provider tells apart must stay apart, or its invalidation of one would miss.
  const context = declared !== undefined && rule.provider ? digestOf([call.context, declared]) : call.context;

  const search = rule.containment && (await searchOf(call, rule.containment, [context, serviceKey]));
  const derivation = typeof search === "string" ? undefined : search;
  const named = !derivation && !call.hashed && providerCanName(messageKey, rule, keyRule);
  const labels =
    declared === undefined ? [] : labelsOfEntry(service.name, declared, named ? messageKey.text : undefined);
  const key = makeKey({
    service: service.name,
    operation: operation.name,
    serviceKey: detach(serviceKey),
    messageKey: detach(messageKey.text),
    // A message key may leave out the row, and one entry cannot fall with one row for some and another for others.
    variant: digestOf([context, messageKey.kind, messageKey.shape, ...(ofRows ?? [])]),
    reach: reachOf(!!derivation, named),
    reads: labels.length > 0 ? [...(reads ?? []), ...labels] : reads,
  });

  const coversBody = messageKey.kind === "default" || messageKey.kind === "exact";
  return {
    key,
    policy: rule.policy,
    demand: call.demand,
    watch: rule.watch,
    derivation,
    failsFast: true,
    turnMs: rule.config.throttle && rule.config.timeout + rule.config.throttle.wait,
    underived: typeof search === "string" ? search : undefined,
    rule,
    // Where a port's address leads is in the WSDL.
    stamp: path.startsWith(PORT_PREFIX) ? digestOf([rule.stamp, redactUrl(rule.config.wsdl ?? "")]) : rule.stamp,
    keyKind: messageKey.kind,
    keyedHeaders: [...keyRule.vary, ...keyRule.keyHeaders, "accept-language", ...(message.rootType ? ["accept"] : [])],
    whole: coversBody && keyRule.credentials !== "shared",
    extras: extrasOf(headers, call.perCall),
    unkeyed: messageKey.kind === "value" || messageKey.kind === "list" ? unkeyedIn(message, messageKey.text) : [],
    repeatable: isRepeatable(call),
    oneTime: !call.credentials.comparable,
  };
}

function reachOf(broad: boolean, named: boolean): Cached["key"]["reach"] {
  if (broad) return "broad";
  return named ? "named" : "unnamed";
}

/** A provider names other values than ours if the operator overrides its expression, or if it trims them. */
function providerCanName({ kind, text }: MessageKey, { provider }: OperationRule, { messageKey }: KeyRule): boolean {
  const overridden = provider?.messageKey && messageKey[0]?.source !== provider.messageKey;
  return kind === "value" && !overridden && text === text.trim();
}

/** The service key by which the provider knows the request, if that is not the entry's. */
function declaredServiceKey({ rule, message, operation }: Cacheable, serviceKey: string): string | undefined {
  if (!rule.config.serviceKey) return undefined;
  const declared = serviceKeyOf(message, operation, rule.overriddenServiceKey);
  return declared === serviceKey ? undefined : declared;
}

/** An expression may select a password that the config does not name, or a copy of a credential. */
async function withoutSecrets(key: MessageKey, secrets: readonly Secret[], rule: KeyRule): Promise<MessageKey> {
  const isLiteral = key.kind === "value" || key.kind === "list";
  if (!isLiteral || !(await holdsSecret(key.text, secrets))) return key;
  return { kind: "digest", text: `sha256:${rule.keyedDigest(JSON.stringify([key.text, key.shape]))}` };
}

async function holdsSecret(text: string, secrets: readonly Secret[]): Promise<boolean> {
  if (secrets.some(({ value }) => text.trim() === value || text.includes(JSON.stringify(value)))) return true;
  return (await secretIn(text, secrets)) !== undefined;
}

/** A text says why the containment rule does not apply. */
async function searchOf(
  { service, message, secrets, hashed }: Frame,
  containment: NonNullable<OperationRule["containment"]>,
  scope: [context: string, serviceKey: string],
): Promise<Search | string> {
  if (containment === "off") return "the rule is off, since a derived reply differed from the provider's";
  if (hashed) return "an expression names a part of its credentials";
  const search = await Search.of(message, scope, containment, service);
  if (typeof search === "string") return search;
  // The query is stored with the reply.
  const values = search.query.clauses.flat().map(({ given }) => given);
  return (await holdsSecret(JSON.stringify([values, search.query.fields]), secrets))
    ? "it searches by a secret"
    : search;
}

function extrasOf(headers: RawHeaders, perCall: readonly PerCallValue[]): string[] {
  const accept = headerValues(headers, "accept").join().toLowerCase();
  const optional = perCall.filter(({ field }) => field.rules.some(({ rule }) => rule.optional));
  return [...MULTIPART_FORMS.filter((form) => accept.includes(form)), ...optional.map(({ field }) => detach(field.id))];
}

function unkeyedIn({ body }: Message, keyText: string): Cached["unkeyed"] {
  const values = leavesOf(body).map((leaf) => ({ name: nameOf(leaf), value: valueIn(leaf) }));
  const isLeftOut = (value: string): boolean => /\w/.test(value) && value.length <= 100 && !keyText.includes(value);
  return detach(values.filter(({ value }) => isLeftOut(value)).slice(0, MOST_UNKEYED));
}

function isRepeatable({ path, message, credentials, secrets, perCall }: Cacheable): boolean {
  const hasSecrets = credentials.present || secrets.length > 0 || perCall.some(({ field }) => field.secret);
  const knownBlocks = message.blocks.every((block) => ADDRESSING_NS.has(block.namespaceURI) || isTracingBlock(block));
  return !hasSecrets && knownBlocks && !path.includes("?");
}
