import type { Health, Overview } from "../src/ways-in/admin/shapes.js";
import { api } from "./api.js";
import { callsChart, legend } from "./chart.js";
import { h, show } from "./dom.js";
import { count, duration, percent } from "./format.js";
import { act, badge, card, empty, heading, meter, select, serviceSelect, table, tile, type View } from "./parts.js";

const PERIODS: [string, string][] = [
  ["15", "Last 15 minutes"],
  ["60", "Last hour"],
  ["1440", "Last 24 hours"],
  ["10080", "Last 7 days"],
];
const STAGES: Record<string, string> = { bypass: "Bypassed", live: "Not stored", refused: "Refused" };
const chosen = { minutes: "60", service: "" };

export function overviewView(health: Health): View {
  const body = h("div", { class: "stack" });
  const load = async (): Promise<void> => {
    const overview = await api<Overview>("GET", "overview", chosen);
    const { totals } = overview;
    const chart =
      totals.calls > 0
        ? callsChart(overview, Math.max(320, body.clientWidth - 42))
        : empty(
            "No calls in this period",
            "Point a client at the gateway. Its calls show here within seconds, unless the Cache Manager is paused.",
          );
    show(
      body,
      h(
        "div",
        { class: "tiles" },
        tile("Hit ratio", percent(totals.hitRatio), `${count(totals.hits)} answers from the cache`),
        tile("Calls", count(totals.calls), `${count(totals.providerCalls)} reached a provider`),
        tile(
          "Provider calls saved",
          count(totals.savedCalls),
          `${percent(totals.calls > 0 ? totals.savedCalls / totals.calls : null)} of all calls`,
        ),
        tile("Waiting saved", duration(totals.savedMs), `providers took ${duration(totals.providerMs)} in all`),
      ),
      card("Calls by outcome", legend(), chart),
      totals.calls > 0 && [
        card("Operations", null, operationsTable(overview)),
        card("Why was that not cached?", null, reasonsTable(overview)),
      ],
    );
  };
  const choose =
    (key: keyof typeof chosen) =>
    (value: string): Promise<void> => {
      chosen[key] = value;
      return act(() => load().then(() => undefined));
    };
  const controls = [
    serviceSelect(health, chosen.service, choose("service")),
    select("Period", PERIODS, chosen.minutes, choose("minutes")),
  ];
  return {
    element: h("div", {}, heading("Overview", "What the cache saves, across all gateways.", controls), body),
    load,
    live: true,
  };
}

function operationsTable({ operations }: Overview): HTMLElement {
  return table(
    ["Service", "Operation", "#Calls", "#Hit ratio", "#Mean provider time", "#Calls saved", "#Waiting saved"],
    operations.map((row) => [
      row.service,
      h("strong", {}, row.operation),
      count(row.calls),
      [row.hitRatio !== null && meter(row.hitRatio), percent(row.hitRatio)],
      duration(row.providerCalls > 0 ? row.providerMs / row.providerCalls : null),
      count(row.savedCalls),
      duration(row.savedMs),
    ]),
  );
}

function reasonsTable({ reasons }: Overview): HTMLElement {
  if (reasons.length === 0)
    return empty("Nothing was passed over", "Every reply in this period was cached or came from the cache.");
  return table(
    ["Reason", "What happened", "Setting that changes it", "#Calls"],
    reasons.map((row) => [
      [
        h("code", {}, row.reason),
        " ",
        badge(row.outcome === "refused" ? "bad" : "plain", STAGES[row.outcome] ?? row.outcome),
      ],
      [row.meaning, h("small", {}, row.operations.slice(0, 4).join(", ") + (row.operations.length > 4 ? ", …" : ""))],
      row.setting ? h("code", {}, row.setting) : "None",
      count(row.calls),
    ]),
  );
}
