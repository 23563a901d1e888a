import { randomUUID } from "node:crypto";
import { createPostgresBackend, DelayedError, type Job, Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import pg from "pg";
import { describeError, redactUrl, UserError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import type { EntryRecord, InvalidationRecord, UsageReport } from "../database/entry.js";
import { Consumer, closePromptly } from "./consumer.js";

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
  private readonly clients = new Set<Redis>();
  private readonly outage: Outage;
  private readonly queue: Queue<Batch>;

  private constructor(
    private readonly location: QueueLocation,
    log: Log,
  ) {
    this.outage = new Outage(log, "the queue");
    const { options, backend } = this.connection();
    this.queue = new Queue<Batch>(NAME, { ...options, streams: { events: { maxLen: 100 } } }, backend);
    this.queue.on("error", (error) => this.outage.failed(describeError(error)));
  }

  /** Throws UserError if the backend cannot be reached. */
  static async open(location: QueueLocation, log: Log): Promise<CacheQueue> {
    if (location.redis) await checkRedis(location.redis);
    const opened = new CacheQueue(location, log);
    try {
      await opened.queue.waitUntilReady();
      return opened;
    } catch (error) {
      await opened.close();
      throw new UserError(`cannot open the queue: ${describeError(error)}`);
    }
  }

  async add(batch: Batch, bytes = 0): Promise<void> {
    await this.queue.add("batch", batch, {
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

  async status(): Promise<QueueStatus> {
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
    let last: unknown;
    const createWorker = (): Worker => {
      if (last instanceof Redis && this.clients.delete(last)) last.disconnect();
      const { options, backend } = this.connection();
      last = options.connection;
      return new Worker<Batch>(NAME, process, { ...options, ...timing }, backend);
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

  /** The two backends take different options, and BullMQ's types tie a queue to one of them. */
  private connection(): { options: { connection: Redis; prefix?: string }; backend: undefined } {
    const { database, redis, cacheId } = this.location;
    if (redis) {
      const connection = new Redis(redis, { maxRetriesPerRequest: null, retryStrategy: () => 250 });
      connection.on("error", (error) => this.outage.failed(describeError(error)));
      this.clients.add(connection);
      return { options: { connection, prefix: `soapcache:${cacheId}` }, backend: undefined };
    }
    const connection = {
      connectionString: withLibpqSsl(database),
      schema: "soapcache_queue",
      migrate: true,
      Client: QuietClient,
      max: 2,
      connectionTimeoutMillis: 5000,
      query_timeout: 30_000,
    };
    return { options: { connection: connection as never }, backend: quietBackend as never };
  }
}

/** A job's id tells these, so that the queue can be judged without reading its jobs. Version 0.1.0 gave numbers. */
function factsIn(id: string): { bytes: number; addedAt: number } {
  const [, bytes = 0, addedAt = 0] = id.split("_").map(Number);
  return { bytes, addedAt };
}

/**
 * BullMQ has no error listener on a connection that it has checked out or is closing, so one that breaks then would
 * end the process. Its query fails all the same.
 */
class QuietClient extends pg.Client {
  override emit(event: string | symbol, ...details: unknown[]): boolean {
    return this.listenerCount(event) > 0 && super.emit(event, ...details);
  }
}

/** The LISTEN connection is made from the backend's own copy of the module, not from the pool's options. */
function quietBackend(...settings: Parameters<typeof createPostgresBackend>): unknown {
  const backend = createPostgresBackend(...settings);
  Object.assign((backend as unknown as { connection: object }).connection, {
    pgModule: { ...pg, Client: QuietClient },
  });
  return backend;
}

/** BullMQ's driver reads sslmode=require as verify-full unless told to follow libpq, as the cache's own driver does. */
function withLibpqSsl(url: string): string {
  return /[?&]sslmode=/.test(url) ? `${url}&uselibpqcompat=true` : url;
}

async function checkRedis(url: string): Promise<void> {
  const client = new Redis(url, { lazyConnect: true, retryStrategy: () => null, commandTimeout: 5000 });
  let cause: unknown;
  client.on("error", (error) => {
    cause ??= error;
  });
  try {
    await client.connect();
    await client.ping();
  } catch (error) {
    throw new UserError(`cannot use Redis at ${redactUrl(url)}: ${describeError(cause ?? error)}`);
  } finally {
    client.disconnect();
  }
}
