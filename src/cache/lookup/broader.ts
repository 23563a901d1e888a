import { within } from "../../base/timing.js";
import type { Entry, Listed, Listing, Value } from "../../storage/database/entry.js";
import type { Entries } from "./entries.js";

/** How the answer to a question can be cut from the entry of a broader one. */
export interface Derivation {
  probes(): Listing[];
  /** Whether that entry's question contains this one. It costs no I/O. */
  fits(source: Listed): boolean;
  /** Undefined if it cannot be done after all. */
  derive(source: Entry): Promise<Value | undefined>;
}

/** A copy of the source entry with the derived value. It is never stored. */
export interface Derived extends Entry {
  derived: true;
}

/** A slow database must not cost a caller more than this. */
export const TABLE_WAIT_MS = 200;
/** Reading a source may mean parsing a large reply. */
const MOST_ATTEMPTS = 4;

/** One question's search for an entry to derive its answer from. */
export class BroaderSearch {
  private readonly probes: Listing[];
  private listed: Promise<Listed[] | undefined> | undefined;
  private readonly tried = new Set<string>();

  constructor(
    private readonly derivation: Derivation,
    private readonly entries: Entries,
  ) {
    this.probes = derivation.probes();
  }

  /** From now on the table's entries count too. */
  askTable(): void {
    this.listed ??= within(TABLE_WAIT_MS, this.entries.listedInTable(this.probes));
  }

  /** `mayServe` is asked before a source's body is read, and again after. */
  async find(mayServe: (source: Listed) => boolean | Promise<boolean>): Promise<Derived | undefined> {
    const { entries, derivation, tried } = this;
    for (const listed of [...entries.listedInMemory(this.probes), ...((await this.listed) ?? [])]) {
      const { key } = listed;
      if (tried.size >= MOST_ATTEMPTS) break;
      if (tried.has(key.id) || !derivation.fits(listed) || !(await mayServe(listed))) continue;
      const { mark } = entries;
      const held = entries.inMemory(key);
      const source =
        held && held.requestedAt >= listed.requestedAt ? held : await within(TABLE_WAIT_MS, entries.fromTable(key));
      const value = source && (await derivation.derive(source));
      if (value && (await mayServe(source)) && entries.stands(key, mark)) return { ...source, ...value, derived: true };
      tried.add(key.id);
    }
    return undefined;
  }
}
