import { closest } from "fastest-levenshtein";
import { z } from "zod";
import { durationChoices, parseDuration, parseSize, sizeChoices } from "./quantities.js";

export { formatDuration, formatSize, parseDuration } from "./quantities.js";

// The kinds of value in a config. Each also reads text, which is what ${ENV} and flags give.

export interface Address {
  host: string;
  port: number;
}

interface ScalarOptions {
  /** The message leaves the value out, since it may hold a password. */
  secret?: boolean;
  /** What a value that was refused may have meant. */
  choices?(text: string): string[];
}

/** A scalar that `parse` reads. */
function scalar<T>(expected: string, parse: (text: string) => T | undefined, { secret, choices }: ScalarOptions = {}) {
  const error = (issue: { input: unknown }): string =>
    issue.input === undefined ? `is required: ${expected}` : `must be ${expected}`;
  return z.union([z.string(), z.number(), z.boolean()], { error }).transform((input, context): T => {
    const given = String(input).trim();
    const value = parse(given);
    if (value !== undefined) return value;
    const meant = choices?.(given).filter((choice) => parse(choice) !== undefined) ?? [];
    const advice = meant.length > 0 ? `, which is ambiguous: write ${meant.join(" or ")}` : "";
    const message = `must be ${expected}${secret ? "" : `, not ${JSON.stringify(input)}`}${advice}`;
    context.addIssue({ code: "custom", message });
    return z.NEVER;
  });
}

export const duration = scalar("a duration such as 500ms, 5m, 90d or forever", parseDuration, {
  choices: durationChoices,
});

/** For what a timer waits on. */
export const interval = scalar(
  "a duration from 1ms to 24d, such as 30s",
  (text) => {
    const ms = parseDuration(text);
    return ms && ms <= 24 * 86_400_000 ? ms : undefined;
  },
  { choices: durationChoices },
);

/** A number with no unit is bytes, and is refused below `leastBare`. By default, that is about the smallest envelope. */
export function size(leastBare = 300) {
  return scalar("a size with a unit, such as 64KB or 256MB", (text) => parseSize(text, leastBare), {
    choices: sizeChoices,
  });
}

/** Also 1,000,000 as people write it, and 1000000.0 or 1e+06 as templates do. */
const WHOLE_NUMBER = /^(\d+(\.0)?|[1-9]\d{0,2}([_,]\d{3})+|\d(\.\d+)?e\+?\d+)$/i;

export function integer(min: number, max = Number.MAX_SAFE_INTEGER) {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return scalar(`a whole number ${range}`, (text) => {
    const value = Number(text.replace(/[_,]/g, ""));
    return WHOLE_NUMBER.test(text) && Number.isInteger(value) && value >= min && value <= max ? value : undefined;
  });
}

export const fraction = scalar("a number from 0 to 1", (text) =>
  text !== "" && Number(text) >= 0 && Number(text) <= 1 ? Number(text) : undefined,
);

export const flag = scalar("true or false", (text) => {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  return /^(false|no|off|0)$/i.test(text) ? false : undefined;
});

export const text = scalar("some text", (value) => value || undefined, { secret: true });

export const timeZone = scalar("an IANA time zone, such as Europe/Berlin", (name) => {
  try {
    return new Intl.DateTimeFormat("en", { timeZone: name }) && name;
  } catch {
    return undefined;
  }
});

export const address = scalar("host:port, such as 127.0.0.1:8080", (value): Address | undefined => {
  const match = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(value);
  if (!match || Number(match[3]) > 65535) return undefined;
  return { host: match[1] || match[2] || "127.0.0.1", port: Number(match[3]) };
});

export function url(...schemes: string[]) {
  const takesWords = schemes.includes("postgres");
  const starts = schemes.map((scheme) => `${scheme}://`).join(" or ");
  const expected = `a URL that starts with ${starts}${takesWords ? ", or settings such as host=db dbname=cache" : ""}`;
  // PostgreSQL and Redis allow several hosts or none, which the URL class does not.
  const isValid = (value: string): boolean => /^(postgres|redis)/i.test(value) || URL.canParse(value);
  const parse = (value: string): string | undefined => {
    const isUrl = schemes.some((scheme) => value.toLowerCase().startsWith(`${scheme}://`)) && isValid(value);
    return isUrl || (takesWords && /^\w+\s*=/.test(value)) ? value : undefined;
  };
  return scalar(expected, parse, { secret: true });
}

export function choice<const T extends string>(...values: [T, ...T[]]) {
  return z.enum(values, { error: `must be one of ${values.join(", ")}` });
}

/** One value or a list of them. */
export function list<T extends z.ZodType>(item: T) {
  const many = z.array(item);
  return z.preprocess((input: z.input<T> | z.input<T>[]) => (Array.isArray(input) ? input : [input]), many);
}

/** A mapping with fixed keys. An unknown key is refused with the nearest known one. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? `is not a known key; did you mean "${nearest(issue.keys[0] as string, Object.keys(shape))}"?`
        : "must be a mapping of keys to values",
  });
}

/** A mapping whose keys the user chooses. */
export function mapping<T extends z.ZodType>(value: T, key: z.ZodType<string, string> = z.string()) {
  return z.record(key, value, {
    error: (issue) => {
      if (issue.code === "invalid_key") return issue.issues[0]?.message;
      return issue.input === undefined ? "is required" : "must be a mapping of names to settings";
    },
  });
}

export function nearest(name: string, known: readonly string[]): string | undefined {
  const lowerCase = known.map((candidate) => candidate.toLowerCase());
  return known[lowerCase.indexOf(closest(name.toLowerCase(), lowerCase))];
}

/** For the end of a sentence that says that a name is unknown. */
export function suggestion(name: string, known: readonly string[]): string {
  return known.length > 0 ? `; did you mean "${nearest(name, known)}"?` : "";
}

/** The one problem to report. A misspelt key also shows as a missing one, and the spelling is the cause. */
export function mainProblem({ issues }: z.ZodError): { path: PropertyKey[]; text: string } {
  const issue = issues.find(({ code }) => code === "unrecognized_keys") ?? (issues[0] as z.core.$ZodIssue);
  const path = issue.code === "unrecognized_keys" ? [...issue.path, issue.keys[0] as string] : issue.path;
  return { path, text: `${path.join(".") || "the config"} ${issue.message}` };
}
