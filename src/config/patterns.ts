/** Whether a name fits a pattern in which "*" stands for any run of characters. */
export function fitsPattern(name: string, pattern: string): boolean {
  if (!pattern.includes("*")) return name === pattern;
  const [first = "", ...rest] = pattern.split("*");
  const last = rest.pop() as string;
  if (!name.startsWith(first)) return false;
  let at = first.length;
  for (const part of rest) {
    const found = name.indexOf(part, at);
    if (found === -1) return false;
    at = found + part.length;
  }
  return name.length - last.length >= at && name.endsWith(last);
}

/** The exact name if it is listed, or else the fitting pattern with the most fixed characters. */
export function bestPattern(name: string, patterns: readonly string[]): string | undefined {
  const weight = (pattern: string): number => pattern.replaceAll("*", "").length + (pattern === name ? 1 : 0);
  return patterns.filter((pattern) => fitsPattern(name, pattern)).sort((a, b) => weight(b) - weight(a))[0];
}
