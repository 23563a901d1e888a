import { fitsPattern } from "../../config/patterns.js";
import { nearest } from "../../config/values.js";
import type { WsdlOperation } from "../../upstream/wsdl/snapshot.js";

// Names under `operations` that will never apply, and what they were meant to be.

export interface Misnamed {
  pattern: string;
  meant: string | undefined;
}

/** Those of the patterns that fit no operation of the WSDL. */
export function notInWsdl(patterns: readonly string[], known: readonly WsdlOperation[]): Misnamed[] {
  const elements = known.map(({ element }) => element);
  return patterns
    .filter((pattern) => !elements.some((element) => fitsPattern(element, pattern)))
    .map((pattern) => ({
      pattern,
      meant: known.find(({ name }) => name === pattern)?.element ?? nearest(pattern, elements),
    }));
}

/**
 * Those that miss a called operation only by case, punctuation, a prefix, or the "Request" that its element adds. A
 * wider likeness would take GetItem for a misspelt SetItem.
 */
export function nearMisses(patterns: readonly string[], called: string): string[] {
  if (patterns.includes(called)) return [];
  const plain = (name: string): string => name.toLowerCase().replace(/^.*[:}]|[-_. ]/g, "");
  const forms = [plain(called), plain(called).replace(/(request|req|rq)$/, "")];
  return patterns.filter(
    (pattern) => !fitsPattern(called, pattern) && forms.some((form) => fitsPattern(form, plain(pattern))),
  );
}
