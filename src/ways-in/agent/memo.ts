import { setTimeout as delay } from "node:timers/promises";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { Cache } from "../../cache/lookup/cache.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { Question } from "../../cache/lookup/question.js";
import type { Entry } from "../../storage/database/entry.js";
import type { Locks } from "../../storage/database/locks.js";
import { pack, unpack } from "./results.js";

export interface MemoDeps {
  cache: Cache;
  locks: Locks;
  log: Log;
}

type Settled<T> = { value: T } | { error: unknown };

const LOCK_POLL_MS = 50;
/** A slow database must not cost a caller more than this. */
const LOCK_WAIT_MS = 200;

/** Runs functions through the lookup, and lets one process at a time compute a missing result. */
export class Memo {
  private readonly writes = new Set<Promise<unknown>>();
  private readonly warned = new Set<string>();

  constructor(private readonly deps: MemoDeps) {}

  async remember<T>(question: Question, compute: () => T | Promise<T>, waitMs: number): Promise<T> {
    const { lookup, usage } = this.deps.cache;
    const count = (outcome: string): void => {
      usage.tally({ service: question.key.service, operation: "", outcome, detail: "" }).calls++;
    };
    const outcome = await lookup.lookUp<Settled<T>>(question, () => this.computeOnce(question, compute, waitMs));
    if (outcome.kind === "not-cached") throw new Error("unreachable: the agent never asks for the cache alone");
    count(outcome.kind === "live" && outcome.merged ? "merged" : outcome.kind);
    if (outcome.kind !== "live") return unpack(outcome.entry);
    const { result, value } = outcome.live;
    if ("error" in result) throw result.error;
    return outcome.merged && value ? unpack(value) : result.value;
  }

  /** The first head alone. */
  async fresh(question: Question): Promise<Entry | undefined> {
    const outcome = await this.deps.cache.lookup.lookUp({ ...question, demand: { onlyIfCached: true } }, () => {
      throw new Error("unreachable: only-if-cached makes no live call");
    });
    return outcome.kind === "fresh" ? outcome.entry : undefined;
  }

  /** Notes the versions in force now. The function returned stores a result unless they have changed since. */
  beginWrite(question: Question): (result: unknown) => Promise<boolean> {
    let finish: (live: Live<unknown>) => void;
    const landed = this.deps.cache.lookup.callAlone(
      () =>
        new Promise<Live<unknown>>((resolve) => {
          finish = resolve;
        }),
    );
    return async (result) => {
      if ((await this.tryLock(question)) === "taken") return false;
      finish(this.storable(question, result));
      const { entry } = await landed;
      await within(LOCK_WAIT_MS, this.unlockWhenWritten(question));
      return entry !== undefined;
    };
  }

  async drain(): Promise<void> {
    await within(5000, Promise.all(this.writes));
  }

  private async computeOnce<T>(
    question: Question,
    compute: () => T | Promise<T>,
    waitMs: number,
  ): Promise<Live<Settled<T>>> {
    try {
      const found = await this.takeTurn(question, waitMs);
      if (found) return { kind: "unstorable", result: { value: unpack(found) }, value: found };
      return this.storable(question, await compute());
    } catch (error) {
      return { kind: "provider-failed", result: { error }, cause: "error" };
    } finally {
      // By then the lookup has begun to write the result.
      setImmediate(() => void this.unlockWhenWritten(question));
    }
  }

  /** Waits until this process is the one to compute, or gives the entry that another one has stored. */
  private async takeTurn(question: Question, waitMs: number): Promise<Entry | undefined> {
    const deadline = performance.now() + waitMs;
    for (;;) {
      const lock = await this.tryLock(question);
      if (lock === "unknown") break;
      const entry = await this.deps.cache.lookup.freshInTable(question);
      if (entry) return entry;
      if (lock === "ours" || performance.now() > deadline) break;
      await delay(LOCK_POLL_MS);
    }
    return undefined;
  }

  private async tryLock({ key }: Question): Promise<"ours" | "taken" | "unknown"> {
    const { cache, locks } = this.deps;
    const got = cache.follower.reachable
      ? await within(LOCK_WAIT_MS, locks.tryLock(key.id)).catch(() => undefined)
      : undefined;
    return got === undefined ? "unknown" : got ? "ours" : "taken";
  }

  /** Unlocking what is not ours does nothing. */
  private async unlockWhenWritten({ key }: Question): Promise<void> {
    await Promise.all(this.writes);
    await this.deps.locks.unlock(key.id);
  }

  private storable<T>({ key, policy }: Question, value: T): Live<Settled<T>> {
    const packed = pack(value);
    if (!packed) {
      if (!this.warned.has(key.operation))
        this.deps.log.warn({ name: key.operation }, "a result is not plain data, so it is not cached");
      this.warned.add(key.operation);
      return { kind: "unstorable", result: { value } };
    }
    // Not through the queue: other processes are waiting for it, whatever the manager does.
    const onWrite = (write: Promise<unknown>): void => {
      this.writes.add(write);
      void write.finally(() => this.writes.delete(write));
    };
    return { kind: "storable", result: { value }, key, policy, ttl: policy.ttl as number, onWrite, ...packed };
  }
}
