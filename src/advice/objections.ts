import { FACT } from "../calls/observing/paths.js";
import { explainReason } from "../calls/reasons.js";
import { TRAIT } from "../storage/database/observations.js";
import { looksLikeRead, writeVerbIn } from "./names.js";
import { echoesOf, type Roles } from "./roles.js";
import {
  type Column,
  closest,
  combined,
  distinctIn,
  pace,
  pairsIn,
  shareDiffering,
  shareWith,
  type Traffic,
} from "./traffic.js";
import { namesOf, percent } from "./words.js";

// Reasons not to cache that hold whatever a replay says.

export interface Case {
  operation: string;
  traffic: Traffic;
  roles: Roles;
  /** The digest that the gateway gave a value. */
  digestOf(value: string): number;
}

const LEAST_PAIRS = 20;
const NEARLY_ALL = 0.9;
/** An acknowledgement has few forms: done, not done, done already. */
const MOST_ACKNOWLEDGEMENTS = 3;
const DONE = "OK Ok ok ACK true True SUCCESS Success success DONE Done done ACCEPTED Accepted accepted".split(" ");
/** How seldom chance alone may blame a header. */
const BY_CHANCE = 0.01;

/** The first that holds, as a sentence. */
export async function objectionTo(found: Case): Promise<string | undefined> {
  const tests = [
    neverStored,
    handsOutSecret,
    differsEachTime,
    namedAsWrite,
    saysNothing,
    carriesWrites,
    variesByHeader,
  ];
  for (const test of tests) {
    await pace();
    const objection = await test(found);
    if (objection) return objection;
  }
  return undefined;
}

function neverStored({ traffic: { columns, count } }: Case): string | undefined {
  const withheld = columns.find(({ path, present }) => path.startsWith(FACT.withheld) && present > count / 2);
  if (!withheld) return undefined;
  const { meaning = "", setting } = explainReason(withheld.name) ?? {};
  return `Its replies would not be stored (${withheld.name}). ${meaning}${setting ? ` See ${setting}.` : ""}`.trim();
}

function handsOutSecret({ traffic }: Case): string | undefined {
  const secrets = traffic.columns.filter((column) => column.side === "reply" && shareWith(column, TRAIT.secret) > 0.1);
  if (secrets.length === 0) return undefined;
  return `The reply hands out what looks like a secret, in ${namesOf(secrets)}. If it is none, name it in notSecret.`;
}

function differsEachTime({ roles: { pairs, versions, compared } }: Case): string | undefined {
  const soon = closest(pairs, LEAST_PAIRS);
  if (soon.length < LEAST_PAIRS || shareDiffering(soon, versions) < NEARLY_ALL) return undefined;
  const always = compared.filter(({ digests }) => shareDiffering(soon, digests) >= NEARLY_ALL);
  const where = always.length > 0 ? `, in ${namesOf(always)}` : "";
  return `The same request gets another reply each time${where}. It may count, or create something.`;
}

function namedAsWrite({ operation }: Case): string | undefined {
  const verb = writeVerbIn(operation);
  return verb && `Its name has "${verb}", so it may change something, and a hit would not reach the provider.`;
}

/** The compared fields that do not repeat one of the request's. */
async function ownFields({ traffic, roles }: Case): Promise<Column[]> {
  const echoes = new Set<Column>();
  for (const column of traffic.columns.filter(({ side }) => side === "request")) {
    await pace();
    for (const echo of echoesOf(column, traffic)) echoes.add(echo);
  }
  return roles.compared.filter((column) => !echoes.has(column) && column.name !== FACT.shape);
}

/** A write's reply is the same every time too. A read is known by an answer that depends on the question, or on time. */
async function saysNothing(found: Case): Promise<string | undefined> {
  const { operation, traffic, roles } = found;
  const content = (await ownFields(found)).filter((column) => shareWith(column, TRAIT.acknowledges) < NEARLY_ALL);
  const contents = await combined(content, traffic.count);

  // Each question counts once, or a single popular one would make any answer the usual one.
  const shares = new Map<number, number>();
  for (const calls of roles.groups) {
    for (const call of calls) {
      const one = contents[call] as number;
      shares.set(one, (shares.get(one) ?? 0) + 1 / calls.length / roles.groups.length);
    }
  }
  const usual = [...shares.values()].reduce((most, share) => Math.max(most, share), 0);
  const isRead = looksLikeRead(operation);
  const isUniform =
    usual >= NEARLY_ALL || (!isRead && (shares.size <= MOST_ACKNOWLEDGEMENTS || ignoresQuestion(contents, roles)));
  if (roles.groups.length === 0 || !isUniform || (isRead && isFixedList(content, roles))) return undefined;
  const how = usual > 0.999 ? "always" : "mostly";
  return (
    `Apart from what it repeats of the request, it ${how} answers the same, as a write that answers "OK" does. ` +
    "Only you can know that it is a read."
  );
}

/** Calls that follow one another get the same whatever they ask, such as the number of the current batch. */
function ignoresQuestion(contents: Float64Array, { groups, questions }: Roles): boolean {
  const neighbours = pairsIn([groups.flat().sort((a, b) => a - b)]);
  const across = neighbours.filter(([earlier, later]) => questions[earlier] !== questions[later]);
  return across.length >= LEAST_PAIRS && shareDiffering(across, contents) <= 1 - NEARLY_ALL;
}

/** One operation, such as `call` or `Execute`, may stand for many. */
async function carriesWrites(found: Case): Promise<string | undefined> {
  const { operation, roles, digestOf } = found;
  if (looksLikeRead(operation)) return undefined;
  const done = new Set(DONE.map(digestOf));
  const own = await ownFields(found);
  const varying = own.filter((column) => distinctIn(column) > 1);
  const saysOnlyDone = (call: number): boolean =>
    varying.every(({ digests }) => digests[call] === 0 || done.has(digests[call] as number)) &&
    own.some(({ digests }) => done.has(digests[call] as number));
  if (!roles.groups.some((calls) => calls.every(saysOnlyDone))) return undefined;
  return (
    'Some of its requests get nothing but an "OK" or a "true", so it may carry writes beside its reads. ' +
    "Cache the reads alone, with onlyIf."
  );
}

/** Such as the list of countries. */
function isFixedList(content: readonly Column[], { leftOut }: Roles): boolean {
  const lists = content.filter((column) => shareWith(column, TRAIT.repeated) >= NEARLY_ALL);
  return lists.length > 0 && leftOut.every(({ isEvident, isDeclared }) => isEvident || isDeclared);
}

/** Such a header is not in the key, and only the service's own settings can put it there. */
async function variesByHeader({ traffic, roles }: Case): Promise<string | undefined> {
  const { pairs, versions } = roles;
  for (const { digests, name, side } of traffic.columns) {
    if (side !== "http") continue;
    await pace();
    const across = pairs.filter(([earlier, later]) => digests[earlier] !== digests[later]);
    const within = pairs.filter(([earlier, later]) => digests[earlier] === digests[later]);
    const soon = closest(across, LEAST_PAIRS);
    const differing = shareDiffering(soon, versions);
    const isTelling = soon.length >= 3 && within.length >= LEAST_PAIRS && differing >= 0.3;
    const mattersOften = isTelling && differing > 4 * shareDiffering(within, versions) + 0.2;
    if (!mattersOften && !singlesOut(digests, roles)) continue;
    const who = mattersOften
      ? `${percent(differing)} of the calls that differed only in it`
      : "calls with one of its values";
    return (
      `The reply depends on the HTTP header ${name}: ${who} got another reply. ` +
      "Add it to the service's keyHeaders, and observe again."
    );
  }
  return undefined;
}

/** Whether the calls with one value keep getting another reply than those just before and after them: one customer's own prices. */
function singlesOut(values: Uint32Array, { groups, versions }: Roles): boolean {
  const byValue = new Map<number, { calls: number; odd: number }>();
  const all = { calls: 0, odd: 0 };
  for (const calls of groups) {
    // A visit is the calls in a row that have one value.
    const visits = calls.filter((call, at) => at === 0 || values[call] !== values[calls[at - 1] as number]);
    for (let at = 1; at < visits.length - 1; at++) {
      const [before, call, after] = visits.slice(at - 1, at + 2) as [number, number, number];
      if (versions[before] !== versions[after]) continue;
      const own = byValue.get(values[call] as number) ?? { calls: 0, odd: 0 };
      byValue.set(values[call] as number, own);
      for (const counts of [own, all]) {
        counts.calls++;
        if (versions[call] !== versions[before]) counts.odd++;
      }
    }
  }
  const isTelling = ({ calls, odd }: typeof all): boolean =>
    odd >= 2 && odd >= calls * NEARLY_ALL && byValue.size * (all.odd / all.calls) ** odd < BY_CHANCE;
  return [...byValue.values()].some(isTelling);
}
