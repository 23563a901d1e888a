import type { InFlight } from "../../base/in-flight.js";
import { type Audience, MOST_BACKGROUND_CALLS } from "../../cache/lookup/audience.js";

/** Such calls may go on while this share of `limits.inFlight` is in use. */
const SHARE = 1 / 4;

/** The calls that are at a provider though their callers have left. They go on for the cache's sake, within bounds. */
export class DesertedCalls {
  private readonly calls = new Set<Audience>();

  constructor(private readonly inFlight: InFlight) {}

  /** From now until `forget`, breaks the call off if its callers leave and it is one too many. */
  watch(audience: Audience, breakOff: () => void): void {
    audience.whenDeserted(() => {
      for (const other of this.calls) if (!other.isDeserted) this.calls.delete(other);
      const hasRoom = this.calls.size < MOST_BACKGROUND_CALLS && this.inFlight.bytes <= this.inFlight.limit() * SHARE;
      if (hasRoom) this.calls.add(audience);
      else breakOff();
    });
  }

  forget(audience: Audience): void {
    audience.whenDeserted(undefined);
    this.calls.delete(audience);
  }
}
