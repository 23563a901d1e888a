import { headerTokens } from "../../formats/http/headers.js";
import {
  invalidateElements,
  ProtocolError,
  readInvalidate,
  readResponseCache,
} from "../../formats/soap/cache-blocks.js";
import { serialize } from "../../formats/xml/serialize.js";
import { childNamed, type Element } from "../../formats/xml/tree.js";
import { XPathError } from "../../formats/xml/xpath.js";
import type { Invalidation } from "../../storage/database/entry.js";
import { readContainment, type SentRule } from "../containment/provider-rule.js";
import { invalidationsFor } from "../keys/provider-keys.js";
import type { Operation } from "../keys/request-key.js";
import { secretIn } from "../keys/secret-search.js";
import { type Plan, secretsOf } from "../planning/plan.js";
import { revise, type Statement, unconfirmed } from "../rules/learnt-rules.js";
import type { Service } from "../service.js";
import type { CacheBlocks, ReadReply } from "./reading.js";

// What a reply tells the cache: how its operation is keyed, how long it is fresh, and what has changed.

const MOST_VARY_NAMES = 32;

/** One that cannot be read still says that something changed, so it covers the whole service. */
export async function piggybacked(plan: Plan, blocks: CacheBlocks): Promise<Invalidation[]> {
  const { service } = plan;
  const wholeService = (cause: string): Invalidation[] => {
    service.warnOnce("a piggybacked invalidation cannot be read, so all of the service's entries are dropped", {
      cause,
    });
    return [{ service: service.name }];
  };
  if (blocks === "unreadable") return wholeService("the reply's Header is too large, or is not well-formed");
  try {
    const keys = invalidateElements(blocks).flatMap(readInvalidate);
    // Invalidations are stored as they are.
    const text = keys.map(({ serviceKey, messageKey = "" }) => `${serviceKey}\n${messageKey}`).join("\n");
    if ((await secretIn(text, secretsOf(plan))) !== undefined) return wholeService("its key holds a credential");
    return invalidationsFor(service, keys);
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return wholeService(error.message);
  }
}

/** What the reply's ResponseCache header says; "broken" if it cannot be used; undefined if there is none to heed. */
export async function providerRuleIn(
  plan: Plan,
  operation: Operation,
  blocks: CacheBlocks,
): Promise<Statement | "broken" | undefined> {
  const { service } = plan;
  const block = blocks !== "unreadable" && blocks.find(({ localName }) => localName === "ResponseCache");
  if (!block || !service.config.providerRules) return undefined;
  try {
    // A rule is stored as it is, and what is wrong with one is logged.
    const secret = await secretIn(serialize(block, new Set()), secretsOf(plan));
    if (secret !== undefined) throw new ProtocolError(`it holds the secret ${secret}`);
    const { freshness, ...expressions } = readResponseCache(block);
    const { serviceKey, messageKey, namespaces } = expressions;
    const { settings } = service.rules.of(operation);
    if (serviceKey && !service.config.serviceKey) service.rules.compile(serviceKey, namespaces);
    if (messageKey && !settings.messageKey) service.rules.compile(messageKey, namespaces);
    return { ...expressions, ttl: freshness * 1000, containment: containmentIn(service, operation, block) };
  } catch (error) {
    if (!(error instanceof ProtocolError || error instanceof XPathError)) throw error;
    service.warnOnce("the provider's ResponseCache cannot be used", {
      operation: operation.name,
      cause: error.message,
    });
    return "broken";
  }
}

/** A broken rule costs only the derived replies. */
function containmentIn(service: Service, operation: Operation, block: Element): SentRule | undefined {
  const element = childNamed(block, "containment");
  try {
    return element && readContainment(element);
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    service.warnOnce("the provider's containment rule cannot be used", {
      operation: operation.name,
      cause: error.message,
    });
    return undefined;
  }
}

/** The request headers that a reply depends on. Not Accept-Encoding: entries are compressed for each caller. */
export function varyNames({ original, message }: ReadReply): string[] {
  const declared = headerTokens(original.headers, "vary").filter((name) => name !== "accept-encoding");
  // Providers choose MTOM by the caller's Accept, and do not say so.
  return message?.rootType ? [...declared, "accept"] : declared;
}

/** Updates the operation's rule from a successful reply. */
export function learn({ service, operation, cached }: Plan, said: Statement | undefined, read: ReadReply): void {
  if (!operation) return;
  const known = service.rules.learnt(operation);
  const provider = said ? revise(known.provider, said, service.config.upstream) : unconfirmed(known.provider);
  const unknown = varyNames(read).filter((name) => !known.vary.includes(name) && !cached?.keyedHeaders.includes(name));
  const names = [...new Set([...known.vary, ...unknown])].sort();
  const learns = unknown.length > 0 && names.length <= MOST_VARY_NAMES && !names.includes("*");
  if (provider !== known.provider || learns)
    service.rules.learn(operation, { vary: learns ? names : known.vary, provider });
}

/** Notes the service key that the provider's rule gave, for the view. */
export function noteServiceKey({ rules }: Service, operation: Operation, seenServiceKey: string): void {
  const { provider } = rules.learnt(operation);
  if (provider && provider.seenServiceKey === undefined)
    rules.learn(operation, { provider: { ...provider, seenServiceKey } });
}
