import type { Clock } from "../../base/clock.js";
import type { HoldOffTimes } from "../../storage/database/throttles.js";

/** A provider that asks for more is asked again after this long, since it may have been mistaken. */
const LONGEST_STATED_MS = 600_000;
const FIRST_BACK_OFF_MS = 1000;
const LONGEST_BACK_OFF_MS = 60_000;
const MOST_TENANTS = 1000;

interface HoldOff {
  until: number;
  /** Its length, if the provider stated none. */
  backOffMs: number;
}

/** The tenants whose calls one provider has throttled, and for how long their cacheable calls are kept from it. */
export class HoldOffs {
  private readonly byTenant = new Map<string, HoldOff>();
  private lastEnd = 0;

  constructor(private readonly clock: Clock) {}

  /** It costs nothing, and working out a call's tenant does. */
  get any(): boolean {
    return this.clock.now() < this.lastEnd;
  }

  leftFor(tenant: string): number {
    return Math.max(0, (this.byTenant.get(tenant)?.until ?? 0) - this.clock.now());
  }

  /** With no time stated, the wait doubles while the first calls after each are throttled again. */
  begin(tenant: string, statedMs: number | undefined): void {
    const now = this.clock.now();
    const { until = 0, backOffMs: last = 0 } = this.byTenant.get(tenant) ?? {};
    if (statedMs !== undefined) this.extend(tenant, now + Math.min(statedMs, LONGEST_STATED_MS));
    // Calls that were under way already bring no news.
    else if (now >= until) {
      const isRepeat = now < until + 2 * last + FIRST_BACK_OFF_MS;
      const backOffMs = Math.min(Math.max(isRepeat ? 2 * last : 0, FIRST_BACK_OFF_MS), LONGEST_BACK_OFF_MS);
      this.extend(tenant, now + backOffMs, backOffMs);
    }
  }

  /** Those that are in force. */
  times(): HoldOffTimes {
    const now = this.clock.now();
    const inForce = this.any ? [...this.byTenant].filter(([, { until }]) => until > now) : [];
    return Object.fromEntries(inForce.map(([tenant, { until }]) => [tenant, until]));
  }

  /** Takes on those of another process. */
  adopt(times: HoldOffTimes): void {
    const now = this.clock.now();
    for (const [tenant, until] of Object.entries(times)) {
      // A time further off comes from a clock that is wrong.
      if (until > now && until <= now + LONGEST_STATED_MS + FIRST_BACK_OFF_MS) this.extend(tenant, until);
    }
  }

  private extend(tenant: string, until: number, backOffMs?: number): void {
    const known = this.byTenant.get(tenant);
    if (known && known.until >= until) return;
    this.byTenant.delete(tenant);
    this.byTenant.set(tenant, { until, backOffMs: backOffMs ?? known?.backOffMs ?? 0 });
    if (this.byTenant.size > MOST_TENANTS) this.byTenant.delete(this.byTenant.keys().next().value as string);
    this.lastEnd = Math.max(this.lastEnd, until);
  }
}
