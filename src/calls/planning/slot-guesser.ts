export interface Guess {
  start: number;
  value: string;
}

/** These characters cannot be markup, so they cannot change the parse. No space stands at either end. */
const EDGE = "[\\w:./@+=#{}|,~$*!()-]";
const VALUE = `${EDGE}(?:(?:${EDGE}| ){0,998}${EDGE})?`;
/** Callers choose the names inside an ignored header block. */
const MOST_NAMES = 64;
const MOST_GUESSES = 200;

const CONTENT = new RegExp(`>${VALUE}</`, "g");

/** Guesses, without parsing, at all elements that hold one plain value. In order. */
export function guessContents(text: string): Guess[] {
  const guesses: Guess[] = [];
  CONTENT.lastIndex = 0;
  while (guesses.length < MOST_GUESSES && CONTENT.test(text)) {
    const end = CONTENT.lastIndex - "</".length;
    const start = text.lastIndexOf(">", end) + 1;
    guesses.push({ start, value: text.slice(start, end) });
  }
  return guesses;
}

/** Guesses, without parsing, where a request's per-call values stand: after the names that such values have had. */
export class SlotGuesser {
  private readonly names = new Set<string>();
  private pattern: RegExp | undefined;

  learn(names: readonly string[]): void {
    const known = this.names.size;
    for (const name of names) if (this.names.size < MOST_NAMES && /^[\w.-]{1,100}$/.test(name)) this.names.add(name);
    if (this.names.size === known) return;
    const anyName = [...this.names].join("|").replaceAll(".", "\\.");
    // What follows a name is only looked at, since an element's attributes may hold per-call values too.
    const content = `(?=((?:\\s[^<>]{0,300})?>)(${VALUE})<)`;
    const attribute = `(=["'])(${VALUE})["']`;
    this.pattern = new RegExp(`[<:\\s](?:${anyName})(?:${content}|${attribute})`, "g");
  }

  /** In order, and none within another. */
  guess(text: string): Guess[] {
    const { pattern } = this;
    const guesses: Guess[] = [];
    if (!pattern) return guesses;
    pattern.lastIndex = 0;
    let isOrdered = true;
    for (let match = pattern.exec(text); match && guesses.length < MOST_GUESSES; match = pattern.exec(text)) {
      const [, restOfTag, content, , attribute = ""] = match;
      const guess = content
        ? { start: pattern.lastIndex + (restOfTag as string).length, value: content }
        : { start: pattern.lastIndex - 1 - attribute.length, value: attribute };
      isOrdered &&= guess.start >= endOf(guesses.at(-1));
      guesses.push(guess);
    }
    return isOrdered ? guesses : inOrder(guesses);
  }
}

function endOf(guess: Guess | undefined): number {
  return guess ? guess.start + guess.value.length : 0;
}

function inOrder(guesses: Guess[]): Guess[] {
  const kept: Guess[] = [];
  for (const guess of guesses.sort((a, b) => a.start - b.start))
    if (guess.start >= endOf(kept.at(-1))) kept.push(guess);
  return kept;
}
