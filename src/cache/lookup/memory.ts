import { LRUCache } from "lru-cache";
import { covers, type Entry, EVERY_ROW, type Invalidation, isPlain, listingsIn } from "../../storage/database/entry.js";
import { Directory } from "./directory.js";

/** The entries of one service key, arranged so that an invalidation finds its own without looking at the rest. */
interface Group {
  /** Most message keys have one variant, and a set for each would double the overhead. */
  byMessageKey: Map<string, Entry | Set<Entry>>;
  unnamed: Set<Entry>;
  broad: Set<Entry>;
}

/** What an entry costs beyond its body and keys: objects, headers, index slots and the allocator's own. */
const ENTRY_OVERHEAD = 1500;
/** Few entries share a row's label, so each has a text and a set of readers of its own. */
const ROW_LABEL_OVERHEAD = 300;

/** The newest entries by use, bounded in bytes. */
export class MemoryTier {
  readonly directory = new Directory();
  private readonly entries: LRUCache<string, Entry>;
  private readonly services = new Map<string, Map<string, Group>>();
  private readonly readers = new Map<string, Set<Entry>>();

  constructor(readonly maxBytes: number) {
    this.entries = new LRUCache({
      maxSize: Math.max(1, maxBytes),
      sizeCalculation: sizeOf,
      onInsert: (entry) => this.index(entry),
      dispose: (entry) => this.unindex(entry),
    });
  }

  get bytes(): number {
    return this.entries.calculatedSize;
  }

  get count(): number {
    return this.entries.size;
  }

  get(id: string): Entry | undefined {
    return this.entries.get(id);
  }

  /** Keeps the newer of this entry and the one held, and returns it. */
  put(entry: Entry): Entry {
    const held = this.entries.peek(entry.key.id);
    if (held && held.requestedAt >= entry.requestedAt) return held;
    const kept = { ...entry, body: ownCopy(entry.body) };
    this.entries.delete(entry.key.id);
    this.entries.set(entry.key.id, kept);
    return kept;
  }

  forget(id: string): void {
    this.entries.delete(id);
  }

  remove(invalidation: Invalidation): void {
    for (const entry of this.candidates(invalidation)) {
      // Those found by label need no check, which would go through all the labels for each.
      if (invalidation.labels || covers(invalidation, entry.key)) this.entries.delete(entry.key.id);
    }
  }

  clear(): void {
    this.entries.clear();
  }

  private candidates({ labels, service, serviceKey, messageKey }: Invalidation): Entry[] {
    if (labels) return labels.flatMap((label) => [...(this.readers.get(label) ?? [])]);
    const groups = this.services.get(service ?? "");
    const chosen = serviceKey === undefined ? [...(groups?.values() ?? [])] : [groups?.get(serviceKey)];
    return chosen.flatMap((group) => {
      if (!group) return [];
      if (messageKey === undefined) return [...group.byMessageKey.values()].flatMap(variantsIn);
      return [
        ...variantsIn(group.byMessageKey.get(messageKey)),
        ...group.broad,
        ...(isPlain(messageKey) ? group.unnamed : []),
      ];
    });
  }

  private index(entry: Entry): void {
    this.directory.add(entry);
    const { service, serviceKey, messageKey, reach, reads } = entry.key;
    const groups = getOrAdd(this.services, service, () => new Map<string, Group>());
    const group = getOrAdd(
      groups,
      serviceKey,
      (): Group => ({ byMessageKey: new Map(), unnamed: new Set(), broad: new Set() }),
    );
    const held = group.byMessageKey.get(messageKey);
    if (held instanceof Set) held.add(entry);
    else group.byMessageKey.set(messageKey, held ? new Set([held, entry]) : entry);
    if (reach !== "named") group[reach].add(entry);
    for (const label of reads ?? []) getOrAdd(this.readers, label, () => new Set<Entry>()).add(entry);
  }

  private unindex(entry: Entry): void {
    this.directory.remove(entry);
    const { service, serviceKey, messageKey, reach, reads } = entry.key;
    for (const label of reads ?? []) {
      const readers = this.readers.get(label);
      if (readers?.delete(entry) && readers.size === 0) this.readers.delete(label);
    }
    const groups = this.services.get(service);
    const group = groups?.get(serviceKey);
    if (!group) return;
    const held = group.byMessageKey.get(messageKey);
    if (held instanceof Set ? held.delete(entry) && held.size === 0 : held === entry)
      group.byMessageKey.delete(messageKey);
    if (reach !== "named") group[reach].delete(entry);
    if (group.byMessageKey.size === 0) groups?.delete(serviceKey);
  }
}

function sizeOf(entry: Entry): number {
  const { body, key, meta } = entry;
  const query = listingsIn(entry).length > 0 ? 3 * JSON.stringify(meta).length : 0;
  const rows = ROW_LABEL_OVERHEAD * (key.reads?.filter((label) => label.includes(EVERY_ROW)).length ?? 0);
  return body.length + 2 * (key.serviceKey.length + key.messageKey.length) + query + rows + ENTRY_OVERHEAD;
}

function variantsIn(held: Entry | Set<Entry> | undefined): Entry[] {
  return held instanceof Set ? [...held] : held ? [held] : [];
}

function getOrAdd<K, V>(map: Map<K, V>, key: K, create: () => V): V {
  const value = map.get(key) ?? create();
  map.set(key, value);
  return value;
}

/** A slice would keep all of a shared or network buffer alive. */
function ownCopy(bytes: Buffer): Buffer {
  if (bytes.byteLength === bytes.buffer.byteLength) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  bytes.copy(copy);
  return copy;
}
