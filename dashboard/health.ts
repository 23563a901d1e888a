import type { Health } from "../src/ways-in/admin/shapes.js";
import { api } from "./api.js";
import { type Child, h, show } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { act, badge, card, empty, heading, table, tile, type View } from "./parts.js";

const MEANINGS: Record<string, string> = {
  batchSize: "Replies stored in one transaction",
  sweepInterval: "Time between rounds of expiry and eviction",
  refreshInterval: "Time between rounds of automatic refresh",
  maxEntries: "Entries kept in the database",
  maxBytes: "Size of the replies kept",
  eviction: "lru, lfu or benefit",
  frequencyWeight: "Under benefit: 0 is recency alone, 1 frequency alone",
  maxIdle: "An entry unused for this long is removed",
  historyMaxAge: "Older versions and call counts are removed",
};

export function healthView(): View {
  const [parts, control] = [h("div", { class: "stack" }), h("div")];
  let drawn = "";
  const load = async (): Promise<void> => {
    const health = await api<Health>("GET", "health");
    show(
      parts,
      tiles(health),
      card("Providers", null, providersTable(health)),
      card("Sources", null, sourcesTable(health)),
    );
    // Drawing it again would lose what is being typed.
    if (drawn === JSON.stringify(health.manager)) return;
    drawn = JSON.stringify(health.manager);
    const focused = control.contains(document.activeElement) && document.activeElement?.id;
    show(control, managerCard(health.manager, load));
    if (focused) document.getElementById(focused)?.focus();
  };
  return {
    element: h(
      "div",
      {},
      heading("Health", "This gateway and what it depends on."),
      h("div", { class: "stack" }, parts, control),
    ),
    load,
    live: true,
  };
}

function stateOf(failure: string | null): Child {
  return failure ? [badge("bad", "Failing"), h("small", {}, failure)] : badge("good", "Working");
}

function tiles({ database, queue, history, memory }: Health): HTMLElement {
  const down = badge("bad", "Failing");
  return h(
    "div",
    { class: "tiles" },
    tile(
      "Database",
      database.failure ? down : `${count(database.entries)} entries`,
      database.failure ?? `${bytes(database.bytes)}; ${count(database.setAside)} records set aside`,
    ),
    tile(
      "Queue depth",
      queue.failure ? down : `${count(queue.depth)} jobs`,
      queue.failure ?? `on ${queue.backend === "redis" ? "Redis" : "PostgreSQL"}`,
    ),
    tile("Queue lag", duration(queue.lagMs), "the wait of the oldest job"),
    tile(
      "History",
      history.failure ? down : badge("good", "Working"),
      history.failure ?? `${count(history.dropped)} records dropped`,
    ),
    tile("Memory", bytes(memory.bytes), `of ${bytes(memory.limitBytes)}, for ${count(memory.entries)} entries`),
  );
}

function providersTable({ providers }: Health): HTMLElement {
  return table(
    ["Service", "Address", "Last call", "#Calls", "#Failures", "#Quota used today", "#Waiting", "Held back"],
    providers.map((row) => [
      h("strong", {}, row.service),
      h("code", {}, row.upstream),
      row.calls > 0 ? stateOf(row.failure) : badge("plain", "None yet"),
      count(row.calls),
      count(row.failures),
      quotaOf(row),
      row.throttle ? count(row.throttle.waiting) : "–",
      restraintOf(row),
    ]),
  );
}

function quotaOf({ throttle }: Health["providers"][number]): string {
  if (!throttle) return "–";
  return throttle.perDay ? `${count(throttle.dayCalls)} of ${count(throttle.perDay)}` : count(throttle.dayCalls);
}

function restraintOf({ down, heldOff: { tenants, longestMs } }: Health["providers"][number]): Child {
  if (down) return [badge("bad", "Down"), h("small", {}, "one trial call at a time")];
  if (tenants === 0) return "–";
  const who = tenants === 1 ? "1 tenant" : `${count(tenants)} tenants`;
  return [badge("warn", "Holding off"), h("small", {}, `${who}, for ${duration(longestMs)}`)];
}

function sourcesTable({ sources }: Health): HTMLElement {
  if (sources.length === 0)
    return empty("No sources", "Name the databases behind a provider under sources, and entries follow their tables.");
  return table(
    ["Source", "Tables", "State", "#Checks"],
    sources.map((row) => [
      h("strong", {}, row.name),
      row.tables.map(({ name, watch }) => `${name} (${watch})`).join(", "),
      stateOf(row.failure),
      count(row.checks),
    ]),
  );
}

function managerCard(manager: Health["manager"], reload: () => Promise<void>): HTMLElement {
  if (!manager) return card("Cache Manager", null, empty("Out of reach", "Its settings are in the database."));
  const change = (method: string, path: string, done: string, value?: string): Promise<void> =>
    act(() =>
      api(method, `manager/${path}`, { value })
        .then(reload)
        .then(() => done),
    );
  const toggle = (): Promise<void> =>
    manager.paused
      ? change("POST", "continue", "The Cache Manager goes on.")
      : change("POST", "pause", "Paused. Calls are still answered, and invalidations still take effect.");
  const rows = manager.variables.map(({ name, value, from }) => {
    const input = h("input", { id: name, value, "aria-label": name, size: 12 });
    const set = (next: string): Promise<void> => change("PUT", `variables/${name}`, `${name} was changed.`, next);
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      void set(input.value);
    };
    const reset = from === "set" && h("button", { type: "button", onclick: () => set("default") }, "Use the config's");
    return [
      h("code", {}, name),
      MEANINGS[name],
      h(
        "form",
        { class: "controls", onsubmit },
        input,
        h("button", { id: `set-${name}`, "aria-label": `Set ${name}` }, "Set"),
        reset,
      ),
    ];
  });
  const state = manager.paused ? badge("warn", "Paused") : badge("good", "Running");
  const button = h("button", { type: "button", id: "pause", onclick: toggle }, manager.paused ? "Continue" : "Pause");
  return card(
    "Cache Manager",
    h("div", { class: "controls" }, state, button),
    table(["Variable", "Meaning", "Value"], rows),
  );
}
