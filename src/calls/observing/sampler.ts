import { mixed } from "../../base/digest.js";
import { type Field, TRAIT } from "../../storage/database/observations.js";
import type { Path } from "./paths.js";

// Which calls are kept once there are too many. A sample of calls would hide the repeats, so questions are sampled, each
// with all of its calls. A question is here the fields whose values have been seen to come back. Leaving out too many
// only draws several questions together, while one id among them would make every call a question of its own.

/** Calls in the first round of watching, and in the longest. */
const [FIRST_ROUND, LONGEST_ROUND] = [256, 65_536];
const [MOST_VALUES, MOST_FIELDS] = [256, 40];
/** The share of watched values that must come back for a field to join the question, and for it to stay. */
const [TO_JOIN, TO_STAY] = [0.05, 0.01];
/**
 * A sample that lacked the most asked question, or held little else, would mislead. So one with this many calls is
 * more likely to be drawn, and less of it is kept.
 */
const MANY_CALLS = 2000;

/** How often each question has been asked, roughly. Questions share cells, and the counts fade before that matters. */
export class QuestionCounts {
  private readonly cells = new Uint32Array(2 ** 16);
  private added = 0;

  add(question: number): number {
    if (++this.added > (this.cells.length * MANY_CALLS) / 4) {
      this.cells.set(this.cells.map((count) => count >>> 1));
      this.added >>>= 1;
    }
    const cell = question % this.cells.length;
    this.cells[cell] = (this.cells[cell] as number) + 1;
    return this.cells[cell];
  }
}

/** One operation's. */
export class Sampler {
  private readonly inQuestion = new Set<number>();
  /** By field, values from the first half of this round, and whether each has come back in the second. */
  private watched = new Map<number, Map<number, boolean>>();
  private round = FIRST_ROUND;
  private calls = 0;

  constructor(
    private readonly seed: number,
    private readonly counts: QuestionCounts,
    private readonly random: () => number = Math.random,
  ) {}

  /** From 0 to 1. Those below any share are that share of all calls, and whole questions but for the most asked. */
  rankOf(fields: ReadonlyMap<Path, Field>): number {
    let question = this.seed;
    for (const [{ text }, { path, digest, traits }] of fields) {
      const mayAsk = text.startsWith("request/") && !(traits & (TRAIT.now | TRAIT.declared));
      if (mayAsk) this.watch(path, digest);
      // A sum, since attributes come in any order.
      if (mayAsk && this.inQuestion.has(path)) question = (question + mixed(path, digest)) >>> 0;
    }
    if (++this.calls >= this.round) this.endRound();

    const drawn = mixed(question, 0);
    const times = Math.max(1, this.counts.add(drawn) / MANY_CALLS);
    const ofCall = this.random();
    return Math.max(drawn / 2 ** 32 / times, ofCall < 1 / times ? 0 : ofCall);
  }

  private watch(path: number, digest: number): void {
    const values = this.watched.get(path);
    if (this.calls >= this.round / 2) {
      if (values?.has(digest)) values.set(digest, true);
    } else if (values) {
      if (values.size < MOST_VALUES) values.set(digest, false);
    } else if (this.watched.size < MOST_FIELDS) this.watched.set(path, new Map([[digest, false]]));
  }

  private endRound(): void {
    for (const [path, values] of this.watched) {
      const cameBack = [...values.values()].filter(Boolean).length;
      // The value that was current at half time proves nothing, and one that never changes tells no calls apart.
      const share = cameBack > 1 ? cameBack / values.size : 0;
      if (share >= TO_JOIN) this.inQuestion.add(path);
      else if (share < TO_STAY) this.inQuestion.delete(path);
    }
    this.watched = new Map();
    this.round = Math.min(2 * this.round, LONGEST_ROUND);
    this.calls = 0;
  }
}
