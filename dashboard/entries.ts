import type { EntryPage, EntryRow, Health } from "../src/ways-in/admin/shapes.js";
import { api } from "./api.js";
import { h, show } from "./dom.js";
import { bytes, count, moment } from "./format.js";
import { act, badge, empty, heading, serviceSelect, table, type View } from "./parts.js";

const chosen = { search: "", service: "" };

export function freshness({ fresh }: EntryRow): HTMLElement {
  return fresh ? badge("good", "Fresh") : badge("warn", "Stale");
}

export function entriesView(health: Health): View {
  const body = h("section", { class: "card" });
  let rows: EntryRow[] = [];
  let lastAsked = 0;
  const load = async (after?: string): Promise<undefined> => {
    const asked = ++lastAsked;
    const { entries, next } = await api<EntryPage>("GET", "entries", { ...chosen, after });
    if (asked !== lastAsked) return;
    const before = after ? rows.length : 0;
    rows = [...rows.slice(0, before), ...entries];
    const nothing =
      chosen.search || chosen.service
        ? empty("No entry matches", "The search looks in message keys, operation names and kept requests.")
        : empty("The cache is empty", "Replies are kept for operations that have a ttl.");
    show(
      body,
      rows.length > 0 ? entriesTable(rows) : nothing,
      next && h("footer", {}, h("button", { type: "button", onclick: () => act(() => load(next)) }, "Show more")),
    );
    if (after) body.querySelectorAll("a")[before]?.focus();
  };

  let typing: ReturnType<typeof setTimeout> | undefined;
  const search = h("input", {
    type: "search",
    placeholder: "Search keys and requests",
    "aria-label": "Search entries",
    value: chosen.search,
  });
  search.addEventListener("input", () => {
    chosen.search = search.value;
    clearTimeout(typing);
    typing = setTimeout(() => act(load), 200);
  });
  const service = serviceSelect(health, chosen.service, (value) => {
    chosen.service = value;
    void act(load);
  });
  return {
    element: h("div", {}, heading("Entries", "The replies stored in the database.", search, service), body),
    load: () => load(),
  };
}

function entriesTable(rows: EntryRow[]): HTMLElement {
  return table(
    ["Message key", "Operation", "State", "Stored", "#Hits", "#Size"],
    rows.map((row) => [
      [
        h("a", { href: `#entries/${row.id}`, class: "key" }, row.messageKey || "(empty)"),
        row.asked && h("small", {}, row.asked),
      ],
      [row.operation, h("small", {}, row.service)],
      freshness(row),
      moment(row.storedAt),
      count(row.hits),
      bytes(row.bytes),
    ]),
  );
}
