import type { Key } from "../../storage/database/entry.js";

/** How long a caller who has a stale copy waits for a provider that keeps failing. */
export const GRACE_MS = 100;
const REMEMBER_MS = 30_000;

interface Streak {
  failures: number;
  lastKey: string;
  until: number;
}

/**
 * Which providers keep their callers waiting and then fail. A quick failure is not counted: trying again costs the
 * caller nothing, and shows at once when the provider is back.
 */
export class ProviderHealth {
  private readonly streaks = new Map<string, Streak>();

  /** One slow failure speaks for its own key, and two in a row for the whole service. */
  keepsFailing(key: Key): boolean {
    const streak = this.current(key.service);
    return !!streak && (streak.failures > 1 || streak.lastKey === key.id);
  }

  failed(key: Key, afterMs: number): void {
    if (afterMs < GRACE_MS / 2) return;
    const failures = (this.current(key.service)?.failures ?? 0) + 1;
    this.streaks.set(key.service, { failures, lastKey: key.id, until: performance.now() + REMEMBER_MS + 2 * afterMs });
  }

  answered(key: Key): void {
    this.streaks.delete(key.service);
  }

  private current(service: string): Streak | undefined {
    const streak = this.streaks.get(service);
    return streak && performance.now() < streak.until ? streak : undefined;
  }
}
