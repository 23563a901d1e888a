// Most of a reply is only checked, never read. One pattern vouches for the common kind of element many times faster
// than the parser can. It never objects: whatever it does not match is left to the parser.

/** How deep plain elements nest. */
export const PLAIN_DEPTH = 10;
/** The pattern's stack grows with the text. */
const LONGEST_RUN = 256 * 1024;

const NAME = "(?!xmlns)[A-Za-z_][\\w.-]*";
const QUALIFIED_NAME = `${NAME}(?::${NAME})?`;
const SPACE = "[ \\t\\r\\n]*";

/** No markup, no character that XML forbids or that is half of a pair, and only the five built-in entities. */
function characters(except: string): string {
  const run = `[^<&${except}\\0-\\x08\\x0b\\x0c\\x0e-\\x1f\\ud800-\\udfff\\ufffe\\uffff]*`;
  return `${run}(?:&(?:amp|lt|gt|quot|apos);${run})*`;
}

/** Without ">", it cannot hold "]]>". */
const TEXT = characters(">");
/** One at most, so that none can be there twice. It declares no namespace. */
const ATTRIBUTE = `(?: ${QUALIFIED_NAME}="${characters('"')}")?`;

/** Each level has one group, which its end tag refers to. */
function elementAt(level: number): string {
  const children = level < PLAIN_DEPTH ? `(?:${elementAt(level + 1)}${TEXT})*` : "";
  return `<(${QUALIFIED_NAME})${ATTRIBUTE}${SPACE}(?:/>|>${TEXT}${children}</\\${level}>)`;
}

const PLAIN_RUN = new RegExp(`^(?:${TEXT}${elementAt(1)})*`);
/** It may find more than there are, in text. */
const PREFIX = /(?<=<)[\w.-]+(?=:)|(?<= )[\w.-]+(?=:[\w.-]+=")/g;

/**
 * The length of the whole, plain elements at the start of some content. They are well-formed if the prefixes that they
 * use are declared around them, which `isAllowed` must say of each. The prefix "" stands for the default namespace.
 */
export function plainLength(content: string, isAllowed: (prefix: string) => boolean): number {
  const run = PLAIN_RUN.exec(content.slice(0, LONGEST_RUN))?.[0] ?? "";
  const prefixes = new Set(run.includes(":") ? run.match(PREFIX) : []).add("");
  return [...prefixes].every(isAllowed) ? run.length : 0;
}
