import type { Point } from "../src/advice/shapes.js";
import { h, show, svg } from "./dom.js";
import { count, duration, fine, percent } from "./format.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [230, 44, 48, 18, 24];
/** The axis of wrong hits ends at this many times what is allowed. */
const WRONG_RANGE = 4;

export function curveLegend(): HTMLElement {
  const keys = { fresh: "Hits, of all calls", refused: "Wrong, of the hits", doubt: "At most" };
  return h(
    "ul",
    { class: "legend" },
    Object.entries(keys).map(([kind, label]) => h("li", {}, h("i", { class: kind }), label)),
  );
}

/** Hits against the left axis and wrong hits against the right, by ttl. */
export function curveChart(curve: Point[], advised: string | undefined, maxWrong: number, width: number): HTMLElement {
  const slot = (width - LEFT - RIGHT) / curve.length;
  const x = (index: number): number => LEFT + (index + 0.5) * slot;
  const y = (share: number): number => HEIGHT - BOTTOM - Math.min(1, share) * (HEIGHT - BOTTOM - TOP);
  const top = Math.min(1, WRONG_RANGE * maxWrong);
  const along = (value: (point: Point) => number): string[] => curve.map((point, at) => `${x(at)},${y(value(point))}`);
  const [wrong, atMost] = [along((point) => point.wrongRatio / top), along((point) => point.wrongAtMost / top)];

  const readout = h("p", { class: "readout", "aria-live": "polite" }, "Point at a ttl, or use the arrow keys.");
  const chosen = curve.findIndex(({ ttl }) => ttl === advised);
  let current = -1;
  const pick = (index: number): void => {
    const point = curve[index];
    if (!point) return;
    slots[current]?.classList.remove("picked");
    current = index;
    slots[current]?.classList.add("picked");
    const parts = [
      `${percent(point.hitRatio)} hits`,
      `${fine(point.wrongRatio)} wrong, at most ${fine(point.wrongAtMost)}`,
      `saves ${count(point.savedCalls)} calls and ${duration(point.savedMs)}`,
    ];
    show(readout, h("strong", {}, `ttl ${point.ttl}`), `  ${parts.join(" · ")}`);
  };
  const slots = curve.map((_point, index) =>
    svg(
      "g",
      { onpointerenter: () => pick(index) },
      svg("rect", { class: "slot", x: LEFT + index * slot, width: slot, y: TOP, height: y(0) - TOP }),
    ),
  );
  pick(chosen);

  const grid = [0, 0.25, 0.5, 0.75, 1].map((share) => [
    svg("line", { x1: LEFT, x2: width - RIGHT, y1: y(share), y2: y(share) }),
    svg("text", { x: LEFT - 8, y: y(share) + 4, "text-anchor": "end" }, percent(share)),
    svg("text", { class: "wrong", x: width - RIGHT + 8, y: y(share) + 4 }, fine(share * top)),
  ]);
  const every = Math.ceil(44 / slot);
  const labels = curve.map(
    ({ ttl }, index) =>
      (index - Math.max(0, chosen)) % every === 0 &&
      svg("text", { x: x(index), y: HEIGHT - 4, "text-anchor": "middle" }, ttl),
  );
  const lines = svg(
    "g",
    { class: "lines" },
    svg("polygon", { class: "doubt", points: [...atMost, ...wrong.toReversed()].join(" ") }),
    svg("line", { class: "allowed", x1: LEFT, x2: width - RIGHT, y1: y(maxWrong / top), y2: y(maxWrong / top) }),
    svg("polyline", { class: "refused", points: wrong.join(" ") }),
    svg("polyline", { class: "fresh", points: along((point) => point.hitRatio).join(" ") }),
    chosen >= 0 && [
      svg("circle", { class: "fresh", cx: x(chosen), cy: y(curve[chosen]?.hitRatio ?? 0), r: 4.5 }),
      svg("text", { class: "advised", x: x(chosen), y: TOP - 6, "text-anchor": "middle" }, "advised"),
    ],
  );
  const onkeydown = (event: Event): void =>
    pick(current + ({ ArrowLeft: -1, ArrowRight: 1 }[(event as KeyboardEvent).key] ?? 0));
  const label = "Hits and wrong hits by ttl";
  const attributes = { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": label, tabindex: 0, onkeydown };
  return h("div", { class: "chart" }, svg("svg", attributes, grid, slots, lines, labels), readout);
}
