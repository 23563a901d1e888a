import { FACT } from "../calls/observing/paths.js";
import { explainReason } from "../calls/reasons.js";
import { TRAIT } from "../storage/database/observations.js";
import { looksLikeRead, writeVerbIn } from "./names.js";
import { echoesOf, type Roles } from "./roles.js";
import { type Column, closest, combined, pace, shareDiffering, shareWith, type Traffic } from "./traffic.js";
import { namesOf, percent } from "./words.js";

// Reasons not to cache that hold whatever a replay says.

export interface Case {
  operation: string;
  traffic: Traffic;
  roles: Roles;
}

const LEAST_PAIRS = 20;
const NEARLY_ALL = 0.9;
/** An acknowledgement has few forms: done, not done, done already. */
const MOST_ACKNOWLEDGEMENTS = 3;

/** The first that holds, as a sentence. */
export async function objectionTo(found: Case): Promise<string | undefined> {
  for (const test of [neverStored, handsOutSecret, differsEachTime, namedAsWrite, saysNothing, variesByHeader]) {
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

/** A write's reply is the same every time too. A read is known by an answer that depends on the question, or on time. */
async function saysNothing({ operation, traffic, roles }: Case): Promise<string | undefined> {
  const echoes = new Set<Column>();
  for (const column of traffic.columns.filter(({ side }) => side === "request")) {
    await pace();
    for (const echo of echoesOf(column, traffic)) echoes.add(echo);
  }
  const content = roles.compared.filter(
    (column) => !echoes.has(column) && column.name !== FACT.shape && shareWith(column, TRAIT.acknowledges) < NEARLY_ALL,
  );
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
  const isUniform = usual >= NEARLY_ALL || (shares.size <= MOST_ACKNOWLEDGEMENTS && !isRead);
  if (roles.groups.length === 0 || !isUniform || (isRead && isFixedList(content, roles))) return undefined;
  const how = usual > 0.999 ? "always" : "mostly";
  return (
    `Apart from what it repeats of the request, it ${how} answers the same, as a write that answers "OK" does. ` +
    "Only you can know that it is a read."
  );
}

/** Such as the list of countries. */
function isFixedList(content: readonly Column[], { leftOut }: Roles): boolean {
  const lists = content.filter((column) => shareWith(column, TRAIT.repeated) >= NEARLY_ALL);
  return lists.length > 0 && leftOut.every(({ isEvident, isDeclared }) => isEvident || isDeclared);
}

/** Such a header is not in the key, and only the service's own settings can put it there. */
function variesByHeader({ traffic, roles: { pairs, versions } }: Case): string | undefined {
  for (const { digests, name, side } of traffic.columns) {
    if (side !== "http") continue;
    const across = pairs.filter(([earlier, later]) => digests[earlier] !== digests[later]);
    const within = pairs.filter(([earlier, later]) => digests[earlier] === digests[later]);
    const soon = closest(across, LEAST_PAIRS);
    const differing = shareDiffering(soon, versions);
    const isTelling = soon.length >= 3 && within.length >= LEAST_PAIRS && differing >= 0.3;
    if (isTelling && differing > 4 * shareDiffering(within, versions) + 0.2) {
      return (
        `The reply depends on the HTTP header ${name}: ${percent(differing)} of the calls that differed only in it got ` +
        "another reply. Add it to the service's keyHeaders, and observe again."
      );
    }
  }
  return undefined;
}
