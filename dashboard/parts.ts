import type { Health } from "../src/ways-in/admin/shapes.js";
import { type Child, h, show, svg } from "./dom.js";

export type Tone = "good" | "warn" | "bad" | "plain";

/** A screen: what stays, and a function that loads the rest. */
export interface View {
  element: HTMLElement;
  load(): Promise<void>;
  /** It is loaded again every few seconds. */
  live?: boolean;
}

export function heading(title: string, lead: string, ...controls: Child[]): HTMLElement {
  return h(
    "header",
    { class: "heading" },
    h("div", {}, h("h1", { tabindex: -1 }, title), h("p", {}, lead)),
    h("div", { class: "controls" }, controls),
  );
}

export function card(title: string, aside: Child, ...content: Child[]): HTMLElement {
  return h("section", { class: "card" }, h("header", {}, h("h2", {}, title), aside), content);
}

export function tile(label: string, value: Child, note: string): HTMLElement {
  return h("div", { class: "card tile" }, h("span", {}, label), h("strong", {}, value), h("small", {}, note));
}

export function badge(tone: Tone, text: string): HTMLElement {
  return h("span", { class: `badge ${tone}` }, text);
}

export function empty(title: string, hint: string): HTMLElement {
  return h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, hint));
}

export function meter(ratio: number): SVGElement {
  return svg(
    "svg",
    { class: "meter", width: 72, height: 6, "aria-hidden": "true" },
    svg("rect", { width: 72, height: 6, rx: 3 }),
    svg("rect", { class: "fresh", width: 72 * ratio, height: 6, rx: 3 }),
  );
}

/** A heading that starts with "#" is that of a column of numbers. */
export function table(headings: string[], rows: Child[][]): HTMLElement {
  const kind = (column: number): string | undefined => (headings[column]?.startsWith("#") ? "number" : undefined);
  const head = headings.map((text, column) => h("th", { scope: "col", class: kind(column) }, text.replace(/^#/, "")));
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell, column) => h("td", { class: kind(column) }, cell)),
    ),
  );
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

const LINE_KINDS: Record<string, string> = { "+": "added", "-": "removed", "@": "place" };

export function diff(lines: string[]): HTMLElement {
  return h(
    "pre",
    { class: "diff", tabindex: 0, role: "region", "aria-label": "Changes" },
    lines.map((line) => h("span", { class: LINE_KINDS[line[0] ?? ""] }, line)),
  );
}

export function select(
  label: string,
  options: [value: string, text: string][],
  chosen: string,
  onChange: (value: string) => unknown,
): HTMLSelectElement {
  const made: HTMLSelectElement = h(
    "select",
    { "aria-label": label, onchange: () => onChange(made.value) },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
  return made;
}

export const toasts = h("div", { class: "toasts", role: "status" });

/** Runs what a control does, and says how it went. */
export async function act(action: () => Promise<string | undefined>): Promise<void> {
  const [tone, text] = await action().then(
    (done) => ["good", done],
    (error: Error) => ["bad", error.message],
  );
  if (!text) return;
  const toast = h("div", { class: `toast ${tone}` }, text);
  show(toasts, toast);
  setTimeout(() => toast.remove(), 8000);
}

export function serviceSelect({ providers }: Health, chosen: string, onChange: (value: string) => void): HTMLElement {
  const services = providers.map(({ service }): [string, string] => [service, service]);
  return select("Service", [["", "All services"], ...services], chosen, onChange);
}
