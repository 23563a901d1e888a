import { describeError } from "../../base/errors.js";
import { writeContainment } from "../../calls/containment/provider-rule.js";
import type { ContainmentInput } from "../../config/containment.js";
import { parseDuration } from "../../config/values.js";
import { writeInvalidationRequest, writeResponseCache } from "../../formats/soap/cache-blocks.js";
import { Expression } from "../../formats/xml/xpath.js";
import { Callbacks } from "./callbacks.js";
import { PostgresSubscriptions } from "./postgres-store.js";
import { type Decoration, type IncomingCall, intercept, subscriptionIn } from "./soap-server.js";
import { MemorySubscriptions } from "./store.js";

export interface OperationRule {
  /** A duration such as "5m", rounded down to seconds. */
  ttl: string;
  /** The XPath of what determines the reply. Without it, the whole Body does. */
  messageKey?: string;
  /** For a search: how narrower queries follow from a reply. It has the form that a gateway's config gives it. */
  containment?: ContainmentInput;
}

export interface CacheControlOptions {
  /** By the operation's name in the WSDL. Only these are declared cacheable. */
  operations: Record<string, OperationRule>;
  /** The gateways that may subscribe, such as "https://soap.example.com". No other origin is ever called. */
  allowedOrigins?: string[];
  /** How long an invalidation waits for a reply to ride on before a callback takes it. Default "1s". */
  callbackDelay?: string;
  /** A PostgreSQL URL. With it, subscriptions survive a restart; without it they are kept in memory. */
  database?: string;
  /** Told of failed callbacks and refused subscriptions. By default each is a process warning. */
  onError?(error: Error): void;
}

export interface CacheControl {
  /** Call it after the change is committed. Without a message key it covers the whole operation. */
  changed(operation: string, messageKey?: string): Promise<void>;
  close(): Promise<void>;
}

/** The provider's half of the protocol, for a server made by the `soap` package's `listen`. */
export function controlCache(server: object, options: CacheControlOptions): CacheControl {
  const onError = options.onError ?? ((error: Error): void => process.emitWarning(describeError(error), "soapcache"));
  const origins = (options.allowedOrigins ?? []).map((origin) => new URL(origin).origin);
  const isAllowed = (uri: string): boolean => /^https?:/i.test(uri) && origins.includes(URL.parse(uri)?.origin ?? "");
  const delayMs = milliseconds(options.callbackDelay ?? "1s", "callbackDelay");
  const headers = new Map(
    Object.entries(options.operations).map(([name, rule]) => [name, responseCacheOf(name, rule)]),
  );
  const store = options.database ? new PostgresSubscriptions(options.database) : new MemorySubscriptions();
  const callbacks = new Callbacks({ store, isAllowed, delayMs, now: Date.now, onError });

  /** The subscription is recorded before the operation reads its data, so no change can fall between the two. */
  async function before({ operation, headers: blocks }: IncomingCall): Promise<Decoration> {
    const nothing = (): void => undefined;
    try {
      const subscription = subscriptionIn(blocks);
      const responseCache = headers.get(operation) ?? "";
      if (!subscription) return { headerXml: responseCache, onSent: nothing };
      if (!isAllowed(subscription.serviceUri)) {
        throw new Error(
          `a subscription from ${URL.parse(subscription.serviceUri)?.origin} was refused; add it to allowedOrigins`,
        );
      }
      await store.add({ ...subscription, operation });
      const owed = await store.owedTo(subscription.serviceUri, Date.now());
      if (owed.length === 0) return { headerXml: responseCache, onSent: nothing };
      const onSent = (): void => void store.remove(owed.map(({ id }) => id)).catch(onError);
      return { headerXml: responseCache + writeInvalidationRequest(owed.map(({ key }) => key)), onSent };
    } catch (error) {
      // The subscriber would never hear of a change, so the reply is not declared cacheable.
      onError(error as Error);
      return { headerXml: "", onSent: nothing };
    }
  }
  intercept(server as Parameters<typeof intercept>[0], before);

  return {
    changed: (operation, messageKey) => store.notify({ operation, messageKey }, Date.now(), Date.now() + delayMs),
    close: () => callbacks.stop().then(() => store.close()),
  };
}

function responseCacheOf(operation: string, { ttl, messageKey, containment }: OperationRule): string {
  try {
    if (messageKey) new Expression(messageKey);
  } catch (error) {
    throw new Error(`the messageKey of ${operation} cannot be used: ${describeError(error)}`);
  }
  const freshness = Math.min(Math.floor(milliseconds(ttl, `the ttl of ${operation}`) / 1000), 2 ** 31 - 1);
  return writeResponseCache({ messageKey, freshness }, containment && writeContainment(containment));
}

function milliseconds(duration: string, what: string): number {
  const ms = parseDuration(String(duration));
  if (ms === undefined) throw new Error(`${what} must be a duration such as 500ms or 5m, not "${duration}"`);
  return ms;
}
