import type { Worker } from "bullmq";
import { within } from "../../base/timing.js";

const REPLACE_MS = 500;
const CLOSE_LIMIT_MS = 2000;

/**
 * Keeps one BullMQ worker running, and replaces it after any error. Left to itself, a worker on PostgreSQL remembers
 * a failed first connection for good, and retries most errors with no delay, which starves the event loop.
 */
export class Consumer {
  private worker: Worker | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly createWorker: () => Worker,
    private readonly onError: (error: unknown) => void,
  ) {
    this.start();
  }

  /** Lets the job in hand finish. */
  async close(): Promise<void> {
    const { worker } = this;
    this.worker = undefined;
    clearTimeout(this.timer);
    if (worker) await closePromptly(worker);
  }

  private start(): void {
    const worker = this.createWorker();
    this.worker = worker;
    const replace = (error: unknown): void => {
      if (this.worker !== worker) return;
      this.onError(error);
      this.worker = undefined;
      void closePromptly(worker);
      this.timer = setTimeout(() => this.start(), REPLACE_MS);
    };
    worker.on("error", replace).waitUntilReady().catch(replace);
  }
}

/** BullMQ waits without end for a backend that is gone. */
export async function closePromptly(part: { close(): Promise<void>; disconnect(): Promise<void> }): Promise<void> {
  const closed = part.close().then(
    () => true,
    () => true,
  );
  if (!(await within(CLOSE_LIMIT_MS, closed))) part.disconnect().catch(() => undefined);
}
