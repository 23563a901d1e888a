import { AggregatorRegistry } from "prom-client";
import { type Share, shareBounds } from "../../base/statistics.js";
import { LATENCY_BOUNDS, type Latency } from "../../calls/counting/latency.js";
import type { Snapshot } from "../../calls/counting/snapshot.js";
import type { CheckCount } from "../../calls/verifying/tally.js";
import type { Health } from "./shapes.js";

type Labels = Record<string, string | number>;
interface Sample {
  labels: Labels;
  value: number;
  metricName?: string;
}
interface Metric {
  name: string;
  help: string;
  type: string;
  aggregator: "sum";
  values: Sample[];
}

function metric(type: string, name: string, help: string, values: Sample[] | number | null): Metric {
  const samples = typeof values === "number" ? [{ labels: {}, value: values }] : (values ?? []);
  return { name: `soapcache_${name}`, help, type, aggregator: "sum", values: samples };
}

/** The Prometheus text, with the counts of all processes added up. */
export function renderMetrics(health: Health, snapshots: readonly Snapshot[]): Promise<string> {
  return AggregatorRegistry.aggregate([...snapshots.map(ofProcess), ofChecks(snapshots), ofGateway(health)]).metrics();
}

function ofProcess({ tallies, latencies, buffer, accessLinesDropped, observing, outdated }: Snapshot): Metric[] {
  const calls = tallies
    .filter(({ outcome }) => outcome !== "background")
    .map(({ service, operation, outcome, detail, calls: value }) => ({
      labels: { service, operation, outcome, detail },
      value,
    }));
  const providerCalls = tallies.map(({ service, operation, providerCalls: value }) => ({
    labels: { service, operation },
    value,
  }));
  return [
    metric("counter", "calls_total", "Calls, by outcome and its detail.", calls),
    metric("counter", "provider_calls_total", "Calls that went to a provider.", providerCalls),
    histogram(
      "call_duration_seconds",
      "From a whole request to its answer.",
      latencies.filter(({ of }) => of !== "provider"),
    ),
    histogram(
      "provider_duration_seconds",
      "The time of provider calls.",
      latencies.filter(({ of }) => of === "provider"),
    ),
    metric("counter", "observed_calls_total", "Calls that observe has learnt from.", observing.observed),
    metric("counter", "observations_dropped_total", "Calls that it had no time or room for.", observing.dropped),
    metric("gauge", "buffer_bytes", "Replies that wait to enter the queue.", outdated ? 0 : buffer.bytes),
    metric(
      "counter",
      "buffer_dropped_total",
      "Records that never reached the queue. The history lacks them.",
      buffer.dropped,
    ),
    metric("counter", "access_log_dropped_total", "Lines that the log's reader was too slow for.", accessLinesDropped),
  ];
}

/** Since the gateway started. */
function ofChecks(snapshots: readonly Snapshot[]): Metric[] {
  const sums = new Map<string, CheckCount>();
  for (const { service, operation, checked, outdated } of snapshots.flatMap(({ checks }) => checks)) {
    const name = JSON.stringify([service, operation]);
    const sum = sums.get(name) ?? { service, operation, checked: 0, outdated: 0 };
    sums.set(name, { ...sum, checked: sum.checked + checked, outdated: sum.outdated + outdated });
  }
  const each = (read: (counts: CheckCount & Share) => number): Sample[] =>
    [...sums.values()]
      .filter(({ checked }) => checked > 0)
      .map((sum) => ({
        labels: { service: sum.service, operation: sum.operation },
        value: read({ ...sum, ...shareBounds(sum.outdated, sum.checked) }),
      }));
  return [
    metric(
      "counter",
      "verified_hits_total",
      "Hits that were checked against the provider.",
      each(({ checked }) => checked),
    ),
    metric(
      "counter",
      "outdated_hits_total",
      "Those that it answered otherwise.",
      each(({ outdated }) => outdated),
    ),
    metric(
      "gauge",
      "outdated_hit_ratio",
      "Their share.",
      each(({ ratio }) => ratio),
    ),
    metric(
      "gauge",
      "outdated_hit_ratio_margin",
      "Its margin, at 95% confidence.",
      each(({ margin }) => margin),
    ),
  ];
}

function ofGateway(health: Health): Metric[] {
  const { database, queue, history, clockAheadMs, manager, providers, sources, memory } = health;
  const up = (part: string, name: string, failure: string | null): Sample => ({
    labels: { part, name },
    value: failure ? 0 : 1,
  });
  return [
    metric("gauge", "up", "Whether a part worked when last used.", [
      up("database", "", database.failure),
      up("queue", queue.backend, queue.failure),
      up("history", "", history.failure),
      ...providers.map(({ service, failure }) => up("provider", service, failure)),
      ...sources.map(({ name, failure }) => up("source", name, failure)),
    ]),
    ...ofProviders(providers),
    metric(
      "counter",
      "source_checks_total",
      "Probes of a source.",
      sources.map(({ name, checks }) => ({ labels: { source: name }, value: checks })),
    ),
    metric("gauge", "queue_depth", "Jobs that no manager has finished.", queue.depth),
    metric(
      "gauge",
      "queue_lag_seconds",
      "How long the oldest job has waited.",
      queue.lagMs === null ? null : queue.lagMs / 1000,
    ),
    metric("gauge", "clock_ahead_seconds", "This gateway's clock, less the database's.", clockAheadMs / 1000),
    metric("gauge", "manager_paused", "Whether the Cache Managers are paused.", manager && Number(manager.paused)),
    metric("gauge", "stored_entries", "Entries in the database.", database.entries),
    metric("gauge", "stored_bytes", "The size of their replies.", database.bytes),
    metric("gauge", "memory_entries", "Entries in memory.", memory.entries),
    metric("gauge", "memory_bytes", "The part of cache.memory in use.", memory.bytes),
    metric("gauge", "memory_limit_bytes", "cache.memory.", memory.limitBytes),
    metric("gauge", "in_flight_bytes", "The part of limits.inFlight in use.", memory.inFlightBytes),
    metric("gauge", "resident_memory_bytes", "Resident memory of all the gateway's processes.", memory.residentBytes),
  ];
}

function ofProviders(providers: Health["providers"]): Metric[] {
  const each = (read: (provider: Health["providers"][number]) => number | null | undefined): Sample[] =>
    providers.flatMap((provider) => {
      const value = read(provider);
      return typeof value === "number" ? { labels: { service: provider.service }, value } : [];
    });
  return [
    metric(
      "counter",
      "provider_failures_total",
      "Provider calls that failed.",
      each(({ failures }) => failures),
    ),
    metric(
      "gauge",
      "provider_down",
      "Whether callers with no copy fail fast.",
      each(({ down }) => Number(down)),
    ),
    metric(
      "gauge",
      "hold_off_seconds",
      "What is left of the longest hold-off.",
      each(({ heldOff }) => heldOff.longestMs / 1000),
    ),
    metric(
      "gauge",
      "hold_off_tenants",
      "Tenants whose calls are held off.",
      each(({ heldOff }) => heldOff.tenants),
    ),
    metric(
      "gauge",
      "throttle_active_calls",
      "Calls under way.",
      each(({ throttle }) => throttle?.active),
    ),
    metric(
      "gauge",
      "throttle_waiting_calls",
      "Calls that wait to go out.",
      each(({ throttle }) => throttle?.waiting),
    ),
    metric(
      "gauge",
      "throttle_quota_used",
      "Today's calls, of all gateways.",
      each(({ throttle }) => throttle?.dayCalls),
    ),
    metric(
      "gauge",
      "throttle_quota",
      "throttle.perDay.",
      each(({ throttle }) => throttle?.perDay),
    ),
  ];
}

function histogram(name: string, help: string, latencies: readonly Latency[]): Metric {
  const samples = latencies.flatMap(({ service, of, counts, sumMs }) => {
    const sample = (suffix: string, value: number, more: Labels = {}): Sample => ({
      metricName: `soapcache_${name}_${suffix}`,
      labels: { service, ...(of === "provider" ? {} : { outcome: of }), ...more },
      value,
    });
    let seen = 0;
    const buckets = counts.map((count, index) => {
      seen += count;
      const bound = LATENCY_BOUNDS[index];
      return sample("bucket", seen, { le: bound === undefined ? "+Inf" : bound / 1000 });
    });
    return [...buckets, sample("sum", sumMs / 1000), sample("count", seen)];
  });
  return metric("histogram", name, help, samples);
}
