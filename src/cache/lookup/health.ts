import { LRUCache } from "lru-cache";
import type { Key } from "../../storage/database/entry.js";

/** How long a caller who has a stale copy waits for a provider that keeps failing. */
export const GRACE_MS = 100;
const REMEMBER_MS = 30_000;
const MOST_KEYS = 10_000;

/**
 * Which providers keep their callers waiting and then fail. A quick failure is not counted: trying again costs the
 * caller nothing, and shows at once when the provider is back.
 */
export class ProviderHealth {
  /** By service, the slow failures in a row that any request would have met. */
  private readonly streaks = new LRUCache<string, number>({ max: MOST_KEYS, ttl: REMEMBER_MS });
  private readonly failingKeys = new LRUCache<string, true>({ max: MOST_KEYS, ttl: REMEMBER_MS });
  private readonly refusedKeys = new LRUCache<string, true>({ max: MOST_KEYS });

  /** One slow failure speaks for its own key, and two in a row for the whole service. */
  keepsFailing(key: Key): boolean {
    return this.failingKeys.has(key.id) || (this.streaks.get(key.service) ?? 0) > 1;
  }

  /** `ofKeyAlone`: the provider was there to answer, so other requests may well work. */
  failed(key: Key, afterMs: number, ofKeyAlone: boolean): void {
    if (ofKeyAlone) this.streaks.delete(key.service);
    if (afterMs < GRACE_MS / 2) return;
    const options = { ttl: Math.ceil(REMEMBER_MS + 2 * afterMs) };
    this.failingKeys.set(key.id, true, options);
    if (!ofKeyAlone) this.streaks.set(key.service, (this.streaks.get(key.service) ?? 0) + 1, options);
  }

  /** Whether the key's last reply could not take the place of its copy, as with "not found". */
  wasRefused(key: Key): boolean {
    return this.refusedKeys.has(key.id);
  }

  answered(key: Key, storable: boolean): void {
    if (storable) this.refusedKeys.delete(key.id);
    else this.refusedKeys.set(key.id, true);
    this.failingKeys.delete(key.id);
    this.streaks.delete(key.service);
  }
}
