import type { Health } from "../src/ways-in/admin/shapes.js";
import { adviceView } from "./advice.js";
import { api, hasToken, keepToken, SIGNED_OUT } from "./api.js";
import { h, show, svg } from "./dom.js";
import { entriesView } from "./entries.js";
import { entryView } from "./entry.js";
import { healthView } from "./health.js";
import { overviewView } from "./overview.js";
import { badge, toasts, type View } from "./parts.js";

const REFRESH_MS = 3000;
const SCREENS = { overview: "Overview", advice: "Advice", entries: "Entries", health: "Health" };

const nav = h("nav", { "aria-label": "Screens" });
const status = h("a", { href: "#health", class: "status" });
const alert = h("div", { role: "alert" });
const screen = h("div");
let view: View | undefined;

async function open(): Promise<void> {
  view = undefined;
  if (!hasToken()) return askForToken(false);
  const { hash } = location;
  const [name, id] = hash.slice(1).split("/");
  const current = name && name in SCREENS ? name : "overview";
  show(
    nav,
    Object.entries(SCREENS).map(([key, label]) =>
      h("a", { href: `#${key}`, "aria-current": key === current && "page" }, label),
    ),
  );
  await guarded(async () => {
    const health = await readHealth();
    if (hash !== location.hash) return;
    view = viewOf(current, id, health);
    show(screen, view.element);
    await view.load();
    if (hash) screen.querySelector("h1")?.focus();
  });
}

function viewOf(name: string, id: string | undefined, health: Health): View {
  if (name === "health") return healthView();
  if (name === "advice") return adviceView(health);
  if (name === "entries") return id ? entryView(id) : entriesView(health);
  return overviewView(health);
}

async function readHealth(): Promise<Health> {
  const health = await api<Health>("GET", "health").catch((error: unknown) => {
    show(status, hasToken() && badge("bad", "Unreachable"));
    throw error;
  });
  show(
    status,
    health.degraded.length > 0 ? badge("warn", `Degraded: ${health.degraded.join(", ")}`) : badge("good", "Healthy"),
  );
  return health;
}

/** What was on the screen stays there under the error. */
async function guarded(work: () => Promise<void>): Promise<void> {
  try {
    await work();
    show(alert);
  } catch (error) {
    const retry = h("button", { type: "button", onclick: open }, "Try again");
    show(
      alert,
      hasToken() &&
        h(
          "div",
          { class: "problem" },
          h("span", {}, h("strong", {}, "This could not be loaded. "), (error as Error).message),
          retry,
        ),
    );
  }
}

function askForToken(wasRefused: boolean): void {
  view = undefined;
  const input = h("input", { type: "password", id: "token", required: true, autocomplete: "off" });
  const onsubmit = (event: Event): void => {
    event.preventDefault();
    keepToken(input.value.trim());
    void open();
  };
  show(nav);
  show(
    screen,
    h(
      "form",
      { class: "card sign-in", onsubmit },
      h("h1", {}, "Sign in"),
      h("label", { for: "token" }, "The admin token, which ", h("code", {}, "soapcache token"), " prints"),
      input,
      wasRefused && h("p", { class: "bad", role: "alert" }, "That token was refused."),
      h("button", { class: "primary" }, "Open the dashboard"),
    ),
  );
  input.focus();
}

async function refresh(): Promise<void> {
  // Drawing again would take the chart from under the pointer or the keyboard.
  const isInUse = screen.querySelector(".chart:hover, .chart:focus-within");
  if (view && !document.hidden && !isInUse) {
    if (view.live) await guarded(() => readHealth().then(() => view?.load()));
    else await readHealth().catch(() => undefined);
  }
  setTimeout(refresh, REFRESH_MS);
}

function switchTheme(): void {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem("soapcache-theme", dataset.theme);
}

const linked = new URLSearchParams(location.search).get("token");
if (linked) {
  keepToken(linked);
  history.replaceState(null, "", location.pathname + location.hash);
}
document.documentElement.dataset.theme = localStorage.getItem("soapcache-theme") ?? "";

const logo = svg(
  "svg",
  { viewBox: "0 0 24 24", width: 24, height: 24, "aria-hidden": "true" },
  [
    [9, 14, 7],
    [18, 7, 4],
    [20, 17, 2.2],
  ].map(([cx, cy, r]) => svg("circle", { cx, cy, r })),
);
const theme = h("button", { type: "button", onclick: switchTheme }, "Theme");
document.body.append(
  h("header", { class: "top" }, h("div", {}, h("span", { class: "brand" }, logo, "soapcache"), nav, status, theme)),
  h("main", {}, alert, screen),
  toasts,
);
addEventListener("hashchange", open);
addEventListener(SIGNED_OUT, () => askForToken(true));
await open();
setTimeout(refresh, REFRESH_MS);
