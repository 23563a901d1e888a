import { setTimeout as delay } from "node:timers/promises";
import { within } from "../../base/timing.js";
import type { Entry, Key } from "../../storage/database/entry.js";
import type { Locks } from "../../storage/database/locks.js";
import type { Follower } from "./follower.js";

const POLL_MS = 50;
/** A slow database must not cost a caller more than this. */
export const LOCK_WAIT_MS = 200;
/** Each is a lock, and all sessions share PostgreSQL's lock table. */
const MOST_TURNS = 256;

export interface Turn {
  /** How long to wait for other processes. */
  waitMs: number;
  /** Wait for one other process's call at most. */
  inTurnOnce?: boolean | undefined;
  stored(): Promise<Entry | undefined>;
}

/** Lets one process at a time make a key's live call. The others take the entry that it stores. */
export class Turns {
  private readonly writes = new Set<Promise<unknown>>();
  private count = 0;

  constructor(
    private readonly locks: Locks,
    private readonly follower: Follower,
  ) {}

  /** Waits until this process is the one to call, or gives the entry that another has stored. `end` must follow. */
  async take(key: Key, { waitMs, inTurnOnce, stored }: Turn): Promise<Entry | undefined> {
    if (++this.count > MOST_TURNS) return undefined;
    const deadline = performance.now() + waitMs;
    for (let hasWaited = false; ; hasWaited = true) {
      const lock = await this.tryLock(key);
      if (lock === "unknown") return undefined;
      const entry = await stored();
      // The last turn stored nothing, and the next may not. So those who waited call side by side, not one by one.
      if (!entry && lock === "ours" && hasWaited && inTurnOnce) void this.locks.unlock(key.id);
      if (entry || lock === "ours" || performance.now() > deadline) return entry;
      await delay(POLL_MS);
    }
  }

  end(key: Key): Promise<void> {
    return this.unlockWhenWritten(key).finally(() => this.count--);
  }

  async tryLock(key: Key): Promise<"ours" | "taken" | "unknown"> {
    if (!this.follower.reachable) return "unknown";
    const got = await within(LOCK_WAIT_MS, this.locks.tryLock(key.id)).catch(() => undefined);
    if (got === undefined) return "unknown";
    return got ? "ours" : "taken";
  }

  /** Unlocking what is not ours does nothing. */
  async unlockWhenWritten(key: Key): Promise<void> {
    await Promise.all(this.writes);
    await this.locks.unlock(key.id);
  }

  /** Such an entry skips the queue: other processes are waiting for it, whatever the manager does. */
  readonly onWrite = (write: Promise<unknown>): void => {
    this.writes.add(write);
    void write.finally(() => this.writes.delete(write));
  };

  async drain(): Promise<void> {
    await within(5000, Promise.all(this.writes));
  }
}
