import { detach } from "./detach.js";

/** Callers choose the texts, so both their number and their length are bounded. */
const MOST_TEXTS = 2000;
const LONGEST_TEXT = 200;

/** A pure function of a name or a header's value, worked out once for each. Its results must not be changed. */
export function remembered<Result>(work: (text: string) => Result): (text: string) => Result {
  const known = new Map<string, Result>();
  return (text) => {
    const found = known.get(text);
    if (found !== undefined) return found;
    if (text.length > LONGEST_TEXT) return work(text);
    if (known.size >= MOST_TEXTS) known.clear();
    const copy = detach(text);
    const result = work(copy);
    known.set(copy, result);
    return result;
  };
}
