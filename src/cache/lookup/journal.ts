import { covers, type Invalidation, type KeyParts } from "../../storage/database/entry.js";

const KEPT = 20_000;

/** The latest invalidations applied in this process, for work that began before them and ends after. */
export class Journal {
  private recent: Invalidation[] = [];
  private forgotten = 0;

  /** The present place, to pass to `touches` later. */
  get mark(): number {
    return this.forgotten + this.recent.length;
  }

  add(invalidation: Invalidation): void {
    if (this.recent.push(invalidation) <= KEPT) return;
    this.recent = this.recent.slice(KEPT / 2);
    this.forgotten += KEPT / 2;
  }

  /** Anything may have been invalidated. */
  addUnknown(): void {
    this.forgotten = this.mark + 1;
    this.recent = [];
  }

  touches(key: KeyParts, since: number): boolean {
    if (since < this.forgotten) return true;
    for (let index = since - this.forgotten; index < this.recent.length; index++) {
      if (covers(this.recent[index] as Invalidation, key)) return true;
    }
    return false;
  }
}
