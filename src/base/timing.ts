import { setTimeout as delay } from "node:timers/promises";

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
