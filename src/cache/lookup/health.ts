import { LRUCache } from "lru-cache";
import type { Key } from "../../storage/database/entry.js";

/** How long a caller who has a stale copy waits for a provider that keeps failing. */
export const GRACE_MS = 100;
/** The least that any other caller waits for a trial call. */
const LEAST_PATIENCE_MS = 200;
const DOWN_AFTER = 3;
const REMEMBER_MS = 30_000;
const MOST_KEYS = 10_000;
const FACETS = ["id", "variant", "operation"] as const;
type Facet = (typeof FACETS)[number];

/** One service's failures in a row that any request would have met. */
export interface Streak {
  failures: number;
  /** Those of them that kept their caller waiting. */
  slowFailures: number;
  lastMs: number;
  /** What they have all had in common. One bad key, one tenant or one slow operation says nothing of the others. */
  common: Partial<Pick<Key, Facet>>;
  /** The variants that have failed, as far as there is room. A tenant's calls have variants of their own. */
  variants: Set<string>;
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
  outageOf(key: Key): Streak | undefined {
    const streak = this.streaks.get(key.service);
    if (!streak || streak.failures < DOWN_AFTER) return undefined;
    return FACETS.every((facet) => (streak.common[facet] ?? key[facet]) === key[facet]) ? streak : undefined;
  }

  servicesDown(): string[] {
    return [...this.streaks]
      .filter(([, { failures, common }]) => failures >= DOWN_AFTER && !common.id)
      .map(([service]) => service);
  }

  /** How long a caller waits for a trial call. Undefined for as long as their own takes, if the last failed at once. */
  patienceWith({ service }: Key, { lastMs }: Streak, isOwnCall: boolean): number | undefined {
    if (isOwnCall && !isSlow(lastMs)) return undefined;
    return Math.max(LEAST_PATIENCE_MS, 2 * (this.answerMs.get(service) ?? 0), isOwnCall ? lastMs / 10 : 0);
  }

  /** Whether the key's last reply could not take the place of its copy, as with "not found". */
  wasRefused(key: Key): boolean {
    return this.refusedKeys.has(key.id);
  }

  /** `ofKeyAlone`: the provider was there to answer, so other requests may well work. */
  failed(key: Key, afterMs: number, ofKeyAlone: boolean): void {
    const { id, service, operation, variant } = key;
    const options = { ttl: Math.ceil(REMEMBER_MS + 2 * afterMs) };
    if (isSlow(afterMs)) this.failingKeys.set(id, true, options);
    if (ofKeyAlone) return void this.streaks.delete(service);

    const first = {
      failures: 0,
      slowFailures: 0,
      lastMs: 0,
      common: { id, variant, operation },
      variants: new Set<string>(),
    };
    const streak: Streak = this.streaks.get(service) ?? first;
    streak.failures++;
    if (isSlow(afterMs)) streak.slowFailures++;
    streak.lastMs = afterMs;
    for (const facet of FACETS) if (streak.common[facet] !== key[facet]) streak.common[facet] = undefined;
    if (streak.variants.size < MOST_KEYS) streak.variants.add(variant);
    this.streaks.set(service, streak, options);
  }

  /** The provider has answered something. */
  isThere(service: string): void {
    this.streaks.delete(service);
  }

  answered({ id, service }: Key, afterMs: number, storable: boolean): void {
    if (storable) this.refusedKeys.delete(id);
    else this.refusedKeys.set(id, true);
    this.failingKeys.delete(id);
    this.isThere(service);
    this.answerMs.set(service, afterMs);
  }
}

/** Whether a failure kept its caller waiting. */
export function isSlow(afterMs: number): boolean {
  return afterMs >= GRACE_MS / 2;
}
