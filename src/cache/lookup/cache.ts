import { EventEmitter } from "node:events";
import type { Clock } from "../../base/clock.js";
import type { Log } from "../../base/log.js";
import type { Sql } from "../../storage/database/database.js";
import { EntryTable } from "../../storage/database/entries.js";
import type { Key } from "../../storage/database/entry.js";
import { type Changes, Feed } from "../../storage/database/feed.js";
import type { Locks } from "../../storage/database/locks.js";
import { InvalidationLog } from "../../storage/database/log.js";
import { Outbox, type OutboxOptions } from "../../storage/queue/outbox.js";
import type { CacheQueue } from "../../storage/queue/queue.js";
import { Entries } from "./entries.js";
import { Flights } from "./flights.js";
import { Follower } from "./follower.js";
import { ProviderHealth } from "./health.js";
import { Invalidations } from "./invalidations.js";
import { Lookup } from "./lookup.js";
import { MemoryTier } from "./memory.js";
import { Turns } from "./turns.js";
import { Usage } from "./usage.js";

export interface CacheOptions {
  url: string;
  embedded: boolean;
  sql: Sql;
  logSql: Sql;
  queue: CacheQueue;
  locks: Locks;
  memoryBytes: number;
  /** `limits.queue`, which a reload may change. */
  queueBytes(): number;
  storeNow?: OutboxOptions["storeNow"];
  clock: Clock;
  log: Log;
}

const DRAIN_LIMIT_MS = 5000;

/** One process's view of the cache: the lookup and the parts behind it, wired together. */
export class Cache extends EventEmitter<{ changes: [Changes]; reconnected: [] }> {
  readonly lookup: Lookup;
  readonly invalidations: Invalidations;
  readonly entries: Entries;
  readonly memory: MemoryTier;
  readonly follower: Follower;
  readonly outbox: Outbox;
  readonly usage: Usage;
  readonly turns: Turns;
  readonly health = new ProviderHealth();
  private readonly feed: Feed;

  constructor(options: CacheOptions) {
    super();
    const { url, embedded, sql, logSql, queue, locks, memoryBytes, queueBytes, storeNow, clock, log } = options;
    const memory = new MemoryTier(memoryBytes);
    const onChanges = (changes: Changes): void => this.follow(changes);
    const onReconnect = (): void => void this.emit("reconnected");
    const onReplaced = (id: string): void => memory.forget(id);
    this.feed = new Feed(url);
    const follower = new Follower({ feed: this.feed, clock, log, embedded, onChanges, onReplaced, onReconnect });
    const table = new EntryTable(sql, follower);
    const outbox = new Outbox(queue, log, {
      queueBytes,
      storeNow,
      setAside: (record, error) => table.setAside(record, error),
    });
    const stored = new InvalidationLog(logSql);
    const invalidations = new Invalidations({ memory, stored, outbox, follower, clock, log });
    const entries = new Entries({ memory, table, outbox, follower, invalidations, log });
    const { health } = this;
    this.turns = new Turns(locks, follower);
    const flights = new Flights({ entries, follower, health, turns: this.turns, clock });
    this.usage = new Usage(outbox, clock);
    this.lookup = new Lookup({ entries, flights, follower, health, usage: this.usage, clock });
    this.invalidations = invalidations;
    this.entries = entries;
    this.memory = memory;
    this.follower = follower;
    this.outbox = outbox;
  }

  start(): Promise<void> {
    return this.follower.start();
  }

  /** Makes other processes read this key from the table again. It never rejects. */
  async tellReplaced({ id }: Key): Promise<void> {
    await this.feed.tellReplaced(id).catch(() => undefined);
  }

  /** Hands what is buffered to the database and the queue. */
  async stop(): Promise<void> {
    await this.turns.drain();
    await this.invalidations.stop();
    await this.usage.stop();
    await this.outbox.close(DRAIN_LIMIT_MS);
    await this.follower.stop();
  }

  private follow(changes: Changes): void {
    this.invalidations.follow(changes);
    this.emit("changes", changes);
  }
}
