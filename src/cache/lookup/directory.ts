import {
  BROADEST_LISTED,
  type Entry,
  type Listing,
  listingsIn,
  MOST_LISTED,
  NEAREST_LISTED,
} from "../../storage/database/entry.js";

interface Slot {
  bound: number;
  entry: Entry;
}

/** The listings of the entries in memory. Each bucket is sorted by bound, and then by id. */
export class Directory {
  private readonly buckets = new Map<string, Slot[]>();

  add(entry: Entry): void {
    for (const { bucket, bound } of listingsIn(entry)) {
      const slots = this.buckets.get(bucket) ?? [];
      slots.splice(placeOf(slots, bound, entry.key.id), 0, { bound, entry });
      this.buckets.set(bucket, slots);
    }
  }

  remove(entry: Entry): void {
    for (const { bucket, bound } of listingsIn(entry)) {
      const slots = this.buckets.get(bucket) ?? [];
      slots.splice(placeOf(slots, bound, entry.key.id), 1);
      if (slots.length === 0) this.buckets.delete(bucket);
    }
  }

  /** The same choice as EntryTable.listed makes. */
  find(probes: readonly Listing[]): Entry[] {
    const found = new Set<Entry>();
    for (const { bucket, bound } of probes) {
      const slots = this.buckets.get(bucket);
      if (!slots || found.size >= MOST_LISTED) continue;
      const first = placeOf(slots, bound, "");
      const broadest = slots.slice(Math.max(first, slots.length - BROADEST_LISTED));
      for (const { entry } of [...slots.slice(first, first + NEAREST_LISTED), ...broadest]) found.add(entry);
    }
    return [...found];
  }
}

function placeOf(slots: readonly Slot[], bound: number, id: string): number {
  let [low, high] = [0, slots.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    const slot = slots[middle] as Slot;
    if (slot.bound < bound || (slot.bound === bound && slot.entry.key.id < id)) low = middle + 1;
    else high = middle;
  }
  return low;
}
