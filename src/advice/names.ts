import { wordsOf } from "../base/words.js";

// What the name of an operation or a field suggests. A name alone never turns caching on.

const READ_VERBS =
  /^(get|find|search|list|query|read|fetch|lookup|retrieve|describe|check|track|count|consult[a-z]*|obter|is|has)(?![a-z])/;
/** Words that make a "get" or "check" more than a read. */
const NOT_READS = /token|session|login|ticket|nonce|random|create|update|delete|lock|check_?(in|out)|_?and_?[A-Z]/i;
/** Verbs that make a name which ends in "Query" or "Search" an action on one. */
const ACTIONS =
  /^(cancel|execute|exec|run|async|begin|start|stop|end|abort|close|open|submit|save|set|add|remove|register|subscribe|schedule|kill|prepare|reset|clear|send|store|put|insert)(?![a-z])/;
/** Words of operations whose equal requests get a new page, or a new state of a job, each time. */
const CURSOR_WORDS = /^(more|next|cursor|continue|continuation|scroll|iterator|async|poll|pull|dequeue)$/;
/** Parameters that name a position that the provider holds. Not "discontinued" or "continueOnError". */
const CURSOR_PARAMETER =
  /(?<!pre)cursor|(?<!dis)continu(e|ation)(?!_?on_?(error|fail))|locator$|iterator|scroll|enumerationContext|^(query|search|result_?set)_?(id|handle)$/i;

/** As an operation's first or last word. */
const WRITE_VERBS = new Set(
  `create update delete insert upsert remove add set put save store send submit cancel pay charge refund capture
  transfer book reserve place purchase buy register unregister subscribe unsubscribe login logon logout logoff
  authenticate modify edit upload publish notify approve reject confirm acknowledge activate deactivate enable disable
  reset lock unlock increment decrement issue generate allocate consume dequeue enqueue debit deposit withdraw redeem revoke
  purge append assign renew provision terminate write apply process`.split(/\s+/),
);
/** These are nouns too, as in GetAddressBook or PriceUpdate. */
const NOUNS_TOO = /^(set|store|charge|refund|transfer|book|place|purchase|register|issue|lock|debit|deposit|process)$/;

const PER_CALL_ID =
  /\b(transaction|trans|txn|tx|request|req|correlation|trace|message|msg|call|activity|conversation|invocation|audit|log) ?(id|identifier|ref|reference|no|number|uuid|guid)$|\b(txn|nonce|seq|sequence( (no|number))?|time ?stamp|customer context)$|^(uuid|guid)$/;
const CALLERS_OWN = /^(your|client|caller|echo|echoed|original|correlation|request|relates)$/;
const WHOSE =
  /\b(user|customer|account|member|tenant|session|patient|employee|subscriber)( ?(id|no|number|name|uuid|guid))?$/;
/** Not a transaction's, a call's or a log's, which is as likely the receipt of a write. */
const REPLY_ID = /\b(response|reply|correlation|trace|span|debug) ?(id|identifier|uuid|guid)$/;
/** A receipt too, unless the operation is named like a read. */
const REQUEST_ID = /\b(request|req) ?(id|identifier|uuid|guid)$/;
const REPLY_TIME =
  /time ?stamp$|\b(generated|produced|served|responded|processed|retrieved|queried)( (at|on|time|date))?$|\b(server|response|reply|request|query|current|system|generation) ?(date ?)?time$|^(now|ts|as of)$/;
const TIME_TAKEN =
  /\b(elapsed|took|latency|(processing|execution|exec|query|response|server) ?(time|duration))( ?(ms|millis|milliseconds|seconds))?$|^(duration|time) (ms|millis)$/;
const SERVER = /^(served|handled|processed) by$|^(server|node|host|instance|machine) ?(id|name)?$/;
const DEADLINE = /expir|valid|until|deadline|due/;
const ASKS_TIME = /\b(time|date|clock|now|timestamp)\b/;

export function looksLikeRead(operation: string, parameters: readonly string[] = []): boolean {
  const name = operation.replace(/^[A-Z]+(?=_)|^[A-Z]/, (start) => start.toLowerCase());
  const words = name.split(/[_.-]|(?<=[a-z\d])(?=[A-Z])/).map((word) => word.toLowerCase());
  const isCursor =
    words.some((word) => CURSOR_WORDS.test(word)) || parameters.some((one) => CURSOR_PARAMETER.test(one));
  if (isCursor || ACTIONS.test(name) || NOT_READS.test(name.replace(/and(?![A-Z_])/g, ""))) return false;
  return READ_VERBS.test(name) || /(Search|Lookup|Query)(Request)?$/.test(name);
}

/** The word that makes it so, if the name says that the operation changes something. */
export function writeVerbIn(operation: string): string | undefined {
  const words = wordsOf(operation)
    .replace(/^do | (request|req|rq|input|in|v?\d+)$/g, "")
    .split(" ");
  const [first = "", last = ""] = [words[0], words.at(-1)];
  const joined = words.find((word, at) => WRITE_VERBS.has(word) && /^(and|or)$/.test(words[at - 1] ?? ""));
  if (joined || looksLikeRead(operation)) return joined;
  if (WRITE_VERBS.has(first) && !(NOUNS_TOO.test(first) && /^(info|details?|list|status|locator)$/.test(last)))
    return first;
  return words.find((word) => WRITE_VERBS.has(word) && !NOUNS_TOO.test(word));
}

export function namesPerCall(field: string): boolean {
  return PER_CALL_ID.test(wordsOf(field));
}

/** Whether a reply's field is named as if it repeated this one of the request. */
export function namesEchoOf(field: string, asked: string): boolean {
  const [words, theirs] = [field, asked].map((name) => wordsOf(name).split(" ")) as [string[], string[]];
  const isShared = (word: string): boolean => theirs.includes(word) && !/^(id|no|nr|num|number)$/.test(word);
  return field === asked || words.some((word) => isShared(word) || CALLERS_OWN.test(word));
}

/** Most people may get the same answer, and still nobody may get another's. */
export function namesPerson(field: string): boolean {
  return WHOSE.test(wordsOf(field));
}

/** For a field of a reply: whether it is about the reply itself, and in what way. */
export function noiseNamedBy(field: string, operation: string): "id" | "time" | "duration" | "server" | undefined {
  const words = wordsOf(field);
  if (REPLY_ID.test(words) || (REQUEST_ID.test(words) && looksLikeRead(operation))) return "id";
  if (TIME_TAKEN.test(words)) return "duration";
  if (SERVER.test(words)) return "server";
  return REPLY_TIME.test(words) ? "time" : undefined;
}

/** A time that moves with the clock may still be what the caller wants. */
export function timeMayMatter(field: string, operation: string): boolean {
  return DEADLINE.test(wordsOf(field)) || ASKS_TIME.test(wordsOf(operation));
}
