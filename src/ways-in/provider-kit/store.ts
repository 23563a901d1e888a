import type { Subscription } from "../../formats/soap/cache-blocks.js";
import { isPlain } from "../../storage/database/entry.js";

/** A subscription, filed under the operation whose call carried it. */
export interface Filed extends Subscription {
  operation: string;
}

export interface Change {
  operation: string;
  messageKey?: string | undefined;
}

/** An invalidation that a subscriber is owed. */
export interface Notice extends Subscription {
  id: string;
  /** How many callbacks have been tried. */
  attempts: number;
}

export interface SubscriptionStore {
  /** Of two subscriptions for one subscriber and key, the later end stands. */
  add(subscription: Filed): Promise<void>;
  /** Turns the live subscriptions that the change concerns into notices, due for a callback at `dueAt`. */
  notify(change: Change, now: number, dueAt: number): Promise<void>;
  owedTo(serviceUri: string, now: number): Promise<Notice[]>;
  /** The notices that are due. Each becomes due again after `backoff(attempts)`, unless it is removed first. */
  claimDue(now: number, backoff: Backoff): Promise<Notice[]>;
  remove(ids: readonly string[]): Promise<void>;
  /** Forgets subscriptions and notices whose lease has ended. */
  prune(now: number): Promise<void>;
  close(): Promise<void>;
}

/** The wait is `first` and doubles with each attempt, up to `longest`. */
export interface Backoff {
  first: number;
  longest: number;
}

export const MOST_NOTICES_AT_ONCE = 1000;

/** Subscriptions that last as long as the process. */
export class MemorySubscriptions implements SubscriptionStore {
  /** By operation, then message key, then subscriber. Keys that are not plain values stand together under "". */
  private readonly subscriptions = new Map<string, Map<string, Map<string, Subscription>>>();
  private readonly notices = new Map<string, Notice & { dueAt: number }>();
  private lastId = 0;

  async add(subscription: Filed): Promise<void> {
    const { operation, key } = subscription;
    const { serviceKey, messageKey = "" } = key;
    const byKey = this.subscriptions.get(operation) ?? new Map<string, Map<string, Subscription>>();
    const bucket = byKey.get(bucketOf(messageKey)) ?? new Map<string, Subscription>();
    const name = `${subscription.serviceUri} ${serviceKey} ${messageKey}`;
    bucket.set(name, { ...subscription, expires: Math.max(subscription.expires, bucket.get(name)?.expires ?? 0) });
    this.subscriptions.set(operation, byKey.set(bucketOf(messageKey), bucket));
  }

  async notify({ operation, messageKey }: Change, now: number, dueAt: number): Promise<void> {
    const byKey = this.subscriptions.get(operation);
    for (const bucket of messageKey === undefined ? [...(byKey?.keys() ?? [])] : [bucketOf(messageKey), ""]) {
      for (const subscription of byKey?.get(bucket)?.values() ?? []) {
        const id = String(++this.lastId);
        if (subscription.expires > now) this.notices.set(id, { ...subscription, id, attempts: 0, dueAt });
      }
      byKey?.delete(bucket);
    }
  }

  async owedTo(serviceUri: string, now: number): Promise<Notice[]> {
    return this.live(now)
      .filter((notice) => notice.serviceUri === serviceUri)
      .slice(0, MOST_NOTICES_AT_ONCE);
  }

  async claimDue(now: number, { first, longest }: Backoff): Promise<Notice[]> {
    const due = this.live(now)
      .filter((notice) => notice.dueAt <= now)
      .slice(0, MOST_NOTICES_AT_ONCE);
    for (const notice of due) notice.dueAt = now + Math.min(first * 2 ** notice.attempts++, longest);
    return due;
  }

  async remove(ids: readonly string[]): Promise<void> {
    for (const id of ids) this.notices.delete(id);
  }

  async prune(now: number): Promise<void> {
    for (const [id, notice] of this.notices) if (notice.expires <= now) this.notices.delete(id);
    for (const [operation, byKey] of this.subscriptions) {
      for (const [messageKey, bucket] of byKey) {
        for (const [name, { expires }] of bucket) if (expires <= now) bucket.delete(name);
        if (bucket.size === 0) byKey.delete(messageKey);
      }
      if (byKey.size === 0) this.subscriptions.delete(operation);
    }
  }

  async close(): Promise<void> {
    this.subscriptions.clear();
    this.notices.clear();
  }

  private live(now: number): (Notice & { dueAt: number })[] {
    return [...this.notices.values()].filter((notice) => notice.expires > now);
  }
}

/** A subscription whose key is a digest or a list may be about any value, so every change concerns it. */
export function bucketOf(messageKey: string | undefined): string {
  return messageKey && isPlain(messageKey) ? messageKey.trim() : "";
}
