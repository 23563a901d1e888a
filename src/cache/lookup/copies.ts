import type { Clock } from "../../base/clock.js";
import { within } from "../../base/timing.js";
import type { Entry, Listed } from "../../storage/database/entry.js";
import type { Entries } from "./entries.js";
import type { Follower } from "./follower.js";
import { type FreshnessRules, isFresh, isFreshAndVouchedFor } from "./freshness.js";
import { type Derivation, isAccepted, type Question } from "./question.js";

/** A copy of a broader entry, with the value that was cut from it. It is never stored. */
export interface Derived extends Entry {
  derived: true;
}

/** Why the cache could not answer. "unsure": this process may have missed invalidations. "unwatched": changes in a source. */
export type MissReason = "absent" | "expired" | "demanded" | "unsure" | "unwatched";

/** One of the predicates of freshness.ts. */
export type Test = (entry: Listed, rules: FreshnessRules, now: number) => boolean;

export interface CopiesDeps {
  entries: Entries;
  follower: Follower;
  clock: Clock;
}

/** All of one caller's waits for the table add up to no more than this, however slow the database is. */
const TABLE_WAIT_MS = 200;
/** Reading a broader entry may mean parsing a large reply. */
const MOST_BROADER_TRIED = 4;

/** The copies that could answer one question: its own entry, in memory or the table, and those of broader ones. */
export class Copies {
  private tableWaitLeft = TABLE_WAIT_MS;
  /** Held here as well, because memory may be too small for it. */
  private loaded: Entry | undefined;
  private loadedAtMark = 0;
  private vouchedSince = 0;
  /** The rules for the question's own entry, once its source has been asked. */
  private ownRules: FreshnessRules;
  /** Set once the source has failed. It is not asked again for this caller. */
  private lapsedAt: number | undefined;
  private probes: ReturnType<Derivation["probes"]> | undefined;
  private listedInTable: Listed[] = [];
  private listing: Promise<unknown> | undefined;
  private readonly tried = new Set<string>();

  constructor(
    private readonly question: Question,
    private readonly deps: CopiesDeps,
  ) {
    this.ownRules = question;
  }

  /** The source behind the question vouches for its data, or there is none to watch. */
  get watched(): boolean {
    return this.ownRules.lapsedAt === undefined;
  }

  /** Looks everywhere, nearest first. The other methods then choose among what this one found. */
  async findFresh(): Promise<Entry | undefined> {
    const { entries, clock } = this.deps;
    const { derivation, key } = this.question;
    if (derivation) {
      const near = entries.inMemory(key) ? undefined : await this.broader(derivation, isFresh);
      if (near) return near;
      this.listing = entries.listedInTable(this.probesOf(derivation)).then((listed) => {
        this.listedInTable = listed;
      });
    }
    await this.loadOwn();
    const since = this.own()?.requestedAt ?? clock.now();
    this.ownRules = await this.vouch(since);
    this.vouchedSince = since;
    return await this.find(isFresh);
  }

  /** The question's own entry alone, and without asking its source. */
  async findOwnFresh(): Promise<Entry | undefined> {
    await this.loadOwn();
    const entry = this.own();
    return entry && isFreshAndVouchedFor(entry, this.question, this.deps.clock.now()) ? entry : undefined;
  }

  async find(test: Test): Promise<Entry | undefined> {
    const { derivation } = this.question;
    const own = this.ownThat(test);
    if (own || !derivation) return own;
    return await this.broader(derivation, test);
  }

  /** With no waiting. */
  ownThat(test: Test): Entry | undefined {
    const entry = this.own();
    return entry && test(entry, this.ownRules, this.deps.clock.now()) ? entry : undefined;
  }

  whyMissed(): MissReason {
    if (!this.watched) return "unwatched";
    const entry = this.own();
    if (!entry) return this.deps.follower.trusted ? "absent" : "unsure";
    return isFresh(entry, { policy: this.question.policy, demand: {} }, this.deps.clock.now()) ? "demanded" : "expired";
  }

  /** The best entry under the question's own key that still stands. */
  private own(): Entry | undefined {
    const { entries, clock } = this.deps;
    const { key, watch } = this.question;
    const entry = entries.inMemory(key) ?? (entries.stands(key, this.loadedAtMark) ? this.loaded : undefined);
    if (!entry || !isAccepted(entry, this.question)) return undefined;
    // A slow read of the table may yet bring an entry that is older than what was vouched for.
    const isTooOld = entry.requestedAt < this.vouchedSince && watch?.holds(clock.now(), entry.requestedAt) === false;
    return isTooOld ? undefined : entry;
  }

  private async loadOwn(): Promise<void> {
    const { entries, follower } = this.deps;
    const { key } = this.question;
    if (!follower.trusted) await this.waitForTable(follower.regainTrust());
    this.loadedAtMark = entries.mark;
    this.loaded = entries.inMemory(key);
    if (!follower.trusted || this.ownThat(isFresh)) return;
    const read = entries.fromTable(key).then((entry) => {
      this.loaded = entry ?? this.loaded;
    });
    await this.waitForTable(read);
  }

  /** The test is applied before a broader entry's body is read, and again after. */
  private async broader(derivation: Derivation, test: Test): Promise<Derived | undefined> {
    const { entries, clock } = this.deps;
    const passes = async (source: Listed): Promise<boolean> =>
      test(source, await this.vouch(source.requestedAt), clock.now());
    if (this.listing) await this.waitForTable(this.listing);

    for (const listed of [...entries.listedInMemory(this.probesOf(derivation)), ...this.listedInTable]) {
      const { key } = listed;
      if (this.tried.size >= MOST_BROADER_TRIED) break;
      if (this.tried.has(key.id) || !derivation.fits(listed) || !(await passes(listed))) continue;
      const { mark } = entries;
      const source = await this.bodyOf(listed);
      const value = source && isAccepted(source, this.question) ? await derivation.derive(source) : undefined;
      if (source && value && (await passes(source)) && entries.stands(key, mark)) {
        return { ...source, ...value, derived: true };
      }
      this.tried.add(key.id);
    }
    return undefined;
  }

  private async bodyOf({ key, requestedAt }: Listed): Promise<Entry | undefined> {
    const held = this.deps.entries.inMemory(key);
    if (held && held.requestedAt >= requestedAt) return held;
    return await this.waitForTable(this.deps.entries.fromTable(key));
  }

  private probesOf(derivation: Derivation): ReturnType<Derivation["probes"]> {
    this.probes ??= derivation.probes();
    return this.probes;
  }

  /** The rules as they stand for a reply that was asked for at `since`. */
  private async vouch(since: number): Promise<FreshnessRules> {
    const { watch, policy, demand } = this.question;
    if (!watch || watch.holds(this.deps.clock.now(), since)) return this.question;
    this.lapsedAt ??= await watch.renew(since);
    return { policy, demand, lapsedAt: this.lapsedAt };
  }

  private async waitForTable<T>(read: Promise<T>): Promise<T | undefined> {
    const started = performance.now();
    const found = await within(this.tableWaitLeft, read);
    this.tableWaitLeft -= performance.now() - started;
    return found;
  }
}
