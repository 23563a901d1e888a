import { FACT } from "../calls/observing/paths.js";
import { ERROR_WORDS, NO_ERROR } from "../calls/observing/traits.js";
import { OUTCOME } from "../storage/database/observations.js";
import { expressionFor } from "./expressions.js";
import { type Column, resultsIn, type Traffic } from "./traffic.js";

/** Replies that came as results, and look like errors. */
export interface ErrorHint {
  /** For `replies`. */
  when: string;
  calls: number;
}

/** No stored call has this outcome. */
export const LOOKS_LIKE_ERROR = 255;

const MOST_HINTS = 3;

/** Also marks those calls, since with the hint in the config their replies are not stored. */
export function takeErrors(traffic: Traffic, digestOf: (value: string) => number): ErrorHint[] {
  const { columns, outcome } = traffic;
  const results = resultsIn(traffic);
  // What most replies say is this provider's way of saying that all is well.
  const marks = columns.filter(({ present }) => present < results / 2);
  const byWord = marks.filter(({ name }) => name === FACT.errorWord);
  const byText = marks.filter(({ name }) => name === FACT.errorText).sort((a, b) => b.present - a.present);

  const hints: ErrorHint[] = [];
  for (const mark of [...byWord, ...byText]) {
    const when = hints.length < MOST_HINTS ? conditionFor(mark, traffic, digestOf) : undefined;
    const calls = [...outcome.keys()].filter((call) => mark.digests[call] !== 0 && outcome[call] === OUTCOME.result);
    if (!when || calls.length === 0) continue;
    for (const call of calls) outcome[call] = LOOKS_LIKE_ERROR;
    hints.push({ when, calls: calls.length });
  }
  return hints;
}

function conditionFor(mark: Column, traffic: Traffic, digestOf: (value: string) => number): string | undefined {
  const field = expressionFor({ side: "reply", path: mark.path.replace(/\/#.*/, "") }, traffic);
  if (mark.name === FACT.errorText) {
    return `${field}[${NO_ERROR.map((none) => `normalize-space() != '${none}'`).join(" and ")}]`;
  }
  const seen = new Set(mark.digests);
  const words = ERROR_WORDS.filter((word) => seen.has(digestOf(word)));
  // With another gateway's secret, no word is found.
  return words.length > 0 ? words.map((word) => `${field} = '${word}'`).join(" or ") : undefined;
}
