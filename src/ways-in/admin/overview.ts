import { explainReason } from "../../calls/reasons.js";
import type { Browser, CallSum } from "../../storage/database/browse.js";
import type { Overview, Savings } from "./shapes.js";

const MINUTE = 60_000;
const MOST_STEPS = 60;

/** The calls of all gateways in the last minutes. */
export async function overviewOf(
  browser: Browser,
  now: number,
  { minutes, service }: { minutes: number; service?: string | undefined },
): Promise<Overview> {
  const stepMs = Math.ceil(minutes / MOST_STEPS) * MINUTE;
  const steps = Math.ceil((minutes * MINUTE) / stepMs);
  const from = (Math.floor(now / stepMs) - steps + 1) * stepMs;
  const [sums, byStep] = [await browser.callSums(from, service), await browser.callsByStep(from, stepMs, service)];

  const timeline = Array.from({ length: steps }, (_none, step) => ({
    at: new Date(from + step * stepMs).toISOString(),
    calls: Object.fromEntries(
      byStep.filter((row) => row.step === step && row.calls > 0).map((row) => [row.outcome, row.calls]),
    ),
  }));
  const operations = groupsOf(sums, (sum) => [sum.service, sum.operation]).map((group) => ({
    service: group[0].service,
    operation: group[0].operation,
    ...savingsOf(group),
  }));
  const totals = { ...savingsOf(sums), savedMs: total(operations, "savedMs") };
  return {
    stepMs,
    totals,
    timeline,
    operations: operations.sort((a, b) => b.calls - a.calls),
    reasons: reasonsIn(sums),
  };
}

function savingsOf(sums: readonly CallSum[]): Savings {
  const of = (...outcomes: string[]): CallSum[] => sums.filter(({ outcome }) => outcomes.includes(outcome));
  const [providerCalls, providerMs] = [total(sums, "providerCalls"), total(sums, "providerMs")];
  const hits = total(of("fresh", "stale"), "calls");
  const cacheable = hits + total(of("live", "merged"), "calls");
  const savedCalls = Math.max(
    0,
    total(of("fresh", "stale", "merged"), "calls") - total(of("stale", "background"), "providerCalls"),
  );
  return {
    calls: total(sums, "calls"),
    hits,
    hitRatio: cacheable > 0 ? hits / cacheable : null,
    providerCalls,
    providerMs,
    savedCalls,
    savedMs: providerCalls > 0 ? (savedCalls * providerMs) / providerCalls : 0,
  };
}

function reasonsIn(sums: readonly CallSum[]): Overview["reasons"] {
  const uncached = sums.filter(({ outcome, detail }) => detail !== "" && outcome !== "fresh" && outcome !== "stale");
  return groupsOf(uncached, (sum) => [sum.detail, sum.outcome === "merged" ? "live" : sum.outcome])
    .map((group) => {
      const { meaning = "The gateway answered with a fault of its own.", setting = null } =
        explainReason(group[0].detail) ?? {};
      return {
        reason: group[0].detail,
        outcome: group[0].outcome === "merged" ? "live" : group[0].outcome,
        calls: total(group, "calls"),
        meaning,
        setting,
        operations: [...new Set(group.map(({ service, operation }) => `${service} ${operation}`))],
      };
    })
    .sort((a, b) => b.calls - a.calls);
}

function groupsOf<T>(items: readonly T[], keyOf: (item: T) => string[]): [T, ...T[]][] {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) {
    const key = JSON.stringify(keyOf(item));
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

export function total<Key extends string>(items: readonly Record<Key, number>[], key: Key): number {
  return items.reduce((sum, item) => sum + item[key], 0);
}
