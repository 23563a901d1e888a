import type { Entry, Key, Listed, Listing, Value } from "../../storage/database/entry.js";
import type { Caller } from "./audience.js";
import type { FreshnessRules, Watch } from "./freshness.js";

/** What one caller asks of the cache. */
export interface Question extends FreshnessRules {
  key: Key;
  watch?: Watch | undefined;
  derivation?: Derivation | undefined;
  /** Whether this caller may have a value that another's call brought. Without it, the key alone decides. */
  accepts?: ((value: Value) => boolean) | undefined;
  caller?: Caller | undefined;
  /** While the provider is plainly down, the caller takes a failure in place of a call of their own. */
  failsFast?: boolean;
  /** Set if one process at a time is to make the key's call: how long the others wait for it. */
  turnMs?: number | undefined;
}

/** How the answer to a question can be cut from the entry of a broader one. */
export interface Derivation {
  probes(): Listing[];
  /** Whether that entry's question contains this one. It costs no I/O. */
  fits(source: Listed): boolean;
  /** Undefined if it cannot be done after all. */
  derive(source: Entry): Promise<Value | undefined>;
}

export function isAccepted(value: Value, { accepts }: Question): boolean {
  return accepts?.(value) ?? true;
}
