/** A problem that the operator can mend. The command prints its message alone, with no stack trace. */
export class UserError extends Error {}

/** An error's cause in one line. A failed connection to a name with several addresses has an empty message. */
export function describeError(error: unknown): string {
  if (error instanceof AggregateError && error.errors.length > 0) return describeError(error.errors[0]);
  const text = error instanceof Error ? error.message || errorCode(error) || error.name : String(error);
  return text.replace(/\s*\n\s*/g, " ").trim();
}

export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** A URL fit for a log or a message: no user, password or query. Of PostgreSQL's `host=db …`, only the place. */
export function redactUrl(url: string | URL): string {
  const text = String(url);
  if (/^\s*\w+\s*=/.test(text)) {
    const words = text.match(/\w+\s*=\s*(?:'(?:[^'\\]|\\.)*'?|(?:[^\s\\]|\\.)*)/gs) ?? [];
    return words.filter((word) => /^(service|host|hostaddr|port|dbname)\s*=/.test(word)).join(" ");
  }
  // An @ may end a password that holds a bare / or ?, or stand within one in the query.
  const [beforeQuery = ""] = text.split(/\?\w+=/, 1);
  const endsWithinLogin = /\/\/[^/@]*:(?!\d+(?:[,/]|$))[^@\]]*$/.test(beforeQuery);
  return (endsWithinLogin ? text : beforeQuery).replace(/\/\/.*@/, "//").replace(/[?#].*/, "");
}
