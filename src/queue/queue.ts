import { createPostgresBackend, DelayedError, Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { describeError, redactUrl, UserError } from "../base/errors.js";
import { type Log, Outage } from "../base/log.js";
import { within } from "../base/timing.js";
import type { EntryRecord, InvalidationRecord, UsageReport } from "../store/entry.js";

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
}

export interface Consumer {
  pause(): Promise<void>;
  resume(): void;
  close(): Promise<void>;
}

const NAME = "cache";
/** A job whose manager died is handed to another within about twice this. */
const LOCK_MS = 4000;
const LATER_MS = 250;
const CLOSE_LIMIT_MS = 2000;

/** BullMQ between gateways and Cache Managers, on PostgreSQL or on Redis. A job is delivered at least once. */
export class CacheQueue {
  private readonly clients: Redis[] = [];
  private readonly outage: Outage;
  private readonly queue: Queue<Batch>;

  private constructor(
    private readonly location: QueueLocation,
    log: Log,
  ) {
    this.outage = new Outage(log, "the queue");
    const { options, backend } = this.connection();
    this.queue = new Queue<Batch>(NAME, options, backend);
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

  async add(batch: Batch): Promise<void> {
    await this.queue.add("batch", batch, {
      removeOnComplete: true,
      removeOnFail: true,
      // A job fails only while the database does. It is tried for a day.
      attempts: 86_400,
      backoff: { type: "fixed", delay: 1000 },
    });
    this.outage.recovered();
  }

  async depth(): Promise<number> {
    return await this.queue.getJobCountByTypes("waiting", "active", "delayed");
  }

  async status(): Promise<QueueStatus> {
    const depth = await this.depth();
    const oldest = depth > 0 ? await this.queue.getJobs(["waiting", "active", "delayed"], 0, 0, true) : [];
    const now = Date.now();
    const lagMs = now - Math.min(now, ...oldest.map((job) => job?.timestamp ?? now));
    return { backend: this.location.redis ? "redis" : "postgres", depth, lagMs };
  }

  /** A job for which `handle` throws or says "later" is delivered again. */
  consume(handle: (batch: Batch) => Promise<"done" | "later">): Consumer {
    const { options, backend } = this.connection();
    const worker = new Worker<Batch>(
      NAME,
      async (job, token) => {
        if ((await handle(job.data)) === "done") return;
        await job.moveToDelayed(Date.now() + LATER_MS, token);
        throw new DelayedError();
      },
      { ...options, lockDuration: LOCK_MS, stalledInterval: LOCK_MS / 2, maxStalledCount: 1000, runRetryDelay: 500 },
      backend,
    );
    worker.on("error", (error) => this.outage.failed(describeError(error)));
    return {
      pause: () => worker.pause(),
      resume: () => void worker.resume(),
      close: () => closePromptly(worker),
    };
  }

  async close(): Promise<void> {
    await closePromptly(this.queue);
    for (const client of this.clients) client.disconnect();
  }

  /** The two backends take different options, and BullMQ's types tie a queue to one of them. */
  private connection(): { options: { connection: Redis; prefix?: string }; backend: undefined } {
    const { database, redis, cacheId } = this.location;
    if (redis) {
      const connection = new Redis(redis, { maxRetriesPerRequest: null, retryStrategy: () => 250 });
      connection.on("error", (error) => this.outage.failed(describeError(error)));
      this.clients.push(connection);
      return { options: { connection, prefix: `soapcache:${cacheId}` }, backend: undefined };
    }
    const connection = {
      connectionString: withLibpqSsl(database),
      schema: "soapcache_queue",
      migrate: true,
      max: 2,
      connectionTimeoutMillis: 5000,
      query_timeout: 30_000,
    };
    return { options: { connection: connection as never }, backend: createPostgresBackend as never };
  }
}

/** BullMQ's driver reads sslmode=require as verify-full unless told to follow libpq, as the cache's own driver does. */
function withLibpqSsl(url: string): string {
  return /[?&]sslmode=/.test(url) ? `${url}&uselibpqcompat=true` : url;
}

/** BullMQ waits without end for a backend that is gone. */
async function closePromptly(part: { close(): Promise<void>; disconnect(): Promise<void> }): Promise<void> {
  const closed = part.close().then(
    () => true,
    () => true,
  );
  if (!(await within(CLOSE_LIMIT_MS, closed))) part.disconnect().catch(() => undefined);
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
