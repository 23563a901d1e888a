import type { Health, PastableAdvice, Verified } from "../src/ways-in/admin/shapes.js";
import { api } from "./api.js";
import { curveChart, curveLegend } from "./curve.js";
import { h, show } from "./dom.js";
import { count, duration, fine, moment } from "./format.js";
import { act, badge, card, diff, empty, heading, select, serviceSelect, type Tone, table, type View } from "./parts.js";

type Advised = PastableAdvice["operations"][number];

const VERDICTS: Record<Advised["verdict"], [Tone, string]> = {
  cache: ["good", "Cache"],
  "do-not-cache": ["bad", "Do not cache"],
  "too-few-calls": ["plain", "Too few calls"],
};
const SHARES = ["0.1%", "1%", "5%"].map((share): [string, string] => [share, `At most ${share} wrong`]);
const chosen = { maxWrong: "1%", service: "" };

export function adviceView(health: Health): View {
  const body = h("div", { class: "stack" }, empty("Replaying the observed calls", "This can take a few seconds."));
  const load = async (): Promise<undefined> => {
    const [advice, verified] = await Promise.all([
      api<PastableAdvice>("GET", "advice", chosen),
      api<Verified>("GET", "verified"),
    ]);
    const checked = verified.operations.filter(({ service }) => !chosen.service || service === chosen.service);
    const width = Math.max(320, (body.clientWidth > 900 ? 0.58 : 1) * body.clientWidth - 42);
    const hint = "Set observe: true on a service, or serve with --observe. Calls with no ttl then show here.";
    show(
      body,
      checked.length > 0 && verifiedCard(checked),
      advice.operations.map((operation) => adviceCard(operation, advice.maxWrong, width)),
      advice.operations.length === 0 && h("div", { class: "card" }, empty("Nothing has been observed", hint)),
    );
  };
  const choose =
    (key: keyof typeof chosen) =>
    (value: string): Promise<void> => {
      chosen[key] = value;
      return act(load);
    };
  const controls = [
    serviceSelect(health, chosen.service, choose("service")),
    select("Wrong hits allowed", SHARES, chosen.maxWrong, choose("maxWrong")),
    h("button", { type: "button", onclick: () => act(load) }, "Refresh"),
  ];
  const lead = "What to cache, from the observed calls. Nothing is cached until the config says so.";
  return { element: h("div", {}, heading("Advice", lead, controls), body), load };
}

function adviceCard(advice: Advised, maxWrong: number, width: number): HTMLElement {
  const { service, operation, verdict, summary, evidence, yaml } = advice;
  const curve = advice.curve.filter(({ hitRatio }) => hitRatio >= 0.01);
  const copy = async (): Promise<string> => {
    if (!navigator.clipboard) throw new Error("The browser allows no copying here. Select the text instead.");
    await navigator.clipboard.writeText(yaml ?? "");
    return "Copied.";
  };
  const words = h(
    "div",
    { class: "words" },
    h("p", {}, summary),
    h(
      "ul",
      {},
      evidence.map((sentence) => h("li", {}, sentence)),
    ),
  );
  return card(
    `${operation} on ${service}`,
    badge(...VERDICTS[verdict]),
    h(
      "div",
      { class: "advice" },
      words,
      curve.length > 1 && h("div", {}, curveLegend(), curveChart(curve, advice.settings.ttl, maxWrong, width)),
    ),
    yaml && [
      h(
        "header",
        {},
        h(
          "small",
          {},
          "Paste this under ",
          h("code", {}, `services.${service}.operations`),
          ", or run ",
          h("code", {}, `soapcache advise ${service} ${operation} --write`),
        ),
        h("button", { type: "button", onclick: () => act(copy) }, "Copy"),
      ),
      h("pre", { tabindex: 0, role: "region", "aria-label": `Settings for ${operation}` }, yaml),
    ],
  );
}

function verifiedCard(operations: Verified["operations"]): HTMLElement {
  const rows = operations.map(({ service, operation, checked, outdated, ratio, low, high }) => [
    service,
    h("strong", {}, operation),
    count(checked),
    count(outdated),
    h("strong", {}, fine(ratio)),
    `${fine(low)} to ${fine(high)}`,
  ]);
  const examples = operations.map(
    ({ operation, example }) =>
      example &&
      h(
        "details",
        {},
        h("summary", {}, `An outdated hit of ${operation}, ${duration(example.ageMs)} old, on ${moment(example.at)}`),
        diff(example.diff.split("\n")),
      ),
  );
  return card(
    "How often hits were outdated",
    h("small", {}, "Checked against the provider in the last day"),
    table(["Service", "Operation", "#Checked", "#Outdated", "#Share", "#With 95% confidence"], rows),
    examples,
  );
}
