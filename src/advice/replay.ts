import { formatDuration, parseDuration } from "../config/values.js";
import { OUTCOME } from "../storage/database/observations.js";
import { LOOKS_LIKE_ERROR } from "./errors.js";
import type { Roles } from "./roles.js";
import type { Point } from "./shapes.js";
import { groupedBy, pace, pairsIn, shareDiffering, type Traffic } from "./traffic.js";
import { WrongHits } from "./wrong-hits.js";

// What a cache with each ttl would have done with the observed calls.

const TTLS = `10ms 20ms 50ms 100ms 200ms 300ms 500ms 700ms 1s 1500ms 2s 3s 4s 5s 7s 10s 12s 15s 20s 25s 30s 40s 50s
  1m 75s 90s 2m 150s 3m 4m 5m 6m 8m 10m 12m 15m 20m 25m 30m 40m 50m 1h 75m 90m 2h 150m 3h 4h 5h 6h 8h 12h 18h 1d 2d`
  .split(/\s+/)
  .map((text) => parseDuration(text) as number);

/** Shorter ones are all that a trial of a few seconds can show, and are of no use for data that was seen to change. */
const [LEAST_USUAL_TTL, LONGEST_TRIAL_MS] = [100, 30_000];
/** The observation must hold this many lifetimes end to end. */
const LEAST_LIFETIMES = 3;
/** And this many entries must have been hit in the second half of theirs, or that half is untried. */
const LEAST_LATE = 10;
/** The provider gave no answer, so it is not known whether a hit would have been right. */
const UNKNOWN = -1;
const REFUSED = -2;

export async function curveOf(traffic: Traffic, roles: Roles): Promise<Point[]> {
  const { at, count } = traffic;
  const span = (at[count - 1] as number) - (at[0] as number);
  const asked = groupedBy(roles.questions).filter(({ length }) => length > 1);
  const truth = truthOf(asked, traffic, roles);
  const isTrial = span < LONGEST_TRIAL_MS && isSteady(asked, truth);
  const ttls = TTLS.filter((ms) => ms >= LEAST_USUAL_TTL || isTrial);
  const curve: Point[] = [];
  for (const ttl of ttls.filter((ms, index) => ms <= span / LEAST_LIFETIMES || index === 0)) {
    await pace();
    curve.push(replay(ttl, asked, truth, traffic));
  }
  return curve;
}

/** Whether no question ever got another answer. */
function isSteady(asked: readonly number[][], truth: Float64Array): boolean {
  const pairs = pairsIn(asked.map((calls) => calls.filter((call) => truth[call] !== UNKNOWN)));
  return pairs.length > 0 && shareDiffering(pairs, truth) === 0;
}

/** For each call, the version that a right answer has. An error that passes is an outage, and a hit is then welcome. */
function truthOf(asked: readonly number[][], { outcome }: Traffic, { versions }: Roles): Float64Array {
  const truth = Float64Array.from(versions);
  const afterErrors = pairsIn(asked).filter(([earlier]) => outcome[earlier] === LOOKS_LIKE_ERROR);
  const errorsPass =
    afterErrors.filter(([, later]) => outcome[later] === OUTCOME.result).length > afterErrors.length / 2;
  for (const calls of asked) {
    // The observation may have ended before a last error could pass.
    let next = errorsPass && outcome[calls.at(-2) as number] === OUTCOME.result ? UNKNOWN : REFUSED;
    for (const call of calls.toReversed()) {
      if (outcome[call] === OUTCOME.result) next = truth[call] as number;
      else if (outcome[call] === LOOKS_LIKE_ERROR) truth[call] = next;
      else truth[call] = outcome[call] === OUTCOME.refusal ? REFUSED : UNKNOWN;
    }
  }
  return truth;
}

function replay(ttl: number, asked: readonly number[][], truth: Float64Array, traffic: Traffic): Point {
  const { at, ms, weight, outcome, count } = traffic;
  const tally = new WrongHits(ttl, { start: at[0] as number, ms: (at[count - 1] as number) - (at[0] as number) });
  let [savedCalls, savedMs, late] = [0, 0, 0];
  for (const calls of asked) {
    let entry = { version: 0, storedAt: -Infinity, isLate: false };
    tally.beginQuestion(calls.length);
    addRepeats(tally, calls, truth, traffic);
    for (const call of calls) {
      const age = (at[call] as number) - entry.storedAt;
      if (age >= ttl) {
        tally.beginLifetime(at[call] as number);
        const storedAt = outcome[call] === OUTCOME.result ? (at[call] as number) + (ms[call] as number) : -Infinity;
        entry = { version: truth[call] as number, storedAt, isLate: false };
        continue;
      }
      savedCalls += weight[call] as number;
      // A caller who joins a call in flight waits for the rest of it.
      savedMs += (weight[call] as number) * Math.max(0, (ms[call] as number) + Math.min(0, age));
      if (truth[call] !== UNKNOWN) tally.addHit(at[call] as number, truth[call] !== entry.version);
      if (age >= ttl / 2 && !entry.isLate) [entry.isLate, late] = [true, late + 1];
    }
    tally.endLifetime();
  }
  return {
    ttl: formatDuration(ttl),
    ttlMs: ttl,
    hitRatio: savedCalls / weight.reduce((sum, one) => sum + one, 0),
    wrongRatio: tally.ratio,
    wrongAtMost: tally.atMost(),
    savedCalls: Math.round(savedCalls),
    savedMs: Math.round(savedMs),
    isTried: late >= LEAST_LATE,
  };
}

function addRepeats(tally: WrongHits, calls: readonly number[], truth: Float64Array, { at }: Traffic): void {
  let earlier: number | undefined;
  for (const call of calls) {
    if (truth[call] === UNKNOWN) continue;
    if (earlier !== undefined)
      tally.addRepeat(at[earlier] as number, at[call] as number, truth[earlier] !== truth[call]);
    earlier = truth[call] === REFUSED ? undefined : call;
  }
}
