import { randomUUID } from "node:crypto";
import { DelayedError, type Job, Queue, Worker } from "bullmq";
import { describeError, UserError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type EntryRecord, forJson, type InvalidationRecord, type UsageReport } from "../database/entry.js";
import { type Backend, onPostgres, onRedis } from "./backends.js";
import { Consumer, closePromptly } from "./consumer.js";
import { type RedisClient, RedisSite } from "./redis/site.js";
import { adoptStrays } from "./redis/strays.js";

/** One job. Jobs wait in the queue across upgrades, so fields are only ever added. */
export interface Batch {
  invalidations?: InvalidationRecord[];
  entries?: EntryRecord[];
  usage?: UsageReport[];
}

export interface QueueLocation {
  database: string;
  redis?: string | undefined;
  cacheId: string;
}

export interface QueueStatus {
  backend: "postgres" | "redis";
  /** Jobs that no manager has finished yet. */
  depth: number;
  /** How long the oldest of them has waited. */
  lagMs: number;
  /** Why a manager could not store that job, if one has tried. */
  storeFailure?: string | undefined;
}

/** What the unfinished jobs add up to. */
export interface QueueLoad {
  jobs: number;
  bytes: number;
}

const NAME = "cache";
const UNFINISHED = ["waiting", "active", "delayed"] as const;
/** A job whose manager died is handed to another within about twice this. */
const LOCK_MS = 4000;
const LATER_MS = 250;

/** BullMQ between gateways and Cache Managers, on PostgreSQL or on Redis. A job is delivered at least once. */
export class CacheQueue {
  private readonly clients = new Set<RedisClient>();
  /** The one that jobs are added through. */
  private readonly client: RedisClient | undefined;
  private readonly outage: Outage;
  private readonly queue: Queue<Batch>;

  private constructor(
    private readonly location: QueueLocation,
    private readonly redis: RedisSite | undefined,
    log: Log,
  ) {
    this.outage = new Outage(log, "the queue");
    const { options, factory, client } = this.backend();
    this.client = client;
    this.queue = new Queue<Batch>(NAME, { ...options, streams: { events: { maxLen: 100 } } }, factory);
    this.queue.on("error", (error) => this.outage.failed(describeError(error)));
  }

  /** Throws UserError if the backend cannot be reached. */
  static async open(location: QueueLocation, log: Log): Promise<CacheQueue> {
    const redis = location.redis ? await RedisSite.open(location.redis, location.cacheId) : undefined;
    for (const warning of redis?.warnings ?? []) log.warn(`redis: ${warning}`);
    const opened = new CacheQueue(location, redis, log);
    try {
      await opened.queue.waitUntilReady();
      await opened.adoptStrays();
      return opened;
    } catch (error) {
      await opened.close();
      throw new UserError(`cannot open the queue: ${describeError(error)}`);
    }
  }

  async add(batch: Batch, bytes = 0): Promise<void> {
    const job = batch.entries ? { ...batch, entries: batch.entries.map(forJson) } : batch;
    await this.queue.add("batch", job, {
      jobId: [randomUUID(), Math.ceil(bytes), Date.now()].join("_"),
      removeOnComplete: true,
      // A job fails only while the database does, and is never given up.
      attempts: 2 ** 31 - 1,
      backoff: { type: "fixed", delay: 1000 },
    });
    this.outage.recovered();
  }

  async depth(): Promise<number> {
    return await this.queue.getJobCountByTypes(...UNFINISHED);
  }

  async load(): Promise<QueueLoad> {
    const ids = await this.queue.getRanges([...UNFINISHED], 0, -1);
    return { jobs: ids.length, bytes: ids.reduce((sum, id) => sum + factsIn(id).bytes, 0) };
  }

  /** When the oldest unfinished job was added. Infinity if there is none. */
  async waitingSince(): Promise<number> {
    const ids = await this.queue.getRanges([...UNFINISHED], 0, 0, true);
    return Math.min(...ids.map((id) => factsIn(id).addedAt));
  }

  /** Rejects if the queue would take no job. On PostgreSQL, a connection that cannot write is never opened. */
  async status(): Promise<QueueStatus> {
    if (this.client) await this.redis?.tryWrite(this.client, this.location.cacheId);
    const depth = await this.depth();
    const oldest = depth > 0 ? await this.oldest() : [];
    const now = Date.now();
    const lagMs = now - Math.min(now, ...oldest.map((job) => job.timestamp));
    const storeFailure = oldest.find((job) => job.failedReason)?.failedReason;
    return { backend: this.location.redis ? "redis" : "postgres", depth, lagMs, storeFailure };
  }

  /** A job for which `handle` throws or says "later" is delivered again. */
  consume(handle: (batch: Batch) => Promise<"done" | "later">): Consumer {
    const process = async (job: Job<Batch>, token?: string): Promise<void> => {
      if ((await handle(job.data)) === "done") return;
      await job.moveToDelayed(Date.now() + LATER_MS, token);
      throw new DelayedError();
    };
    const timing = { lockDuration: LOCK_MS, stalledInterval: LOCK_MS / 2, maxStalledCount: 1000, runRetryDelay: 500 };
    // Closing a worker may disconnect its client for good, so each has its own.
    let last: RedisClient | undefined;
    const createWorker = (): Worker => {
      if (last && this.clients.delete(last)) last.disconnect();
      const { options, factory, client } = this.backend();
      last = client;
      return new Worker<Batch>(NAME, process, { ...options, ...timing }, factory);
    };
    return new Consumer(createWorker, (error) => this.outage.failed(describeError(error)));
  }

  async close(): Promise<void> {
    await closePromptly(this.queue);
    for (const client of this.clients) client.disconnect();
  }

  /** The first job in each state. */
  private async oldest(): Promise<Job<Batch>[]> {
    return (await this.queue.getJobs([...UNFINISHED], 0, 0, true)).filter((job) => job !== undefined);
  }

  private backend(): Backend {
    const { database, cacheId } = this.location;
    const backend = this.redis ? onRedis(this.redis, cacheId) : onPostgres(database);
    if (backend.client) {
      backend.client.on("error", (error: unknown) => this.outage.failed(describeError(error)));
      this.clients.add(backend.client);
    }
    return backend;
  }

  private async adoptStrays(): Promise<void> {
    if (!this.client || this.redis?.topology.kind !== "cluster") return;
    const add = (data: string): Promise<void> => this.add(JSON.parse(data) as Batch, data.length);
    await adoptStrays(this.client, `soapcache:${this.location.cacheId}:${NAME}`, add);
  }
}

/** A job's id tells these, so that the queue can be judged without reading its jobs. Version 0.1.0 gave numbers. */
function factsIn(id: string): { bytes: number; addedAt: number } {
  const [, bytes = 0, addedAt = 0] = id.split("_").map(Number);
  return { bytes, addedAt };
}
