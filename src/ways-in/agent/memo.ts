import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { Cache } from "../../cache/lookup/cache.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { Question } from "../../cache/lookup/question.js";
import { LOCK_WAIT_MS } from "../../cache/lookup/turns.js";
import type { Entry } from "../../storage/database/entry.js";
import { pack, unpack } from "./results.js";

export interface MemoDeps {
  cache: Cache;
  log: Log;
}

type Settled<T> = { value: T } | { error: unknown };

/** Runs functions through the lookup, and lets one process at a time compute a missing result. */
export class Memo {
  private readonly warned = new Set<string>();

  constructor(private readonly deps: MemoDeps) {}

  async remember<T>(question: Question, compute: () => T | Promise<T>, waitMs: number): Promise<T> {
    const { lookup, usage } = this.deps.cache;
    const count = (outcome: string): void => {
      usage.tally({ service: question.key.service, operation: "", outcome, detail: "" }).calls++;
    };
    const outcome = await lookup.lookUp<Settled<T>>({ ...question, turnMs: waitMs }, () =>
      this.compute(question, compute),
    );
    if (outcome.kind === "not-cached" || outcome.kind === "provider-down") {
      throw new Error("unreachable: the agent never asks for the cache alone, or to fail fast");
    }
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
    const { lookup, turns } = this.deps.cache;
    const landed = lookup.callAlone(
      () =>
        new Promise<Live<unknown>>((resolve) => {
          finish = resolve;
        }),
    );
    return async (result) => {
      if ((await turns.tryLock(question.key)) === "taken") return false;
      finish(this.storable(question, result));
      const { entry } = await landed;
      await within(LOCK_WAIT_MS, turns.unlockWhenWritten(question.key));
      return entry !== undefined;
    };
  }

  private async compute<T>(question: Question, compute: () => T | Promise<T>): Promise<Live<Settled<T>>> {
    try {
      return this.storable(question, await compute());
    } catch (error) {
      return { kind: "provider-failed", result: { error }, cause: "error" };
    }
  }

  private storable<T>({ key, policy }: Question, value: T): Live<Settled<T>> {
    const packed = pack(value);
    if (!packed) {
      if (!this.warned.has(key.operation))
        this.deps.log.warn({ name: key.operation }, "a result is not plain data, so it is not cached");
      this.warned.add(key.operation);
      return { kind: "unstorable", result: { value } };
    }
    const { onWrite } = this.deps.cache.turns;
    return { kind: "storable", result: { value }, key, policy, ttl: policy.ttl as number, onWrite, ...packed };
  }
}
