import { setTimeout as delay, setImmediate as nextTurn } from "node:timers/promises";

/** The promise's result, or undefined if it takes longer than `ms`. The work itself goes on. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    // Timers run before I/O: after a busy spell, let an answer that has already arrived win.
    const timer = setTimeout(() => setImmediate(resolve, undefined), Math.max(0, ms));
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Waits for `ms`, or less if the signal fires. */
export async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await delay(ms, undefined, { signal }).catch(() => undefined);
}

/** One pass over a message of this length, or over its tree, takes a few milliseconds. */
const LONG_PASS = 128 * 1024;

/** Stands between two passes over a message, so that a large one lets other calls in. */
export function giveWay({ length }: { length: number }): Promise<void> | undefined {
  // From an I/O callback, the first turn comes before any other socket is polled.
  return length > LONG_PASS ? nextTurn().then(() => nextTurn()) : undefined;
}

export interface Repeating {
  /** Resolves once a run in progress has ended. */
  stop(): Promise<void>;
}

/** Runs `work` again and again, never two at once, with a pause before each run. `work` handles its own errors. */
export function repeat(interval: () => number, work: (signal: AbortSignal) => Promise<void>): Repeating {
  const controller = new AbortController();
  const { signal } = controller;
  const loop = (async (): Promise<void> => {
    for (;;) {
      await pause(interval(), signal);
      if (signal.aborted) return;
      await work(signal);
    }
  })();
  return {
    stop: () => {
      controller.abort();
      return loop;
    },
  };
}
