import { sha256 } from "../../base/digest.js";
import { giveWay } from "../../base/timing.js";
import { charsetOf, headerTokens, type RawHeaders } from "../../formats/http/headers.js";
import { faultOf } from "../../formats/soap/fault.js";
import { inBytes, type Message } from "../../formats/soap/message.js";
import { echoesCredentials } from "../../formats/soap/security.js";
import { decodeStart, encode } from "../../formats/xml/decode.js";
import type { Value } from "../../storage/database/entry.js";
import { namesIn } from "../keys/header-roles.js";
import { isSurelySecret } from "../keys/secret-names.js";
import { secretsInReplyHeader } from "../keys/secrets.js";
import { type Cached, GATEWAY_URL, type Plan, perCallValue } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import type { CallRequest } from "../request.js";
import type { Meaning, OperationRule } from "../rules/operation-rule.js";
import { addressesIn } from "./addresses.js";
import { type Echoes, echoesOf } from "./echoes.js";
import { saysUnavailable } from "./meaning.js";
import { varyNames } from "./provider-control.js";
import type { ReadReply } from "./reading.js";
import { repeatedSecret } from "./repeated-secrets.js";
import { looksLikeId, mentionsPerCall } from "./resemblance.js";
import { asMeta, type Echo, priorAgeIn, type ReplyMeta, replayedHeaders, type StoredReply } from "./stored-reply.js";

// The one gate between a reply and other callers. Nothing is stored, or handed to a caller who waited, but what
// `shareable` gave. Nothing is served fresh, stale, merged or derived but what `fits` the caller.

export interface Shared {
  value: SharedValue;
  /** In the envelope's text. */
  echoes: Echoes;
}

/** `onlyFor` is set on errors alone, which are never stored. */
type SharedValue = StoredReply & { onlyFor?: CallRequest };

export interface Call {
  plan: Plan;
  request: CallRequest;
}

/** These say what the body is, so they are never taken for one caller's. */
const DESCRIBING_CONTENT = /^(content-|cache-control$|vary$|mime-version$)/;
const NO_ECHOES: Echoes = { found: [], alike: [], unsure: new Set(), elsewhere: [] };

/** Why a reply is its caller's alone, and the name of the secret that it holds, if that is why. */
export interface Withheld {
  reason: Reason;
  secret?: string;
}

/** The reply in the form in which others may have it, or why they may not. Throws XPathError. */
export async function shareable(read: ReadReply, meaning: Meaning, call: Call): Promise<Shared | Withheld> {
  const { original, message, bytes } = read;
  const { plan, request } = call;
  const { cached } = plan;
  if (!cached) return { reason: plan.bypass as Reason };
  if (!bytes || (!message && meaning === "result")) return { reason: read.unread as Reason };
  const { rule } = cached;
  const reason = markedAsCallers(read, meaning, cached);
  if (reason) return { reason };

  const echoes = message && plan.fields.length > 0 ? await echoesOf(message, plan, request.body) : NO_ECHOES;
  const slots = message ? slotsIn(message, echoes, plan) : [];
  const hasTwoRelatesTo = slots.filter(({ of }) => !of).length > 1;
  if (hasTwoRelatesTo || (slots.length > 0 && !message?.editable)) return { reason: "signed" };

  const body = withoutSecretEchoes(bytes, slots, plan);
  const meta: ReplyMeta = {
    status: original.status,
    ...replayedHeaders(original.headers, (name, value) => isCallersHeader(name, value, plan, rule)),
    priorAgeMs: priorAgeIn(original.headers),
    stamp: cached.stamp,
    ...asMeta(slots),
    alike: echoes.alike.length > 0 ? echoes.alike : undefined,
    onlyWith: digestsOf(echoes.unsure, plan),
    extras: cached.extras.length > 0 ? cached.extras : undefined,
    fault: (message && !!faultOf(message)) || undefined,
  };
  await giveWay(body);
  const secret = await repeatedSecret({ body, meta }, read, plan, rule.credentials);
  if (secret !== undefined) return { reason: "echoed-credentials", secret };

  const isForAll = meaning === "result" || isErrorForAll(read, meaning, echoes, plan);
  return { value: isForAll ? { body, meta } : { body, meta, onlyFor: request }, echoes };
}

/** Whether this caller may have a value that `shareable` gave for the same key, or for a broader one. */
export function fits(value: Value, plan: Plan, request: CallRequest): boolean {
  const { meta, onlyFor } = value as SharedValue;
  const cached = plan.cached as Cached;
  if (meta.stamp === undefined) return isSafeUnstamped(value as StoredReply, cached);
  if (meta.stamp !== cached.stamp) return false;
  if (onlyFor && !isSameRequest(onlyFor, request, cached.rule)) return false;
  return answersExtras(meta, cached) && canMend(meta, plan);
}

function isPrivate(headers: RawHeaders): boolean {
  return headerTokens(headers, "cache-control").some((directive) => /^(private|no-store)\b/.test(directive));
}

/** What the reply itself says of whom it is for. */
function markedAsCallers(read: ReadReply, meaning: Meaning, { rule, keyedHeaders }: Cached): Reason | undefined {
  const { original, message } = read;
  if (isPrivate(original.headers) && !rule.storePrivate) return "private";
  if (!varyNames(read).every((name) => keyedHeaders.includes(name))) return "vary";
  if (message?.encrypted) return "encrypted";
  if (message && echoesCredentials(message)) return "echoed-credentials";
  // 401, 403 and 429 are about one caller's standing.
  return meaning === "refusal" && original.status >= 400 && original.status < 500 ? "status" : undefined;
}

/** The bytes that each caller gets their own version of. */
function slotsIn(message: Message, { found }: Echoes, plan: Plan): Echo[] {
  const starts = new Set(found.map(({ start }) => start));
  const addresses = addressesIn(message, plan).filter(({ start }) => !starts.has(start));
  return inBytes(
    message,
    [...found, ...addresses].sort((a, b) => a.start - b.start),
    message.span.start,
  );
}

/** One that gives the caller a secret, or repeats a per-call value. */
function isCallersHeader(
  name: string,
  value: string,
  { fields, values }: Plan,
  { credentials }: OperationRule,
): boolean {
  if (DESCRIBING_CONTENT.test(name)) return false;
  if (credentials.headers.isListed(name) || secretsInReplyHeader(name, [name, value], credentials).length > 0)
    return true;
  return fields.some((field, at) => {
    const sent = values[at] as string;
    if (value === sent && name.replaceAll("-", "").includes(field.name.toLowerCase())) return true;
    return value.includes(sent) && looksLikeId(sent);
  });
}

/** Every caller gets their own value there, so what stood there need not be kept. */
function withoutSecretEchoes(bytes: Buffer, slots: readonly Echo[], { fields }: Plan): Buffer {
  const secret = new Set<string | undefined>(fields.filter((field) => field.secret).map(({ id }) => id));
  const hidden = slots.filter(({ of }) => secret.has(of));
  if (hidden.length === 0) return bytes;
  const copy = Buffer.from(bytes);
  for (const { start, end, encoding } of hidden) copy.fill(encode("*", encoding), start, end);
  return copy;
}

/** An error may be about just what the key leaves out: a wrong licence key, or a transaction id seen before. */
function isErrorForAll({ original, message, bytes }: ReadReply, meaning: Meaning, echoes: Echoes, plan: Plan): boolean {
  const text = message?.text ?? bytes?.toString("latin1") ?? "";
  const { whole: keyCoversAll, unkeyed } = plan.cached as Cached;
  if (mentionsPerCall(text, echoes.found, plan) || plan.fields.some(({ secret }) => secret)) return false;
  if (meaning === "refusal") return keyCoversAll && plan.fields.every(({ rules }) => rules.length === 0);
  const isOutagePage = !message && meaning === "failure" && saysUnavailable(original.status);
  const mayNameCaller = plan.secrets.length > 0 || unkeyed.some(({ value }) => text.includes(value));
  return keyCoversAll || (isOutagePage && !mayNameCaller);
}

function isSameRequest(one: CallRequest, other: CallRequest, { credentials }: OperationRule): boolean {
  const [first, second] = [one, other].map(({ headers }) => JSON.stringify(credentials.headers.credentialsIn(headers)));
  return first === second && one.body.equals(other.body);
}

/** The provider might have answered to what this request has and the other lacked. */
function answersExtras({ extras }: ReplyMeta, cached: Cached): boolean {
  return cached.extras.every((extra, at) => extras?.[at] === extra || extras?.includes(extra));
}

/** Whether it is known what the provider would have put wherever the reply repeats a per-call value. */
function canMend({ echoes, alike, onlyWith }: ReplyMeta, plan: Plan): boolean {
  if (echoes?.some(({ of = "" }) => of !== GATEWAY_URL && perCallValue(plan, of) === undefined)) return false;
  if (alike?.some((ids) => new Set(ids.map((id) => perCallValue(plan, id))).size > 1)) return false;
  return !onlyWith || Object.entries(onlyWith).every(([id, digest]) => digestOf(perCallValue(plan, id)) === digest);
}

function digestsOf(fields: Echoes["unsure"], plan: Plan): ReplyMeta["onlyWith"] {
  if (fields.size === 0) return undefined;
  return Object.fromEntries([...fields].map(({ id }) => [id, digestOf(perCallValue(plan, id))]));
}

function digestOf(value: string | undefined): string {
  return value === undefined ? "" : sha256(value).slice(0, 16);
}

const verdicts = new WeakMap<ReplyMeta, { stamp: string; safe: boolean }>();

/** An entry of storage format 1 never passed this gate, so it is held to as much of it as can still be checked. */
function isSafeUnstamped({ body, meta }: StoredReply, { rule, whole }: Cached): boolean {
  const known = verdicts.get(meta);
  if (known?.stamp === rule.stamp) return known.safe;
  const isSuspect = (): boolean => {
    const names = new Set(decodeStart(body, charsetOf(meta.headers)).match(/(?<=<|<[\w.-]{1,50}:)[\w.-]+(?=[\s/>])/g));
    const repeatsBlock = rule.config.ignoreSoapHeaders.some((name) => names.has(name.replace(/^\{.*\}/, "")));
    return repeatsBlock || (!whole && [...names].some(isSurelySecret));
  };
  const safe =
    rule.takesUnstamped &&
    (rule.storePrivate || !isPrivate(meta.headers)) &&
    !namesIn(meta.headers).some((name) => rule.credentials.headers.isSensitive(name)) &&
    !isSuspect();
  verdicts.set(meta, { stamp: rule.stamp, safe });
  return safe;
}
