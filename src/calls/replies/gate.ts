import { sha256 } from "../../base/digest.js";
import { charsetOf, headerTokens, headerValues, type RawHeaders } from "../../formats/http/headers.js";
import { faultOf } from "../../formats/soap/fault.js";
import { inBytes, type Message, transferEncodingOf } from "../../formats/soap/message.js";
import { echoesCredentials } from "../../formats/soap/security.js";
import { decodeStart, encode } from "../../formats/xml/decode.js";
import type { Value } from "../../storage/database/entry.js";
import { namesIn } from "../keys/header-roles.js";
import { isSurelySecret } from "../keys/secret-names.js";
import { secretIn } from "../keys/secret-search.js";
import { type Secret, secretsInHeader } from "../keys/secrets.js";
import { type Cached, type Plan, perCallValue, secretsOf } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import type { CallRequest } from "../request.js";
import type { Meaning, OperationRule } from "../rules/operation-rule.js";
import { type Echoes, echoesOf, leftOver } from "./echoes.js";
import { varyNames } from "./provider-control.js";
import type { ReadReply } from "./reading.js";
import { asMeta, type Echo, type ReplyMeta, replayedHeaders, type StoredReply } from "./stored-reply.js";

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
const SHORTEST_ISSUED_SECRET = 8;

/** The reply in the form in which others may have it, or why they may not. Throws XPathError. */
export async function shareable(read: ReadReply, meaning: Meaning, call: Call): Promise<Shared | Reason> {
  const { original, message, bytes } = read;
  const { plan } = call;
  const { cached } = plan;
  if (!cached) return plan.bypass as Reason;
  if (!bytes || (!message && meaning === "result")) return read.unread as Reason;
  const { rule } = cached;

  if (isPrivate(original.headers) && !rule.storePrivate) return "private";
  if (!varyNames(read).every((name) => cached.keyedHeaders.includes(name))) return "vary";
  if (message?.encrypted) return "encrypted";
  if (message && echoesCredentials(message)) return "echoed-credentials";
  // 401, 403 and 429 are about one caller's standing.
  if (meaning === "refusal" && original.status >= 400 && original.status < 500) return "status";

  const echoes = message ? echoesOf(message, plan) : { found: [], unsure: new Set<never>() };
  const slots = message ? inBytes(message, echoes.found, message.span.start) : [];
  if (slots.filter(({ of }) => !of).length > 1 || (slots.length > 0 && !message?.editable)) return "signed";

  const body = withoutSecretEchoes(bytes, slots, plan);
  const meta: ReplyMeta = {
    status: original.status,
    ...replayedHeaders(original.headers, (name, value) => isCallersHeader(name, value, plan, rule)),
    stamp: rule.stamp,
    ...asMeta(slots),
    pinned: pinsOf(echoes, plan),
    extras: cached.extras.length > 0 ? cached.extras : undefined,
    fault: (message && !!faultOf(message)) || undefined,
  };

  const secrets = [...secretsOf(plan), ...issuedSecrets(original.headers, rule)];
  const repeated = await repeatedSecret({ body, meta }, read, secrets);
  if (repeated !== undefined) return "echoed-credentials";

  const isForAll = meaning === "result" || isErrorForAll(read, meaning, echoes, plan);
  return { value: isForAll ? { body, meta } : { body, meta, onlyFor: call.request }, echoes };
}

/** Whether this caller may have a value that `shareable` gave for the same key, or for a broader one. */
export function fits(value: Value, plan: Plan, request: CallRequest): boolean {
  const { meta, onlyFor } = value as SharedValue;
  const cached = plan.cached as Cached;
  if (meta.stamp === undefined) return isSafeUnstamped(value as StoredReply, cached);
  if (meta.stamp !== cached.rule.stamp) return false;
  if (onlyFor && !isSameRequest(onlyFor, request, cached.rule)) return false;
  // The provider might have answered to what this request has and the other lacked.
  for (const [at, extra] of cached.extras.entries()) {
    if (meta.extras?.[at] !== extra && !meta.extras?.includes(extra)) return false;
  }
  if (meta.echoes && !meta.echoes.every((echo) => canFill(echo, plan))) return false;
  return !meta.pinned || Object.entries(meta.pinned).every(([id, pin]) => pinOf(perCallValue(plan, id)) === pin);
}

export function isPrivate(headers: RawHeaders): boolean {
  return headerTokens(headers, "cache-control").some((directive) => /^(private|no-store)\b/.test(directive));
}

function isCallersHeader(name: string, value: string, { values }: Plan, rule: OperationRule): boolean {
  if (DESCRIBING_CONTENT.test(name)) return false;
  return rule.credentials.headers.isSensitive(name) || values.includes(value);
}

/** The session that this very reply opens. */
function issuedSecrets(headers: RawHeaders, { credentials }: OperationRule): Secret[] {
  const cookies = headerValues(headers, "set-cookie").map((cookie) => cookie.split(";", 1)[0]?.trim() ?? "");
  return cookies
    .filter((cookie) => !credentials.headers.ignoresCookie(cookie))
    .flatMap((cookie) => secretsInHeader("cookie", cookie))
    .filter(({ value }) => value.length >= SHORTEST_ISSUED_SECRET);
}

/** Every caller gets their own value there, so what stood there need not be kept. */
function withoutSecretEchoes(bytes: Buffer, slots: readonly Echo[], { fields }: Plan): Buffer {
  const secret = new Set(fields.filter((field) => field.secret).map(({ id }) => id));
  const hidden = slots.filter(({ of }) => of?.some((id) => secret.has(id)));
  if (hidden.length === 0) return bytes;
  const copy = Buffer.from(bytes);
  for (const { start, end, encoding } of hidden) copy.fill(encode("*", encoding), start, end);
  return copy;
}

/** The name of a secret that stands anywhere in what others would get. */
async function repeatedSecret(
  { body, meta }: StoredReply,
  { message, original }: ReadReply,
  secrets: readonly Secret[],
): Promise<string | undefined> {
  if (secrets.length === 0) return undefined;
  const headers = meta.headers.map((text, at) => (at % 2 === 0 ? `\n${text}: ` : text)).join("");
  const texts = message
    ? textsOf(body, message)
    : [decodeStart(body, charsetOf(original.headers)), body.toString("latin1")];
  for (const text of [headers, ...texts]) {
    const name = await secretIn(text, secrets);
    if (name !== undefined) return name;
  }
  return undefined;
}

function textsOf(body: Buffer, message: Message): string[] {
  const { span, encoding, attachments } = message;
  const envelope = body === message.bytes ? message.text : decodeStart(body.subarray(span.start, span.end), encoding);
  const around = [body.subarray(0, span.start), body.subarray(span.end)].map((bytes) => bytes.toString("utf8"));
  const encoded = attachments.filter((part) => transferEncodingOf(part) === "base64");
  const decoded = encoded.map(({ start, end }) =>
    Buffer.from(body.toString("latin1", start, end), "base64").toString(),
  );
  // Without its zero bytes, the ASCII in a UTF-16 attachment reads as it does in UTF-8.
  return [envelope, ...[...around, ...decoded].map((text) => text.replaceAll("\0", ""))];
}

/** An error may be about just what the key leaves out: a wrong licence key, or a transaction id seen before. */
function isErrorForAll({ message, bytes }: ReadReply, meaning: Meaning, echoes: Echoes, plan: Plan): boolean {
  const text = message?.text ?? bytes?.toString("latin1") ?? "";
  const { whole, unkeyed } = plan.cached as Cached;
  if (leftOver(text, echoes.found, plan, 1).length > 0) return false;
  if (meaning === "refusal") return whole && plan.fields.every(({ rules }) => rules.length === 0);
  const isOutagePage = !message && meaning === "failure" && !unkeyed.some(({ value }) => text.includes(value));
  return whole || isOutagePage;
}

function isSameRequest(one: CallRequest, other: CallRequest, { credentials }: OperationRule): boolean {
  const [first, second] = [one, other].map(({ headers }) => JSON.stringify(credentials.headers.credentialsIn(headers)));
  return first === second && one.body.equals(other.body);
}

/** Where several fields had the value, it is not known which one the provider repeats. */
function canFill({ of = [] }: Echo, plan: Plan): boolean {
  const value = perCallValue(plan, of[0] as string);
  return value !== undefined && (of.length === 1 || of.every((id) => perCallValue(plan, id) === value));
}

function pinsOf({ unsure }: Echoes, plan: Plan): ReplyMeta["pinned"] {
  if (unsure.size === 0) return undefined;
  return Object.fromEntries([...unsure].map(({ id }) => [id, pinOf(perCallValue(plan, id))]));
}

function pinOf(value: string | undefined): string {
  return value === undefined ? "" : sha256(value).slice(0, 16);
}

const verdicts = new WeakMap<ReplyMeta, { stamp: string; safe: boolean }>();

/** An entry of storage format 1 never passed this gate, so it is held to as much of it as can still be checked. */
function isSafeUnstamped({ body, meta }: StoredReply, { rule, whole }: Cached): boolean {
  const known = verdicts.get(meta);
  if (known?.stamp === rule.stamp) return known.safe;
  const isSuspect = (): boolean => {
    const names = new Set(decodeStart(body, charsetOf(meta.headers)).match(/(?<=<|<[\w.-]{1,50}:)[\w.-]+(?=[\s/>])/g));
    const repeatsBlock = rule.service.ignoreSoapHeaders.some((name) => names.has(name.replace(/^\{.*\}/, "")));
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
