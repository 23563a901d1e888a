import cluster, { type Worker } from "node:cluster";
import { describeError, UserError } from "../base/errors.js";
import { packagePath } from "../base/files.js";
import type { Log } from "../base/log.js";
import { within } from "../base/timing.js";
import type { Snapshot } from "../calls/snapshot.js";
import type { Config } from "../config/schema.js";
import { TRUST_MS } from "../lookup/follower.js";
import type { News } from "../lookup/invalidations.js";
import { Channel } from "./channel.js";
import type { PrimaryMethods, WorkerMethods } from "./protocol.js";

export interface PoolParts {
  config(): Config;
  /** Each worker's part of `cache.memory`. */
  memoryBytes: number;
  /** Applies a worker's invalidations to the primary's own memory. */
  hear(news: News): Promise<void>;
  log: Log;
}

interface Member {
  worker: Worker;
  channel: Channel<WorkerMethods, PrimaryMethods>;
  /** It has been told to start, so it may hold entries. */
  started: boolean;
}

const RESTART_MS = 1000;
const STOP_MARGIN_MS = 15_000;

/** The processes that answer on the gateway's port under `workers: N`. One that dies is replaced. */
export class WorkerPool {
  private readonly members = new Set<Member>();
  private running = false;

  constructor(private readonly parts: PoolParts) {}

  /** Gives the gateway's URL. Throws UserError. */
  async start(): Promise<string> {
    const urls = await Promise.all(Array.from({ length: this.parts.config().workers }, () => this.fork()));

    this.running = true;
    return urls[0] as string;
  }

  /** A worker that does not answer in this time has stalled, and reads the log before it trusts its memory again. */
  async tell(news: News, sender?: Member): Promise<void> {
    const others = this.started().filter((member) => member !== sender);
    await within(
      TRUST_MS,
      Promise.allSettled([sender && this.parts.hear(news), ...others.map(({ channel }) => channel.call("hear", news))]),
    );
  }

  async reload(config: Config): Promise<void> {
    await Promise.all(this.started().map(({ channel }) => channel.call("reload", config)));
  }

  async snapshots(): Promise<Snapshot[]> {
    const answers = this.started().map(({ channel }) =>
      within(2000, channel.call("snapshot", undefined)).catch(() => undefined),
    );
    return (await Promise.all(answers)).flatMap((snapshot) => snapshot ?? []);
  }

  async stop(longestCallMs: number): Promise<void> {
    this.running = false;
    await within(
      longestCallMs + STOP_MARGIN_MS,
      Promise.allSettled(this.started().map(({ channel }) => channel.call("stop", undefined))),
    );
    for (const { worker } of this.members) worker.process.kill("SIGKILL");
  }

  private started(): Member[] {
    return [...this.members].filter(({ started }) => started);
  }

  private fork(): Promise<string> {
    const { config, memoryBytes, log } = this.parts;
    cluster.setupPrimary({
      exec: packagePath("dist/assembly/worker.js"),
      args: [],
      execArgv: [],
      serialization: "advanced",
    });
    const worker = cluster.fork();
    return new Promise((resolve, reject) => {
      const channel = new Channel<WorkerMethods, PrimaryMethods>(worker, {
        loaded: () => {
          member.started = true;
          channel.call("start", { config: config(), memoryBytes }).then(resolve, (error: Error) => {
            reject(new UserError(error.message));
            worker.process.kill("SIGKILL");
          });
        },
        tell: (news) => this.tell(news, member),
        log: (line) => {
          const { level, time: _time, msg, ...details } = JSON.parse(line);
          log[level as "info"]({ worker: worker.process.pid, ...details }, msg);
        },
      });
      const member: Member = { worker, channel, started: false };
      this.members.add(member);
      worker.on("error", reject).on("exit", (code, signal) => {
        this.members.delete(member);
        reject(new Error("a worker ended as it started"));
        if (this.running)
          log.warn({ worker: worker.process.pid, cause: signal ?? code }, "a worker has ended; starting another");
        setTimeout(() => this.replace(), RESTART_MS).unref();
      });
    });
  }

  private replace(): void {
    if (!this.running) return;
    this.fork().catch((error: unknown) =>
      this.parts.log.warn({ cause: describeError(error) }, "a worker did not start"),
    );
  }
}
