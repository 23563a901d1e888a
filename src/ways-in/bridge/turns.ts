import { setImmediate as nextTurn } from "node:timers/promises";

/** How long calls from SQL may keep the event loop before other callers are served. */
const TURN_MS = 10;

/** A hit or a refusal waits for no I/O, so a statement's calls would otherwise all run in one turn of the event loop. */
export class Turns {
  private startedAt: number | undefined;

  /** Runs the work now, or in a later turn if this one is used up. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    while (this.isUsedUp()) await nextTurn();
    return await work();
  }

  private isUsedUp(): boolean {
    if (this.startedAt !== undefined) return performance.now() - this.startedAt > TURN_MS;
    this.startedAt = performance.now();
    setImmediate(() => {
      this.startedAt = undefined;
    });
    return false;
  }
}
