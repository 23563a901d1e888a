/** XML 1.0 allows these neither as they are nor as references. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what is looked for
const FORBIDDEN = /[\0-\x08\x0b\x0c\x0e-\x1f]|&#(?:x0*(?:[0-8bcef]|1[\da-f])|0*(?:[0-8]|1[124-9]|2\d|3[01]));/gi;
const LATE_DECLARATION = /^\ufeff?[\s\ufeff]+<\?xml\s[^>]*\?>/;

/**
 * The well-formed text that a sloppy provider meant, of the same length, so that places in it are places in the
 * original. A declaration that comes late becomes space, and a forbidden character a tab.
 */
export function repaired(text: string): string {
  const tab = (found: string): string => (found.length === 1 ? "\t" : `&#${"9".padStart(found.length - 3, "0")};`);
  return text.replace(LATE_DECLARATION, (prolog) => " ".repeat(prolog.length)).replace(FORBIDDEN, tab);
}
