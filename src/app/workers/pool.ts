import cluster, { type Worker } from "node:cluster";
import { describeError, UserError } from "../../base/errors.js";
import { packagePath } from "../../base/files.js";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import { TRUST_MS } from "../../cache/lookup/follower.js";
import type { News } from "../../cache/lookup/invalidations.js";
import type { AccessLog } from "../../calls/counting/access-log.js";
import type { Snapshot } from "../../calls/counting/snapshot.js";
import type { Config } from "../../config/schema.js";
import { Channel } from "./channel.js";
import type { PrimaryMethods, WorkerMethods } from "./protocol.js";

export interface PoolDeps {
  config(): Config;
  /** Each worker's part of `cache.memory`. */
  memoryBytes: number;
  /** Applies a worker's invalidations to the primary's own memory. */
  hear(news: News): Promise<void>;
  /** Only the primary writes, so that lines stay whole. */
  accessLog: AccessLog;
  log: Log;
}

interface Member {
  worker: Worker;
  channel: Channel<WorkerMethods, PrimaryMethods>;
  /** It has been told to start, so it may hold entries. */
  started: boolean;
  last?: Snapshot | undefined;
}

const RESTART_MS = 1000;
const RELOAD_LIMIT_MS = 15_000;
const MOST_ENDED = 100;
const STOP_MARGIN_MS = 15_000;

/** The processes that answer on the gateway's port under `workers: N`. One that dies is replaced. */
export class WorkerPool {
  private readonly members = new Set<Member>();
  private ended: Snapshot[] = [];
  private running = false;

  constructor(private readonly deps: PoolDeps) {}

  /** Gives the gateway's URL. Throws UserError. */
  async start(): Promise<string> {
    const urls = await Promise.all(Array.from({ length: this.deps.config().workers }, () => this.fork()));

    this.running = true;
    return urls[0] as string;
  }

  /** A worker that does not answer in this time has stalled, and reads the log before it trusts its memory again. */
  async tell(news: News, sender?: Member): Promise<void> {
    const others = this.started().filter((member) => member !== sender);
    await within(
      TRUST_MS,
      Promise.allSettled([sender && this.deps.hear(news), ...others.map(({ channel }) => channel.call("hear", news))]),
    );
  }

  /** A worker that cannot follow is ended, and the next starts with the new config. */
  async reload(config: Config): Promise<void> {
    const follow = async ({ channel, worker }: Member): Promise<void> => {
      const done = await within(
        RELOAD_LIMIT_MS,
        channel.call("reload", config).then(() => true),
      ).catch(() => false);
      if (!done) worker.process.kill("SIGKILL");
    };
    await Promise.all(this.started().map(follow));
  }

  /** A silent or ended worker's last counts stay in, or the sums would fall and look like a restart. */
  async snapshots(): Promise<Snapshot[]> {
    const ask = async (member: Member): Promise<void> => {
      const snapshot = await within(2000, member.channel.call("snapshot", undefined)).catch(() => undefined);
      member.last = snapshot ?? (member.last && { ...member.last, outdated: true });
    };
    await Promise.all(this.started().map(ask));
    return [...this.started().flatMap(({ last }) => last ?? []), ...this.ended];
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
    const { config, memoryBytes, accessLog, log } = this.deps;
    cluster.setupPrimary({
      exec: packagePath("dist/app/workers/worker.js"),
      args: [],
      execArgv: [],
      serialization: "advanced",
      // Handing a pipe down to a child makes it blocking for the parent too, and a slow reader would then stall it.
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    const worker = cluster.fork();
    worker.process.stderr?.on("data", (chunk: Buffer) => process.stderr.write(chunk));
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
        access: (lines) => accessLog.add(lines),
        log: (line) => {
          const { level, time: _time, msg, ...details } = JSON.parse(line);
          log[level as "info"]({ worker: worker.process.pid, ...details }, msg);
        },
      });
      const member: Member = { worker, channel, started: false };
      this.members.add(member);
      worker.on("error", reject).on("exit", (code, signal) => {
        this.members.delete(member);
        if (member.last) this.ended = [...this.ended.slice(-MOST_ENDED), { ...member.last, outdated: true }];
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
      this.deps.log.warn({ cause: describeError(error) }, "a worker did not start"),
    );
  }
}
