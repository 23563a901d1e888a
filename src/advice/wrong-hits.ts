import { upperSum } from "../base/statistics.js";

// How many of a ttl's hits may be wrong in another period like the observed one.
//
// Counting the replay's wrong hits uses little of the evidence, since most changes fall where no entry is alive. If
// changes come at their own pace, whoever asks, then every change that was seen tells that pace, and the pace times the
// ages of the hits gives the wrong ones. Where the calls do not fit that, the plain count has to do.

/** Questions that are asked about as often, and so are taken to change about as often. */
interface Stratum {
  hits: number;
  /** The sum of the hits' ages. */
  ages: number;
  /** Over all moments of all lifetimes, the square of the hits that a change at that moment would spoil. */
  spread: number;
  /** The time in which a change would have been seen. */
  exposure: number;
  /** The stretch of each change that was. */
  changes: number[];
}

/** Stretches of time, between which changes are compared. A provider may change all of its data at once. */
const STRETCHES = 100;
/** A gap of more ttls than this may hide several changes. */
const LONGEST_GAP = 20;
const LEAST_CHANGES = 5;
/** The changes that are allowed for beside those seen: Jeffreys' prior for a rate. */
const UNSEEN = 0.5;

export class WrongHits {
  private hits = 0;
  private wrong = 0;
  private repeats = 0;
  private wrongSquares = 0;
  /** Over all hits, how many a change just before it would have spoilt. */
  private spoilable = 0;
  private readonly strata = new Map<number, Stratum>();
  private stratum!: Stratum;
  private lifetime = { began: 0, hits: [] as number[], wrong: 0 };
  private readonly gaps = { sum: 0, squares: 0, changed: 0, changedSum: 0 };
  private readonly stretches = Array.from({ length: STRETCHES + 1 }, () => ({ hits: 0, wrong: 0 }));
  private readonly stretchMs: number;

  constructor(
    private readonly ttl: number,
    private readonly period: { start: number; ms: number },
  ) {
    this.stretchMs = Math.max(ttl, period.ms / STRETCHES);
  }

  get ratio(): number {
    return this.wrong / Math.max(1, this.hits);
  }

  beginQuestion(calls: number): void {
    const size = Math.floor(Math.log2(calls));
    this.stratum = this.strata.get(size) ?? { hits: 0, ages: 0, spread: 0, exposure: 0, changes: [] };
    this.strata.set(size, this.stratum);
  }

  /** The provider answered the question at both of these times. */
  addRepeat(earlier: number, later: number, hasChanged: boolean): void {
    this.repeats++;
    const gap = Math.max(1, later - earlier);
    if (gap > LONGEST_GAP * this.ttl) return;
    this.stratum.exposure += hasChanged ? gap / 2 : gap;
    this.gaps.sum += gap;
    this.gaps.squares += gap ** 2;
    if (!hasChanged) return;
    this.stratum.changes.push(this.stretchOf(later));
    this.gaps.changed++;
    this.gaps.changedSum += gap;
  }

  beginLifetime(at: number): void {
    this.endLifetime();
    this.lifetime.began = at;
  }

  addHit(at: number, isWrong: boolean): void {
    const stretch = this.stretches[this.stretchOf(at)] as { hits: number; wrong: number };
    stretch.hits++;
    this.lifetime.hits.push(at);
    if (!isWrong) return;
    stretch.wrong++;
    this.lifetime.wrong++;
  }

  endLifetime(): void {
    const { began, hits, wrong } = this.lifetime;
    if (hits.length === 0) return;
    for (const [index, at] of hits.entries()) {
      this.stratum.ages += Math.max(1, at - began);
      this.stratum.spread += Math.max(1, at - (hits[index - 1] ?? began)) * (hits.length - index) ** 2;
    }
    this.stratum.hits += hits.length;
    this.hits += hits.length;
    this.wrong += wrong;
    this.wrongSquares += wrong ** 2;
    this.spoilable += (hits.length * (hits.length + 1)) / 2;
    this.lifetime = { began, hits: [], wrong: 0 };
  }

  atMost(): number {
    if (this.hits === 0) return 1;
    const byPace = this.changesComeWithTime() ? this.byPace() : Number.NEGATIVE_INFINITY;
    // A reply that differs in one call of n may hide in 3n of them.
    const mayHide = 3 / Math.max(1, this.repeats);
    return Math.min(1, Math.max(mayHide, (byPace >= this.wrong ? byPace : this.byCount()) / this.hits));
  }

  /** Then longer gaps hold more of them. A reply that differs by chance does so after any gap. */
  private changesComeWithTime(): boolean {
    const { sum, squares, changed, changedSum } = this.gaps;
    return changed < LEAST_CHANGES || changedSum / changed >= (0.65 * squares) / sum;
  }

  private byPace(): number {
    const strata = [...this.strata.values()];
    const allChanges = strata.reduce((count, { changes }) => count + changes.length, 0);
    const allExposure = strata.reduce((time, { exposure }) => time + exposure, 0);
    const spoilt = this.stretches.map(() => 0);
    let [seen, unseen, squares, ofLuck] = [0, 0, 0, 0];
    for (const { ages, spread, exposure, changes } of strata) {
      // The others' pace counts as much as half a change of its own.
      const borrowed = (UNSEEN * (allExposure - exposure)) / (allChanges - changes.length + UNSEEN);
      const time = Math.max(1, exposure + borrowed);
      const each = ages / time;
      for (const stretch of changes) spoilt[stretch] = (spoilt[stretch] as number) + each;
      seen += changes.length * each;
      unseen += UNSEEN * each;
      squares += (changes.length + UNSEEN) * each ** 2;
      ofLuck += ((changes.length + UNSEEN) * spread) / time;
    }
    const ofBorrowed = unseen ** 2 / (allChanges + 1);
    // Changes that come together make both the estimate and the next period less sure.
    const together = Math.max(0, this.spreadOverTime(spoilt) - squares);
    return upperSum(seen + unseen, squares + ofBorrowed + ofLuck + 2 * together, 0);
  }

  /** One change spoils all that is left of an entry's life, so wrong hits are counted by lifetime. */
  private byCount(): number {
    const overTime = this.spreadOverTime(this.stretches.map(({ wrong }) => wrong));
    return upperSum(this.wrong, Math.max(this.wrongSquares, overTime), this.spoilable / this.hits);
  }

  private spreadOverTime(byStretch: readonly number[]): number {
    const ratio = byStretch.reduce((sum, one) => sum + one, 0) / this.hits;
    return this.stretches.reduce((sum, { hits }, at) => sum + ((byStretch[at] as number) - ratio * hits) ** 2, 0);
  }

  private stretchOf(at: number): number {
    return Math.floor((at - this.period.start) / this.stretchMs);
  }
}
