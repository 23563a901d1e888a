import { ANY_NAME, FACT } from "../calls/observing/paths.js";
import { OUTCOME, TRAIT } from "../storage/database/observations.js";
import { namesEchoOf, namesPerCall, namesPerson, noiseNamedBy, timeMayMatter } from "./names.js";
import {
  type Column,
  closest,
  closestFirst,
  combined,
  distinctIn,
  groupedBy,
  isInBody,
  type Pair,
  pace,
  pairsIn,
  shareDiffering,
  shareWith,
  type Traffic,
} from "./traffic.js";

// Which fields make the question, and which make the answer. Everything does, until the traffic shows otherwise.

/** A field of the request that is new in nearly every call. */
export interface Candidate {
  column: Column;
  /** Its name, or that it is the time, says what it is. Another needs more evidence. */
  isEvident: boolean;
  /** The config has it in `perCallFields` already. */
  isDeclared: boolean;
  /** The fields of the reply that repeat it. */
  echoes: Column[];
}

export type Doubt = "untried" | "changes-reply" | "flickers";

export interface Roles {
  leftOut: (Candidate & { pairs: number })[];
  keptIn: (Candidate & { doubt: Doubt })[];
  volatile: Column[];
  /** The fields by which replies are compared. */
  compared: Column[];
  /** For each call, numbers that are equal for one question and for one reply. */
  questions: Float64Array;
  versions: Float64Array;
  /** The results, by question. */
  groups: number[][];
  /** The closest first. */
  pairs: Pair[];
}

const NEARLY_ALL = 0.9;
/** Of an id, and of a clock, which may show whole seconds. */
const [LEAST_VALUES, LEAST_TIMES] = [10, 3];
/** More are things that the calls have made. */
const MOST_SERVERS = 20;
const MOST_CANDIDATES = 12;
/** How many of the closest pairs that differ in a field are needed, and the share of them whose replies may differ. */
const PROOF = { evident: { pairs: 20, differing: 0.1 }, other: { pairs: 100, differing: 0.02 } };
/** How long a clock's value lasts, with seconds and without. */
const TICKS_MS = [2000, 90_000];

export async function rolesIn(traffic: Traffic, operation: string): Promise<Roles> {
  const noise = await noiseIn(traffic, operation);
  let candidates = await candidatesIn(traffic, noise);
  const keptIn: Roles["keptIn"] = [];
  for (;;) {
    const roles = await assuming(candidates, noise, traffic);
    const trials = candidates.map((candidate) => ({ ...candidate, ...trialOf(candidate, roles) }));
    // One real parameter makes all of them fail, so the least likely goes first.
    const failed =
      trials.find(({ doubt }) => doubt) ?? (flickers(roles) && trials.find(({ isDeclared }) => !isDeclared));
    if (!failed) return { ...roles, leftOut: trials, keptIn };
    keptIn.push({ ...failed, doubt: failed.doubt ?? "flickers" });
    candidates = candidates.filter(({ column }) => column !== failed.column);
  }
}

type Assumed = Omit<Roles, "leftOut" | "keptIn">;

async function assuming(leftOut: readonly Candidate[], noise: readonly Column[], traffic: Traffic): Promise<Assumed> {
  const { columns, count, outcome } = traffic;
  const apart = new Set(leftOut.flatMap(({ column, echoes }) => [column, ...echoes]));
  const keyed = columns.filter((column) => column.side === "request" && !apart.has(column));
  const questions = await combined(keyed, count);
  const groups = groupedBy(questions, (call) => outcome[call] === OUTCOME.result);
  await pace();
  const pairs = closestFirst(pairsIn(groups), traffic);
  await pace();

  const volatile = noise.filter((column) => !apart.has(column) && shareDiffering(pairs, column.digests) > 0);
  const compared = columns.filter((column) => isCompared(column) && !apart.has(column) && !volatile.includes(column));
  return { volatile, compared, questions, versions: await combined(compared, count), groups, pairs };
}

function isCompared(column: Column): boolean {
  const isContent = !column.isFact || column.name === FACT.shape || column.name === FACT.rest;
  return column.side === "reply" && isContent && isInBody(column);
}

/** The least likely to be noise first. */
async function candidatesIn(traffic: Traffic, noise: readonly Column[]): Promise<Candidate[]> {
  const found: Candidate[] = [];
  for (const column of traffic.columns) {
    const isDeclared = column.side === "request" && shareWith(column, TRAIT.declared) > 0.5;
    if (column.side !== "request" || !(isDeclared || canBeNamed(column))) continue;
    await pace();
    const distinct = distinctIn(column);
    const isTime = shareWith(column, TRAIT.now) >= NEARLY_ALL && movesWithClock(column, traffic);
    const isNamed = namesPerCall(column.name);
    // Several clients may each count from 1.
    const isEverNew = distinct >= column.present * (isNamed ? 0.2 : NEARLY_ALL);
    // In a list of arguments, one id makes the whole list new.
    const isList = shareWith(column, TRAIT.repeated) > 0 && !isNamed;
    const isData = shareWith(column, TRAIT.secret) > 0 || shareWith(column, TRAIT.amount) > 0.5;
    const varies = isTime ? distinct >= LEAST_TIMES : isEverNew && distinct >= LEAST_VALUES;
    if (!isDeclared && (isList || isData || namesPerson(column.name) || !varies)) continue;
    // Two clocks that show whole seconds agree, though neither repeats the other.
    const isOwnClock = (echo: Column): boolean =>
      isTime && !isEverNew && echo.name !== column.name && noise.includes(echo);
    // So do a caller and a provider who both count the calls.
    const isOwnCount = (echo: Column): boolean =>
      !isDeclared && shareWith(column, TRAIT.serial) > 0.5 && !namesEchoOf(echo.name, column.name);
    const echoes = echoesOf(column, traffic).filter((echo) => !isOwnClock(echo) && !isOwnCount(echo));
    found.push({ column, isEvident: isTime || isNamed, isDeclared, echoes });
  }
  const likelihood = ({ isDeclared, isEvident, column }: Candidate): number =>
    4 * Number(isDeclared) + 2 * Number(isEvident) + column.present / traffic.count;
  return found.sort((a, b) => likelihood(a) - likelihood(b)).slice(-MOST_CANDIDATES);
}

/** An expression can select it, and nothing else. */
function canBeNamed(column: Column): boolean {
  const { isFact, path } = column;
  // Axis calls every value that it refers to multiRef. Only a struct's members have names of their own.
  const isOnlyMember = /\/multiRef\/[^@]/.test(path) && shareWith(column, TRAIT.repeated) === 0;
  return !isFact && !path.includes(ANY_NAME) && (isOnlyMember || !path.includes("/multiRef"));
}

export function echoesOf(asked: Column, { columns, count }: Traffic): Column[] {
  const repeats = (column: Column): boolean => {
    let [equal, unequal] = [0, 0];
    for (let call = 0; call < count && unequal <= 5 + equal; call++) {
      const [sent, got] = [asked.digests[call], column.digests[call]];
      if (got !== 0 && got === sent) equal++;
      else if (got !== 0 && sent !== 0) unequal++;
    }
    return equal >= 3 && unequal <= equal / 50;
  };
  return columns.filter((column) => column.side === "reply" && canBeNamed(column) && repeats(column));
}

/** Its values follow one another and do not come back. */
function movesWithClock({ digests, present }: Column, { at, count }: Traffic): boolean {
  const span = (at[count - 1] as number) - (at[0] as number);
  const tickMs = TICKS_MS.findLast((tick) => span > 10 * tick) ?? (TICKS_MS[0] as number);
  const firstSeen = new Map<number, number>();
  let old = 0;
  for (const [call, digest] of digests.entries()) {
    const first = firstSeen.get(digest);
    if (first === undefined) firstSeen.set(digest, at[call] as number);
    else if (digest !== 0 && (at[call] as number) - first > tickMs) old++;
  }
  return old <= present * (1 - NEARLY_ALL);
}

/**
 * The reply's fields that are about the reply itself. That a field is new each time is not enough: so is a counter, or
 * the number of the order that the call has placed.
 */
async function noiseIn(traffic: Traffic, operation: string): Promise<Column[]> {
  const noise: Column[] = [];
  for (const column of traffic.columns.filter(isCompared)) {
    await pace();
    if (await isNoise(column, traffic, operation)) noise.push(column);
  }
  return noise;
}

async function isNoise(column: Column, traffic: Traffic, operation: string): Promise<boolean> {
  if (shareWith(column, TRAIT.declared) > 0.5) return true;
  const named = noiseNamedBy(column.name, operation);
  // In a list, a time or a host belongs to its item.
  if (!canBeNamed(column) || shareWith(column, TRAIT.repeated) > 0) return false;
  if (named === "id") return distinctIn(column) >= column.present * NEARLY_ALL;
  if (named === "server" && distinctIn(column) > Math.min(MOST_SERVERS, column.present / 5)) return false;
  if (named === "server" || named === "duration") return await isSameForAllQuestions(column, traffic);
  const isTime = named === "time" || shareWith(column, TRAIT.now) >= NEARLY_ALL;
  return isTime && !timeMayMatter(column.name, operation) && movesWithClock(column, traffic);
}

/** Which server answered, or how long it took, is chance. A server that is asked about is data. */
async function isSameForAllQuestions({ digests }: Column, { columns, count }: Traffic): Promise<boolean> {
  const byChance = (values: ArrayLike<number>): number => {
    const pairs = pairsIn(groupedBy(values, (call) => digests[call] !== 0 && values[call] !== 0));
    return pairs.length < PROOF.evident.pairs ? Number.POSITIVE_INFINITY : shareDiffering(pairs, digests);
  };
  const overall = byChance(new Uint8Array(count).fill(1));
  for (const asked of columns.filter(({ side }) => side === "request")) {
    await pace();
    // The time of a call goes with everything that changes slowly.
    if (shareWith(asked, TRAIT.now) < NEARLY_ALL && byChance(asked.digests) < overall / 2) return false;
  }
  return true;
}

function trialOf({ column, isEvident, isDeclared }: Candidate, roles: Assumed): { pairs: number; doubt?: Doubt } {
  const { digests } = column;
  const pairs = roles.pairs.filter(([earlier, later]) => digests[earlier] !== digests[later]);
  if (isDeclared) return { pairs: pairs.length };
  const needed = isEvident ? PROOF.evident : PROOF.other;
  const differing = shareDiffering(closest(pairs, needed.pairs), roles.versions);
  if (pairs.length >= PROOF.evident.pairs && differing > needed.differing) {
    return { pairs: pairs.length, doubt: "changes-reply" };
  }
  return pairs.length < needed.pairs ? { pairs: pairs.length, doubt: "untried" } : { pairs: pairs.length };
}

/**
 * Whether single calls get another reply than those just before and after them. Data that changes and changes back
 * stays for a while as often as not. So this is what a parameter looks like that matters only now and then.
 */
function flickers({ groups, versions }: Assumed): boolean {
  let [once, longer] = [0, 0];
  for (const calls of groups) {
    const runs: { version: number; length: number }[] = [];
    for (const call of calls) {
      const last = runs.at(-1);
      if (last && last.version === versions[call]) last.length++;
      else runs.push({ version: versions[call] as number, length: 1 });
    }
    // Calls that overlap a change may be answered out of order.
    const lasting = new Set(runs.filter(({ length }) => length > 1).map(({ version }) => version));
    for (const [at, { version, length }] of runs.entries()) {
      const [before, after] = [runs[at - 1], runs[at + 1]];
      if (!before || before.version !== after?.version) continue;
      if (length === 1 && before.length > 1 && after.length > 1 && !lasting.has(version)) once++;
      else if (length > 1 && length <= Math.min(before.length, after.length)) longer++;
    }
  }
  return once >= 3 && once > 2 * longer;
}
