import { TRAIT } from "../../storage/database/observations.js";
import { FACT, type Path } from "./paths.js";

// What a value's form says of it. The value is not kept, so this is all that the advice will know.

const ZONED_TIME = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*(Z|[+-]\d\d:?\d\d)$|^\w{3}, \d\d? \w{3} \d{4} \d\d:/;
const LOCAL_TIME = /^(\d{4})-?(\d\d)-?(\d\d)[T -]?(\d\d)[:.]?(\d\d)[:.]?[\d.]*Z?$/;
const OTHER_TIME = /^(\d\d?[./-]\d\d?[./-]\d{4},? )?\d\d?:\d\d:\d\d/;
/** Seconds or milliseconds since 1970. Only its name tells it from a serial number. */
const EPOCH = /^\d{10}(\d{3}|\.\d+)?$/;
const NAMES_TIME = /time|stamp|date|epoch|\b(at|ts|now|created|generated|sent)$/;
const CLOCKS_DIFFER_MS = 10 * 60_000;
const ZONES_DIFFER_MS = 14 * 3_600_000;

const ACKNOWLEDGES =
  /\b(ok(ay)?|ack|success(ful(ly)?)?|succeeded|accepted|acknowledged|done|queued|received|saved|stored|recorded|logged|sent|submitted|processed|created|added|inserted|updated|deleted|removed|registered|thank)\b/i;
const LONGEST_JUDGED = 120;

const NAMES_STATUS = /\b(status|severity|result|outcome|code|type|level|ack|state)$/;
const NAMES_SUCCESS = /\b(success(ful)?|succeeded|ok)$/;
const NAMES_ERROR = /\b(errors?|err|fault|exception|fehler|erro|erreur)\b/;
const NAMES_ERROR_FLAG = /^(is |has )?(errors?|failed)$/;

/** The advice finds out which of these a reply had by trying each, so they are few and exact. */
export const ERROR_WORDS = ["error", "failure", "failed", "fail", "fault", "fatal", "err", "nok", "ko", "unavailable"]
  .flatMap((word) => [word, word.toUpperCase(), word.replace(/^./, (first) => first.toUpperCase())])
  .concat("false", "False", "true", "True");
/** In a field that is named for an error, these say that there is none. */
export const NO_ERROR = ["", "0", "false"];

export function traitsOf(value: string, path: Path, now: number): number {
  if (value.length > LONGEST_JUDGED) return 0;
  if (/^-?\d{1,9}[.,]\d{1,20}$/.test(value)) return TRAIT.amount;
  return /^\d{1,7}$/.test(value) ? TRAIT.serial : timeTraits(value, path, now);
}

export function acknowledges(value: string): boolean {
  return value.length <= LONGEST_JUDGED && ACKNOWLEDGES.test(value);
}

function timeTraits(value: string, { words }: Path, now: number): number {
  if (value.length < 8) return 0;
  const within = (time: number, ms: number): number => TRAIT.time | (Math.abs(time - now) < ms ? TRAIT.now : 0);
  if (ZONED_TIME.test(value)) return within(Date.parse(value), CLOCKS_DIFFER_MS);
  if (EPOCH.test(value)) {
    const time = value.length === 13 && !value.includes(".") ? Number(value) : 1000 * Number(value);
    return NAMES_TIME.test(words) ? within(time, CLOCKS_DIFFER_MS) : 0;
  }
  const [, year, month, day, hour, minute] = LOCAL_TIME.exec(value) ?? [];
  if (year && (/\D/.test(value) || NAMES_TIME.test(words))) {
    return within(Date.parse(`${year}-${month}-${day}T${hour}:${minute}Z`), ZONES_DIFFER_MS);
  }
  return OTHER_TIME.test(value) ? TRAIT.time : 0;
}

/** The fact to note if this value of a reply looks like an error. */
export function errorFactOf(value: string, { words }: Path, parent: Path): string | undefined {
  if (NAMES_SUCCESS.test(words)) return /^[Ff]alse$/.test(value) ? FACT.errorWord : undefined;
  if (/^[Tt]rue$/.test(value)) return NAMES_ERROR_FLAG.test(words) ? FACT.errorWord : undefined;
  if (/^[Ff]alse$/.test(value)) return undefined;
  if (NAMES_STATUS.test(words) && ERROR_WORDS.includes(value)) return FACT.errorWord;
  const isInError = NAMES_ERROR.test(words) || NAMES_ERROR.test(parent.words);
  return isInError && !NO_ERROR.includes(value) ? FACT.errorText : undefined;
}
