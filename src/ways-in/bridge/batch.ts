import { z } from "zod";
import { within } from "../../base/timing.js";
import type { SqlCall } from "./sql-calls.js";
import type { SqlResult } from "./sql-result.js";

export const MOST_PARALLELISM = 256;

/** The one kind of message: sql/bridge.sql sends it as base64 JSON. Functions stay installed, so fields are only added. */
export const requestSchema = z.object({
  service: z.string(),
  operation: z.string().nullish(),
  action: z.string().nullish(),
  inputs: z.array(z.string().nullable()),
  parallelism: z.number().int().min(1).max(MOST_PARALLELISM),
  headers: z.string().nullish(),
  maxAge: z.number().int().min(0).nullish(),
  validate: z.boolean().optional(),
});

export type Finished = SqlResult & { ordinal: number };

/**
 * PostgreSQL 15 and 16 cannot interrupt dblink while it waits. So no answer takes longer than this, and the function
 * asks for more; between two answers a cancel or a statement_timeout can strike.
 */
const ANSWER_MS = 100;
const ANSWER_BYTES = 8 * 2 ** 20;

/** The calls of one statement. New ones start only while the statement is asking, so a cancelled one starts no more. */
export class Batch {
  private started = 0;
  private running = 0;
  private finished: Finished[] = [];
  private finishedBytes = 0;
  private askedAt = 0;
  private wake: (() => void) | undefined;

  constructor(
    private readonly request: z.output<typeof requestSchema>,
    private readonly call: (call: SqlCall) => Promise<SqlResult>,
  ) {}

  /** The calls that have finished since the last time, and whether there are more. */
  async collect(): Promise<{ finished: Finished[]; more: boolean }> {
    const woken = new Promise<void>((resolve) => {
      this.wake = resolve;
    });
    this.askedAt = performance.now();
    this.advance();
    await within(ANSWER_MS, woken);
    const { finished } = this;
    this.wake = undefined;
    this.finished = [];
    this.finishedBytes = 0;
    return { finished, more: !this.isDone() };
  }

  /** The client has spoken or left while an answer was due, so its statement is over. */
  interrupt(): void {
    this.wake?.();
    this.wake = undefined;
  }

  /** The statement is still asking for results. */
  isWanted(): boolean {
    return performance.now() - this.askedAt < 10 * ANSWER_MS;
  }

  private isDone(): boolean {
    return this.started === this.request.inputs.length && this.running === 0;
  }

  private advance(): void {
    const { inputs, parallelism, ...target } = this.request;
    while (
      this.wake &&
      this.running < parallelism &&
      this.started < inputs.length &&
      this.finishedBytes < ANSWER_BYTES
    ) {
      const ordinal = ++this.started;
      const input = inputs[ordinal - 1];
      if (typeof input !== "string") continue;
      this.running++;
      void this.call({ ...target, input }).then((result) => {
        this.running--;
        this.finished.push({ ...result, ordinal });
        this.finishedBytes += result.payload?.length ?? 0;
        this.advance();
      });
    }
    if (this.isDone() || this.finishedBytes >= ANSWER_BYTES) this.wake?.();
  }
}
