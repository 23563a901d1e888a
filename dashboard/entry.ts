import type { Diff, EntryDetail } from "../src/ways-in/admin/shapes.js";
import { api } from "./api.js";
import { type Child, h, show } from "./dom.js";
import { freshness } from "./entries.js";
import { bytes, count, duration, moment } from "./format.js";
import { act, badge, card, diff, empty, heading, type View } from "./parts.js";

export function entryView(id: string): View {
  const path = `entries/${encodeURIComponent(id)}`;
  const element = h("div");
  const invalidate = async (): Promise<string> => {
    const { removed } = await api<{ removed: number }>("DELETE", path);
    location.hash = "entries";
    return `Invalidated ${removed} ${removed === 1 ? "entry" : "entries"}. The next call goes to the provider.`;
  };
  const load = async (): Promise<void> => {
    const entry = await api<EntryDetail>("GET", path);
    const facts: [string, Child][] = [
      ["State", freshness(entry)],
      ["Stored", moment(entry.storedAt)],
      ["Fresh until", entry.expiresAt ? moment(entry.expiresAt) : "It is invalidated"],
      ["Hits", count(entry.hits)],
      ["Service key", h("code", {}, entry.serviceKey)],
      ["Variant", h("code", {}, entry.variant.slice(0, 12))],
    ];
    show(
      element,
      h("a", { href: "#entries", class: "back" }, "← All entries"),
      heading(
        entry.messageKey,
        `${entry.operation} on ${entry.service}`,
        h("button", { type: "button", class: "danger", onclick: () => act(invalidate) }, "Invalidate"),
      ),
      h(
        "div",
        { class: "stack" },
        h(
          "dl",
          { class: "card facts" },
          facts.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
        ),
        entry.request &&
          card("Request", null, h("pre", { tabindex: 0, role: "region", "aria-label": "Request" }, entry.request)),
        card(
          "Reply",
          h("small", {}, bytes(entry.bytes)),
          h("pre", { tabindex: 0, role: "region", "aria-label": "Reply" }, entry.reply),
        ),
        card("Versions", null, await versionsOf(entry, path)),
      ),
    );
  };
  return { element, load };
}

/** A timeline, newest first. The version chosen is compared with the one before it. */
async function versionsOf({ versions }: EntryDetail, path: string): Promise<HTMLElement> {
  if (versions.length === 0) return empty("No history", "This operation keeps no versions.");
  const changes = h("div");
  const compare = async (index: number): Promise<undefined> => {
    for (const [at, button] of buttons.entries()) button.setAttribute("aria-pressed", String(at === index));
    const [from, to] = [versions[index - 1]?.version, versions[index]?.version];
    const { lines } = from ? await api<Diff>("GET", `${path}/diff`, { from, to }) : { lines: [] };
    const nothing = from
      ? empty("No difference", "The provider gave the same reply again.")
      : empty("The first version kept", "There is no earlier one to compare it with.");
    show(changes, lines.length === 0 ? nothing : diff(lines));
  };
  const buttons = versions.map(({ validFrom, validTo, endReason }, index) =>
    h(
      "button",
      { type: "button", onclick: () => act(() => compare(index)) },
      h("strong", {}, moment(validFrom)),
      validTo
        ? h("small", {}, `${endReason} after ${duration(Date.parse(validTo) - Date.parse(validFrom))}`)
        : badge("good", "Current"),
    ),
  );
  await compare(versions.length - 1);
  return h(
    "div",
    { class: "versions" },
    h(
      "ol",
      {},
      buttons.toReversed().map((button) => h("li", {}, button)),
    ),
    changes,
  );
}
