/** The buckets' upper bounds, in milliseconds. */
export const LATENCY_BOUNDS = [0.1, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000];

export interface Latency {
  service: string;
  /** A call's outcome, or "provider" for the time of provider calls. */
  of: string;
  /** One for each bound, and one for the rest. They are not cumulative. */
  counts: number[];
  sumMs: number;
}

/** Histograms in plain arrays: a hit passes here, and prom-client's own would hash its labels each time. */
export class Latencies {
  private readonly services = new Map<string, Map<string, Latency>>();

  observe(service: string, of: string, ms: number): void {
    const latency = this.services.get(service)?.get(of) ?? this.add(service, of);
    let bucket = 0;
    while (bucket < LATENCY_BOUNDS.length && ms > (LATENCY_BOUNDS[bucket] as number)) bucket++;
    (latency.counts[bucket] as number)++;
    latency.sumMs += ms;
  }

  all(): Latency[] {
    return [...this.services.values()].flatMap((latencies) => [...latencies.values()]);
  }

  private add(service: string, of: string): Latency {
    const latency = { service, of, counts: new Array<number>(LATENCY_BOUNDS.length + 1).fill(0), sumMs: 0 };
    this.services.set(service, (this.services.get(service) ?? new Map<string, Latency>()).set(of, latency));
    return latency;
  }
}
