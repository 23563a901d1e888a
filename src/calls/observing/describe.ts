import { redactUrl } from "../../base/errors.js";
import { HOP_BY_HOP, headerTokens, headerValues } from "../../formats/http/headers.js";
import { addressingBlocks } from "../../formats/soap/addressing.js";
import type { Message } from "../../formats/soap/message.js";
import { echoesCredentials, isSecurityBlock } from "../../formats/soap/security.js";
import { type Leaf, leavesOf, nameOf } from "../../formats/xml/leaves.js";
import type { Node } from "../../formats/xml/tree.js";
import { OUTCOME, TRAIT } from "../../storage/database/observations.js";
import type { Reply } from "../../upstream/connections.js";
import { credentialsOf, credentialText, isListed } from "../keys/credentials.js";
import { namesIn } from "../keys/header-roles.js";
import { perCallValuesOf } from "../keys/per-call.js";
import { isSecret } from "../keys/secret-names.js";
import { isExempt } from "../keys/secrets.js";
import { isTracingBlock, transportFacts } from "../keys/variant.js";
import type { Plan } from "../planning/plan.js";
import type { Reason } from "../reasons.js";
import { classify } from "../replies/meaning.js";
import { varyNames } from "../replies/provider-control.js";
import { type ReadReply, readReply } from "../replies/reading.js";
import { repeatedSecret } from "../replies/repeated-secrets.js";
import { volatileIn } from "../replies/version.js";
import { type CallRequest, readRequest } from "../request.js";
import type { OperationRule } from "../rules/operation-rule.js";
import type { Fields } from "./fields.js";
import { FACT, type Path, type Side } from "./paths.js";

// A forwarded call as the cache would have seen it: what would be in its key, and what its reply would be compared by.

export interface Forwarded {
  plan: Plan & { rule: OperationRule };
  request: Pick<CallRequest, "path" | "headers" | "body" | "pinned">;
  /** Undefined if the provider gave none. */
  reply: Reply | undefined;
  /** The reply was streamed, so its body is not there. */
  isStreamed: boolean;
  at: number;
  ms: number;
}

/** What has been seen of one operation so far. */
export interface Roots extends Record<Side, Path> {
  /** The request headers that its replies vary by. */
  vary: Set<string>;
}

const MOST_VARY_NAMES = 20;
/** Judging a name costs more than this test, and most fail it. */
const MAY_NAME_SECRET = /pass|pw|secret|token|sess|key|ticket|licen|code|senha/i;

/** Clients and proxies add these to any call. */
const EVERYDAY_HEADER =
  /^(host|user-agent|content-.*|accept.*|soapaction|cache-control|pragma|expect|date|via|forwarded|mime-version|sec-.*|x-forwarded-.*|x-real-ip|trace.*|baggage|b3|x-b3-.*)$/;

/** Throws XPathError. */
export async function describeRequest({ plan, request }: Forwarded, roots: Roots, fields: Fields): Promise<void> {
  const { rule, service } = plan;
  const { headers } = request;
  const message = await readRequest(request, service.limits);
  const credentials = credentialsOf(headers, message, rule.credentials);
  const perCall = perCallValuesOf(message, rule.perCall, credentials);
  const declared = new Set(perCall.map(({ leaf }) => leaf));
  const isIgnored = (block: Message["body"]): boolean => isSecurityBlock(block) || isTracingBlock(block);
  await fields.addMessage(message, roots.request, {
    omit: new Set<Node>([...credentials.blocks, ...credentials.fields, ...message.blocks.filter(isIgnored)]),
    isReply: false,
    traitsOf: (leaf, value) => {
      if (declared.has(leaf)) return TRAIT.declared;
      return plan.secrets.some((secret) => secret.value === value && secret.name === nameOf(leaf)) ? TRAIT.secret : 0;
    },
  });

  const keyed = ["accept-language", ...service.config.keyHeaders, ...roots.vary];
  const context = [redactUrl(service.upstream), request.path, message.version, transportFacts(headers, message)];
  const inKey = keyed.flatMap((name) => headerValues(headers, name).map((value) => [name, value]));
  fields.add(roots.request.fact(FACT.context), JSON.stringify([context, inKey]));
  if (credentials.present) fields.add(roots.request.fact(FACT.caller), await credentialText(credentials));
  for (const name of namesIn(headers)) {
    const isKnown = EVERYDAY_HEADER.test(name) || HOP_BY_HOP.includes(name) || keyed.includes(name);
    const path = isKnown || rule.credentials.headers.isCredential(name) ? undefined : roots.http.to(name);
    if (path) fields.add(path, headerValues(headers, name).join());
  }

  if (request.pinned) withhold("connection-auth", roots, fields);
  else if (message.encrypted) withhold("encrypted", roots, fields);
  else if (!credentials.comparable || credentials.indirect) withhold("credentials-not-comparable", roots, fields);
}

/** Gives the call's outcome. Throws XPathError. */
export async function describeReply(call: Forwarded, roots: Roots, fields: Fields): Promise<number> {
  const { plan, reply, isStreamed } = call;
  if (!reply) return OUTCOME.failure;
  const read = isStreamed ? undefined : await readReply(reply, plan, true);
  const meaning = read && classify(read, plan.rule).meaning;
  if (meaning === "failure" || meaning === "throttled") return OUTCOME.failure;
  if (!read?.message || meaning !== "result") {
    if (reply.status === 200 && !read?.message) withhold(read?.unread ?? "too-large", roots, fields);
    return OUTCOME.refusal;
  }

  const { message } = read;
  const { rule } = plan;
  const declared = new Set<Leaf>(volatileIn(message, rule).flatMap(leavesOf));
  const isIgnored = (block: Message["body"]): boolean =>
    isSecurityBlock(block) || isListed(block, rule.config.ignoreSoapHeaders);
  await fields.addMessage(message, roots.reply, {
    omit: new Set([...addressingBlocks(message, "RelatesTo"), ...message.blocks.filter(isIgnored)]),
    isReply: true,
    traitsOf: (leaf, value) => {
      if (declared.has(leaf)) return TRAIT.declared;
      const name = nameOf(leaf);
      return MAY_NAME_SECRET.test(name) && isSecret(name, value, "anywhere") && !isExempt(name, rule.credentials)
        ? TRAIT.secret
        : 0;
    },
  });

  for (const name of varyNames(read)) if (roots.vary.size < MOST_VARY_NAMES) roots.vary.add(name);
  const directives = headerTokens(reply.headers, "cache-control");
  if (!rule.storePrivate && directives.some((one) => /^private\b/.test(one))) {
    fields.add(roots.reply.fact(FACT.private), "");
  }
  const reason = await whyWithheld(read, message, plan);
  if (reason) withhold(reason, roots, fields);
  return OUTCOME.result;
}

async function whyWithheld(read: ReadReply, message: Message, plan: Forwarded["plan"]): Promise<Reason | undefined> {
  const { rule } = plan;
  if (!rule.storePrivate && headerTokens(read.original.headers, "cache-control").includes("no-store")) return "private";
  if (varyNames(read).includes("*")) return "vary";
  if (message.encrypted) return "encrypted";
  if (echoesCredentials(message)) return "echoed-credentials";
  const stored = { body: message.bytes, meta: { status: 200, headers: [] } };
  return (await repeatedSecret(stored, read, plan, rule.credentials)) === undefined ? undefined : "echoed-credentials";
}

function withhold(reason: Reason, { reply }: Roots, fields: Fields): void {
  fields.add(reply.fact(FACT.withheld).fact(reason), "");
}
