import { CONFIDENCE } from "../base/statistics.js";
import { takeErrors } from "./errors.js";
import { findingsOf } from "./findings.js";
import { objectionTo } from "./objections.js";
import { curveOf } from "./replay.js";
import { rolesIn } from "./roles.js";
import type { OperationAdvice, Point } from "./shapes.js";
import { resultsIn, type Traffic } from "./traffic.js";
import { count, percent, roughDuration } from "./words.js";

export interface Terms {
  /** The share of hits that may be wrong. */
  maxWrong: number;
  /** The digest that the gateway gave a value. */
  digestOf(value: string): number;
}

type Verdict = Pick<OperationAdvice, "verdict" | "summary"> & { chosen?: Point };

/** With fewer calls nothing is said, and with fewer than the second number nothing about a lack of repeats. */
const [LEAST_CALLS, MANY_CALLS] = [30, 300];
/** Fewer hits are not worth any wrong one. */
const LEAST_HIT_RATIO = 0.05;
export const NO_CACHE = { hitRatio: 0, wrongRatio: 0, wrongAtMost: 0, savedCalls: 0, savedMs: 0 };

/** The advice on one operation. The traffic has at least one call. */
export async function adviseOn(
  names: { service: string; operation: string },
  traffic: Traffic,
  { maxWrong, digestOf }: Terms,
): Promise<OperationAdvice> {
  const { operation } = names;
  const errors = takeErrors(traffic, digestOf);
  const roles = await rolesIn(traffic, operation);
  const findings = findingsOf(traffic, roles, errors);
  const curve = await curveOf(traffic, roles);
  const objection =
    traffic.count < LEAST_CALLS ? undefined : await objectionTo({ operation, traffic, roles, digestOf });
  const { verdict, summary, chosen }: Verdict = objection
    ? { verdict: "do-not-cache", summary: objection }
    : byReplay(curve, traffic, maxWrong);

  const calls = Math.round(traffic.weight.reduce((sum, one) => sum + one, 0));
  const observedMs = Math.round((traffic.at.at(-1) as number) - (traffic.at[0] as number));
  const sample = calls > traffic.count ? `, from a sample of ${count(traffic.count)}` : "";
  const { hitRatio, wrongRatio, wrongAtMost, savedCalls, savedMs } = chosen ?? NO_CACHE;
  return {
    ...names,
    verdict,
    summary,
    evidence: [
      `${count(calls, "call")} in ${roughDuration(observedMs)}${sample}.`,
      ...findings.evidence,
      ...(chosen ? [whyNoLonger(chosen, curve, maxWrong)] : []),
    ],
    settings: chosen ? { ttl: chosen.ttl, ...findings.settings } : {},
    ...{ hitRatio, wrongRatio, wrongAtMost, savedCalls, savedMs },
    calls,
    sampledCalls: traffic.count,
    observedMs,
    findings: findings.settings,
    curve,
  };
}

function byReplay(curve: readonly Point[], traffic: Traffic, maxWrong: number): Verdict {
  const tooFew = (why: string): Verdict => ({ verdict: "too-few-calls", summary: `${why} Observe for longer.` });
  const refused = (summary: string): Verdict => ({ verdict: "do-not-cache", summary });
  if (traffic.count < LEAST_CALLS) return tooFew("There are too few calls to say anything.");

  const worthwhile = curve.filter(({ hitRatio }) => hitRatio >= LEAST_HIT_RATIO);
  // A longer ttl that does better than a shorter one has been lucky in when its entries began.
  const tooLong = worthwhile.find((point) => point.wrongRatio > maxWrong && !mayBeChance(point, maxWrong));
  const safe = worthwhile.filter(
    ({ wrongAtMost, ttlMs }) => wrongAtMost <= maxWrong && ttlMs < (tooLong?.ttlMs ?? Infinity),
  );
  // Where repeats come in quick bursts, every ttl gives the same, and the shortest will do.
  const chosen = safe.findLast(({ isTried }) => isTried) ?? safe[0];
  if (chosen) return { verdict: "cache", summary: promiseOf(chosen), chosen };

  const least = worthwhile.reduce((best, point) => Math.min(best, point.wrongRatio), 1);
  if (worthwhile.length > 0 && tooLong !== worthwhile[0]) {
    return tooFew(`There are too few hits to show that at most ${percent(maxWrong)} of them would be wrong.`);
  }
  if (worthwhile.length > 0) {
    return refused(
      `Its replies change too soon: with any ttl that saves calls, ${percent(least)} or more of the hits would be wrong.`,
    );
  }
  if (traffic.count < MANY_CALLS) return tooFew("Hardly any request has come twice so far.");
  if (resultsIn(traffic) < traffic.count * LEAST_HIT_RATIO) return refused("Hardly any reply was a result.");
  const longest = curve.at(-1) as Point;
  if (longest.ttlMs * 3 > (traffic.at.at(-1) as number) - (traffic.at[0] as number)) {
    return tooFew("The calls came in too short a time.");
  }
  return refused(
    `Its requests hardly repeat: even a ttl of ${longest.ttl} would save ${percent(longest.hitRatio)} of the calls.`,
  );
}

/** A change or two may have been bad luck. */
function mayBeChance({ wrongRatio, wrongAtMost }: Point, maxWrong: number): boolean {
  return wrongRatio < 3 * maxWrong && wrongAtMost > 2.5 * wrongRatio;
}

function promiseOf({ ttl, hitRatio, wrongRatio, wrongAtMost, savedCalls, savedMs }: Point): string {
  const wrong = wrongRatio > 0 ? percent(wrongRatio) : "None";
  return (
    `A ttl of ${ttl} would have answered ${percent(hitRatio)} of the calls, and saved ${count(savedCalls, "call")} and ` +
    `${roughDuration(savedMs)} of waiting. ${wrong} of those hits would have been wrong: at most ` +
    `${percent(wrongAtMost)}, with ${percent(CONFIDENCE)} confidence.`
  );
}

function whyNoLonger(chosen: Point, curve: readonly Point[], maxWrong: number): string {
  const next = curve[curve.indexOf(chosen) + 1];
  if (!next) return "The observation is too short to try a longer ttl.";
  if (next.wrongAtMost <= maxWrong)
    return `Too few requests came again after more than ${chosen.ttl} to try a longer ttl.`;
  if (next.wrongRatio === 0) return `It takes a longer observation to show that ${next.ttl} is safe too.`;
  return `With ${next.ttl}, up to ${percent(next.wrongAtMost)} of the hits might be wrong, and ${percent(maxWrong)} are allowed.`;
}
