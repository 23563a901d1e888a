import { upperSum } from "../base/statistics.js";
import { formatDuration, parseDuration } from "../config/values.js";
import { OUTCOME } from "../storage/database/observations.js";
import { LOOKS_LIKE_ERROR } from "./errors.js";
import type { Roles } from "./roles.js";
import type { Point } from "./shapes.js";
import { groupedBy, pace, pairsIn, shareDiffering, type Traffic } from "./traffic.js";

// What a cache with each ttl would have done with the observed calls.

const TTLS =
  `10ms 20ms 50ms 100ms 200ms 300ms 500ms 1s 2s 3s 5s 7s 10s 15s 20s 30s 45s 1m 90s 2m 3m 5m 7m 10m 15m 20m 30m 45m
  1h 90m 2h 3h 4h 6h 8h 12h 1d 2d`
    .split(/\s+/)
    .map((text) => parseDuration(text) as number);

/** Shorter ones are all that a trial of a few seconds can show, and are of no use for data that was seen to change. */
const [LEAST_USUAL_TTL, LONGEST_TRIAL_MS] = [100, 30_000];
/** The observation must hold this many lifetimes end to end. */
const LEAST_LIFETIMES = 3;
/** And this many entries must have been hit in the second half of theirs, or that half is untried. */
const LEAST_LATE = 10;
/** Stretches of time, between which the wrong hits are compared. */
const STRETCHES = 100;
/** The provider gave no answer, so it is not known whether a hit would have been right. */
const UNKNOWN = -1;
const REFUSED = -2;

export async function curveOf(traffic: Traffic, roles: Roles): Promise<Point[]> {
  const { at, count } = traffic;
  const span = (at[count - 1] as number) - (at[0] as number);
  const asked = groupedBy(roles.questions).filter(({ length }) => length > 1);
  const truth = truthOf(asked, traffic, roles);
  const steady = steadyRepeats(asked, truth);
  const ttls = TTLS.filter((ms) => ms >= LEAST_USUAL_TTL || (steady > 0 && span < LONGEST_TRIAL_MS));
  const curve: Point[] = [];
  for (const ttl of ttls.filter((ms, index) => ms <= span / LEAST_LIFETIMES || index === 0)) {
    await pace();
    curve.push(replay(ttl, { asked, truth, steady }, traffic));
  }
  return curve;
}

/** How often a question came again, if none ever got another answer. Else 0. */
function steadyRepeats(asked: readonly number[][], truth: Float64Array): number {
  const pairs = pairsIn(asked.map((calls) => calls.filter((call) => truth[call] !== UNKNOWN)));
  return shareDiffering(pairs, truth) === 0 ? pairs.length : 0;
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

interface Repeats {
  /** The calls of each question that came more than once. */
  asked: readonly number[][];
  truth: Float64Array;
  steady: number;
}

function replay(ttl: number, { asked, truth, steady }: Repeats, traffic: Traffic): Point {
  const { at, ms, weight, outcome, count } = traffic;
  const tally = new WrongHits(
    at[0] as number,
    Math.max(ttl, ((at[count - 1] as number) - (at[0] as number)) / STRETCHES),
  );
  let [savedCalls, savedMs, late] = [0, 0, 0];
  for (const calls of asked) {
    let entry = { version: 0, storedAt: -Infinity, isLate: false };
    for (const call of calls) {
      const age = (at[call] as number) - entry.storedAt;
      if (age >= ttl) {
        tally.endLifetime();
        const storedAt = outcome[call] === OUTCOME.result ? (at[call] as number) + (ms[call] as number) : -Infinity;
        entry = { version: truth[call] as number, storedAt, isLate: false };
        continue;
      }
      savedCalls += weight[call] as number;
      // A caller who joins a call in flight waits for the rest of it.
      savedMs += (weight[call] as number) * Math.max(0, (ms[call] as number) + Math.min(0, age));
      if (truth[call] !== UNKNOWN) tally.add(at[call] as number, truth[call] !== entry.version);
      if (age >= ttl / 2 && !entry.isLate) [entry.isLate, late] = [true, late + 1];
    }
  }
  tally.endLifetime();
  return {
    ttl: formatDuration(ttl),
    ttlMs: ttl,
    hitRatio: savedCalls / weight.reduce((sum, one) => sum + one, 0),
    wrongRatio: tally.ratio,
    wrongAtMost: tally.atMost(steady),
    savedCalls: Math.round(savedCalls),
    savedMs: Math.round(savedMs),
    isTried: late >= LEAST_LATE,
  };
}

/**
 * Wrong hits are not independent. One change spoils all that is left of an entry's life, and a provider may change all
 * of its data at once. So they are counted by lifetime and by stretch of time, and the wider spread holds.
 */
class WrongHits {
  private hits = 0;
  private wrong = 0;
  private readonly lifetime = { hits: 0, wrong: 0 };
  private wrongSquares = 0;
  /** Over all hits, how many a change at that point would have spoilt. */
  private spoilable = 0;
  private readonly stretches = Array.from({ length: STRETCHES + 1 }, () => ({ hits: 0, wrong: 0 }));

  constructor(
    private readonly start: number,
    private readonly stretchMs: number,
  ) {}

  get ratio(): number {
    return this.wrong / Math.max(1, this.hits);
  }

  add(at: number, isWrong: boolean): void {
    const stretch = this.stretches[Math.floor((at - this.start) / this.stretchMs)] as { hits: number; wrong: number };
    for (const counts of [this.lifetime, stretch]) {
      counts.hits++;
      if (isWrong) counts.wrong++;
    }
  }

  endLifetime(): void {
    const { hits, wrong } = this.lifetime;
    this.hits += hits;
    this.wrong += wrong;
    this.wrongSquares += wrong ** 2;
    this.spoilable += (hits * (hits + 1)) / 2;
    this.lifetime.hits = this.lifetime.wrong = 0;
  }

  /** A change would have shown in any of the `steady` repeats, and in one that is no hit it spoils nothing. */
  atMost(steady: number): number {
    if (this.hits === 0) return 1;
    const overTime = this.stretches.reduce((sum, { hits, wrong }) => sum + (wrong - this.ratio * hits) ** 2, 0);
    const variance = Math.max(this.wrongSquares, overTime);
    return Math.min(1, upperSum(this.wrong, variance, this.spoilable / Math.max(this.hits, steady)) / this.hits);
  }
}
