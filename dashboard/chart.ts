import type { Overview } from "../src/ways-in/admin/shapes.js";
import { h, show, svg } from "./dom.js";
import { count } from "./format.js";

const OUTCOMES = {
  fresh: "Fresh",
  stale: "Stale",
  merged: "Merged",
  live: "Live",
  bypass: "Bypassed",
  refused: "Refused",
};
const [HEIGHT, LEFT, TOP, BOTTOM] = [230, 44, 10, 24];

export function legend(): HTMLElement {
  return h(
    "ul",
    { class: "legend" },
    Object.entries(OUTCOMES).map(([outcome, label]) => h("li", {}, h("i", { class: outcome }), label)),
  );
}

/** Stacked bars. Pointing at one, or the arrow keys, put its numbers in the line below. */
export function callsChart({ timeline, stepMs }: Overview, width: number): HTMLElement {
  const sums = timeline.map(({ calls }) => Object.values(calls).reduce((sum, value) => sum + value, 0));
  const tick = tickFor(Math.max(4, ...sums) / 4);
  const y = (value: number): number => HEIGHT - BOTTOM - (value / (4 * tick)) * (HEIGHT - BOTTOM - TOP);
  const slot = (width - LEFT) / timeline.length;
  const time = (at: string): string =>
    new Date(at).toLocaleString(undefined, {
      hour: "2-digit",
      minute: "2-digit",
      hourCycle: "h23",
      weekday: stepMs > 3_600_000 ? "short" : undefined,
    });

  const readout = h(
    "p",
    { class: "readout", "aria-live": "polite" },
    "Point at a bar, or use the arrow keys, for its numbers.",
  );
  let current = timeline.length;
  const pick = (index: number): void => {
    const step = timeline[index];
    if (!step) return;
    bars[current]?.classList.remove("picked");
    current = index;
    bars[current]?.classList.add("picked");
    const parts = Object.entries(OUTCOMES).flatMap(([outcome, label]) =>
      step.calls[outcome] ? `${label} ${count(step.calls[outcome])}` : [],
    );
    show(readout, h("strong", {}, time(step.at)), `  ${parts.join(" · ") || "No calls"}`);
  };
  const bars = timeline.map(({ calls }, index) => {
    let below = 0;
    const x = LEFT + index * slot;
    const pieces = Object.keys(OUTCOMES).map((outcome) => {
      const value = calls[outcome] ?? 0;
      below += value;
      return (
        value > 0 &&
        svg("rect", { class: outcome, x: x + slot * 0.14, width: slot * 0.72, y: y(below), height: y(0) - y(value) })
      );
    });
    return svg(
      "g",
      { onpointerenter: () => pick(index) },
      svg("rect", { class: "slot", x, width: slot, y: TOP, height: y(0) - TOP }),
      pieces,
    );
  });

  const grid = [0, 1, 2, 3, 4].map((line) => [
    svg("line", { x1: LEFT, x2: width, y1: y(line * tick), y2: y(line * tick) }),
    svg("text", { x: LEFT - 8, y: y(line * tick) + 4, "text-anchor": "end" }, count(line * tick)),
  ]);
  const every = Math.ceil(110 / slot);
  const labels = timeline.map(
    ({ at }, index) =>
      index % every === Math.floor(every / 2) &&
      index < timeline.length - every / 4 &&
      svg("text", { x: LEFT + (index + 0.5) * slot, y: HEIGHT - 4, "text-anchor": "middle" }, time(at)),
  );
  const onkeydown = (event: Event): void =>
    pick(current + ({ ArrowLeft: -1, ArrowRight: 1 }[(event as KeyboardEvent).key] ?? 0));
  const attributes = {
    viewBox: `0 0 ${width} ${HEIGHT}`,
    role: "img",
    "aria-label": "Calls by outcome over time",
    tabindex: 0,
    onkeydown,
  };
  return h("div", { class: "chart" }, svg("svg", attributes, grid, bars, labels), readout);
}

function tickFor(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least));
  return ([1, 2, 3, 5].find((factor) => factor * power >= least) ?? 10) * power;
}
