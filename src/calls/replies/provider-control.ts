import { headerTokens, type RawHeaders } from "../../formats/http/headers.js";
import {
  type InvalidatedKey,
  invalidateElements,
  ProtocolError,
  readInvalidate,
  readResponseCache,
} from "../../formats/soap/cache-blocks.js";
import { childNamed, type Element } from "../../formats/xml/tree.js";
import { XPathError } from "../../formats/xml/xpath.js";
import type { Invalidation } from "../../storage/database/entry.js";
import { readContainment, type SentRule } from "../containment/provider-rule.js";
import type { Operation } from "../keys/request-key.js";
import { revise, type Statement } from "../rules/learnt-rules.js";
import type { Service } from "../service.js";

// What a reply tells the cache: how its operation is keyed, how long it is fresh, and what has changed.

const MOST_VARY_NAMES = 32;

/** A key as given and trimmed: the space around it may be data, or a pretty-printer's. */
export function invalidationsFor(service: string, keys: readonly InvalidatedKey[]): Invalidation[] {
  return keys.flatMap(({ serviceKey, messageKey }) =>
    [...new Set([serviceKey, serviceKey.trim()])].flatMap((oneServiceKey) =>
      [...new Set([messageKey, messageKey?.trim()])].map((oneMessageKey) => ({
        service,
        serviceKey: oneServiceKey,
        messageKey: oneMessageKey,
      })),
    ),
  );
}

/** One that cannot be read still says that something changed, so it covers the whole service. */
export function piggybacked(service: Service, blocks: readonly Element[]): Invalidation[] {
  return invalidateElements(blocks).flatMap((element) => {
    try {
      return invalidationsFor(service.name, readInvalidate(element));
    } catch (error) {
      service.warnOnce("a piggybacked invalidation cannot be read", { cause: (error as Error).message });
      return [{ service: service.name }];
    }
  });
}

/** What the reply's ResponseCache header says; "broken" if it cannot be used; undefined if there is none to heed. */
export function providerRuleIn(
  service: Service,
  operation: Operation,
  blocks: readonly Element[],
): Statement | "broken" | undefined {
  const block = blocks.find(({ localName }) => localName === "ResponseCache");
  if (!block || !service.config.providerRules) return undefined;
  try {
    const { freshness, ...expressions } = readResponseCache(block);
    const { serviceKey, messageKey, namespaces } = expressions;
    const { settings } = service.ruleFor(operation);
    if (serviceKey && !service.config.serviceKey) service.compile(serviceKey, namespaces);
    if (messageKey && !settings.messageKey) service.compile(messageKey, namespaces);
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

/** Accept-Encoding is left out: entries are kept uncompressed, and compressed for each caller. */
export function varyNames(headers: RawHeaders): string[] {
  return headerTokens(headers, "vary").filter((name) => name !== "accept-encoding");
}

/** Updates the operation's rule from a successful reply. */
export function learn(service: Service, operation: Operation, said: Statement | undefined, headers: RawHeaders): void {
  const known = service.rules.get(service.name, operation.expandedName);
  const provider = said ? revise(known.provider, said) : known.provider;
  const names = [...new Set([...known.vary, ...varyNames(headers)])].sort();
  const vary =
    names.length > known.vary.length && names.length <= MOST_VARY_NAMES && !names.includes("*") ? names : known.vary;
  if (provider === known.provider && vary === known.vary) return;
  service.rules.set(service.name, operation.expandedName, { ...known, vary, provider });
}

/** Notes the service key that the provider's rule gave, for the view. */
export function noteServiceKey(service: Service, operation: Operation, seenServiceKey: string): void {
  const known = service.rules.get(service.name, operation.expandedName);
  if (!known.provider || known.provider.seenServiceKey !== undefined) return;
  service.rules.set(service.name, operation.expandedName, {
    ...known,
    provider: { ...known.provider, seenServiceKey },
  });
}
