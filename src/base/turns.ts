let waiting: (() => void)[] = [];

/**
 * Runs `work` once the event loop has read from every socket that is ready. Under load, answering requests in a row
 * like this costs fewer wake-ups and cache misses than answering each as it is read.
 */
export function afterReads(work: () => void): void {
  if (waiting.push(work) === 1) setImmediate(runAll);
}

function runAll(): void {
  const due = waiting;
  waiting = [];
  for (const work of due) work();
}

/** Resolves once the async functions that are under way have run as far as they can without waiting for I/O. */
export function endOfTurn(): Promise<void> {
  return new Promise((resolve) => process.nextTick(resolve));
}
