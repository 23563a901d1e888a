import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import type { EntryTable } from "../../storage/database/entries.js";
import {
  type Entry,
  type EntryRecord,
  type Key,
  type Listed,
  type Listing,
  storable,
} from "../../storage/database/entry.js";
import type { Outbox } from "../../storage/queue/outbox.js";
import type { Follower } from "./follower.js";
import type { Invalidations } from "./invalidations.js";
import type { MemoryTier } from "./memory.js";

export interface EntryDeps {
  memory: MemoryTier;
  table: EntryTable;
  outbox: Outbox;
  follower: Follower;
  invalidations: Invalidations;
  log: Log;
}

/** What this process knew when a live call began. */
export interface CallStart {
  epoch: number;
  mark: number;
  requestedAt: number;
}

export type RecordExtras = Pick<EntryRecord, "text" | "content" | "history" | "refresh"> & {
  /** If set, the entry skips the queue, and this is given its write to the table, which never rejects. */
  onWrite?: ((write: Promise<unknown>) => void) | undefined;
};

const MOST_READS = 2000;
const WARM_BATCH = 200;
/** A job is JSON, and making and reading that holds the event loop for about 10 ms a megabyte. */
const LARGEST_QUEUED = 4 * 2 ** 20;

/** Memory in front of the table. Nothing that an invalidation has overtaken enters either. */
export class Entries {
  private readonly reads = new Map<string, Promise<Entry | undefined>>();
  private readonly outage: Outage;
  private lastRequestedAt = 0;

  constructor(private readonly deps: EntryDeps) {
    this.outage = new Outage(deps.log, "reading the cache table");
  }

  inMemory(key: Key): Entry | undefined {
    return this.deps.follower.trusted ? this.deps.memory.get(key.id) : undefined;
  }

  /** The table's entry, or a newer one from memory. It never rejects, and the caller bounds its wait. */
  fromTable(key: Key): Promise<Entry | undefined> {
    const { follower, invalidations } = this.deps;
    let read = this.reads.get(key.id);
    if (read) return read;
    if (!follower.reachable || this.reads.size >= MOST_READS || invalidations.isPending(key)) {
      return Promise.resolve(undefined);
    }
    read = this.read(key);
    this.reads.set(key.id, read);
    return read;
  }

  listedInMemory(probes: readonly Listing[]): Entry[] {
    return this.deps.follower.trusted ? this.deps.memory.directory.find(probes) : [];
  }

  /** It never rejects, and the caller bounds its wait. */
  async listedInTable(probes: readonly Listing[]): Promise<Listed[]> {
    if (!this.deps.follower.reachable || this.reads.size >= MOST_READS) return [];
    return await this.deps.table.listed(probes).catch((error: unknown) => {
      this.outage.failed(describeError(error));
      return [];
    });
  }

  /** Whether an entry that was good at the mark is good still. */
  stands(key: Key, mark: number): boolean {
    return this.deps.follower.trusted && !this.invalidatedSince(key, mark);
  }

  startCall(now: number): CallStart {
    // Strictly increasing, so that of two calls in one millisecond the later is the newer.
    this.lastRequestedAt = Math.max(now, this.lastRequestedAt + 0.002);
    return { epoch: this.deps.follower.epoch, mark: this.mark, requestedAt: this.lastRequestedAt };
  }

  get mark(): number {
    return this.deps.invalidations.journal.mark;
  }

  invalidatedSince(key: Key, mark: number): boolean {
    return this.deps.invalidations.journal.touches(key, mark);
  }

  /**
   * Puts a reply in memory and on its way to the table. If an invalidation came during its call, it is not kept, and
   * goes to the history alone. It resolves at once, unless replies come faster than the queue takes them.
   */
  async keep(given: Entry, start: CallStart, { onWrite, ...extras }: RecordExtras): Promise<boolean> {
    const { memory, table, outbox, follower } = this.deps;
    const { entry, request } = withoutRequest(given);
    const overtaken = this.invalidatedSince(entry.key, start.mark);
    if (overtaken && extras.history === 0) return false;
    if (!overtaken) memory.put(entry);

    const record = recordOf(entry, { epoch: start.epoch, clockAhead: follower.clockAhead, request, ...extras });
    if (overtaken) record.overtaken = true;
    const write = async (): Promise<boolean> =>
      follower.reachable &&
      (await table.store([record]).then(
        () => true,
        () => false,
      ));
    const bytes = sizeOf(entry, extras, request);
    if (onWrite && follower.reachable && !overtaken) {
      onWrite(write().then((isWritten) => isWritten || void outbox.addInTurn("entries", bytes, record)));
    } else await outbox.addInTurn("entries", bytes, record, entry.body.length > LARGEST_QUEUED ? write : undefined);
    return !overtaken;
  }

  /** Fills up to half of memory with the most used entries. */
  async warm(signal: AbortSignal): Promise<void> {
    const { memory, table, invalidations } = this.deps;
    const room = memory.maxBytes / 2;
    const ids = await table.hottest(Math.floor(room), Math.min(50_000, Math.floor(room / 2000)));
    for (let at = 0; at < ids.length && !signal.aborted && memory.bytes < room; at += WARM_BATCH) {
      const { mark } = this;
      const wasPending = invalidations.anyPending;
      for (const entry of await table.findByIds(ids.slice(at, at + WARM_BATCH))) {
        if (!wasPending && !this.invalidatedSince(entry.key, mark)) memory.put(entry);
      }
    }
  }

  private async read(key: Key): Promise<Entry | undefined> {
    const { mark } = this;
    try {
      const entry = await this.deps.table.find(key);
      this.outage.recovered();
      return entry && !this.invalidatedSince(key, mark) ? this.deps.memory.put(entry) : undefined;
    } catch (error) {
      this.outage.failed(describeError(error));
      return undefined;
    } finally {
      this.reads.delete(key.id);
    }
  }
}

function recordOf({ key, body, ...rest }: Entry, facts: Omit<EntryRecord, keyof Key | keyof Entry>): EntryRecord {
  return { body, ...storable(key), ...storable(rest), ...storable(facts) };
}

/** The request is for people. It has a column of its own, and no place in memory. */
function withoutRequest(entry: Entry): { entry: Entry; request?: string } {
  const meta = entry.meta as { request?: unknown } | undefined;
  if (typeof meta?.request !== "string") return { entry };
  const { request, ...rest } = meta;
  return { entry: { ...entry, meta: rest }, request };
}

/** Near enough to bound a buffer by, without making JSON of the record. */
function sizeOf({ body, key }: Entry, { text, refresh }: RecordExtras, request = ""): number {
  const repeated = refresh ? JSON.stringify(refresh).length : 0;
  return body.length + (text?.length ?? 0) + request.length + repeated + key.messageKey.length + 600;
}
