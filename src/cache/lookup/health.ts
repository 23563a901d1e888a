import { LRUCache } from "lru-cache";
import type { Key } from "../../storage/database/entry.js";

/** How long a caller who has a stale copy waits for a provider that keeps failing. */
export const GRACE_MS = 100;
/** The least that any other caller waits for a trial call. */
const LEAST_PATIENCE_MS = 200;
const DOWN_AFTER = 3;
const REMEMBER_MS = 30_000;
const MOST_KEYS = 10_000;

/** One service's failures in a row that any request would have met. */
export interface Streak {
  failures: number;
  /** Those of them that kept their caller waiting. */
  slowFailures: number;
  lastWasSlow: boolean;
  /** Set while they have all been of one operation, which may be a slow one on a provider that works. */
  operation: string | undefined;
  /** The one call that is out to see whether the provider is back. It never rejects. */
  trial?: Promise<unknown> | undefined;
}

/** Which providers are failing, and whether they keep their callers waiting first. */
export class ProviderHealth {
  private readonly streaks = new LRUCache<string, Streak>({ max: MOST_KEYS, ttl: REMEMBER_MS });
  private readonly failingKeys = new LRUCache<string, true>({ max: MOST_KEYS, ttl: REMEMBER_MS });
  private readonly refusedKeys = new LRUCache<string, true>({ max: MOST_KEYS });
  /** By service, how long its last answer took. */
  private readonly answerMs = new Map<string, number>();

  /**
   * One slow failure speaks for its own key, and two for the whole service. A quick one is not counted: trying again
   * costs the caller nothing, and shows at once when the provider is back.
   */
  keepsFailing(key: Key): boolean {
    return this.failingKeys.has(key.id) || (this.streaks.get(key.service)?.slowFailures ?? 0) > 1;
  }

  /** Set while the provider is plainly down. */
  outageOf({ service, operation }: Key): Streak | undefined {
    const streak = this.streaks.get(service);
    const isDown = streak && streak.failures >= DOWN_AFTER && (streak.operation ?? operation) === operation;
    return isDown ? streak : undefined;
  }

  servicesDown(): string[] {
    return [...this.streaks].filter(([, { failures }]) => failures >= DOWN_AFTER).map(([service]) => service);
  }

  /** How long a caller waits for a trial call. Undefined for as long as it takes, since the last failed at once. */
  patienceWith({ service }: Key, { lastWasSlow }: Streak): number | undefined {
    return lastWasSlow ? Math.max(LEAST_PATIENCE_MS, 2 * (this.answerMs.get(service) ?? 0)) : undefined;
  }

  /** Whether the key's last reply could not take the place of its copy, as with "not found". */
  wasRefused(key: Key): boolean {
    return this.refusedKeys.has(key.id);
  }

  /** `ofKeyAlone`: the provider was there to answer, so other requests may well work. */
  failed({ id, service, operation }: Key, afterMs: number, ofKeyAlone: boolean): void {
    const isSlow = afterMs >= GRACE_MS / 2;
    const options = { ttl: Math.ceil(REMEMBER_MS + 2 * afterMs) };
    if (isSlow) this.failingKeys.set(id, true, options);
    if (ofKeyAlone) return void this.streaks.delete(service);

    const streak = this.streaks.get(service) ?? { failures: 0, slowFailures: 0, lastWasSlow: false, operation };
    streak.failures++;
    if (isSlow) streak.slowFailures++;
    streak.lastWasSlow = isSlow;
    if (streak.operation !== operation) streak.operation = undefined;
    this.streaks.set(service, streak, options);
  }

  answered({ id, service }: Key, afterMs: number, storable: boolean): void {
    if (storable) this.refusedKeys.delete(id);
    else this.refusedKeys.set(id, true);
    this.failingKeys.delete(id);
    this.streaks.delete(service);
    this.answerMs.set(service, afterMs);
  }
}
