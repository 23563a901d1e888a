import { sha256 } from "../../base/digest.js";
import type { Listing } from "../../storage/database/entry.js";
import { type Clause, type Predicate, sameField, sideOf } from "./predicates.js";
import type { ContainmentRule, Query } from "./query.js";
import { wordsOf } from "./scalars.js";

// The query directory's index. A cached query is listed under tokens from a few of its clauses, and a new query looks
// under every combination of the tokens that it implies. So the work depends on the query, not on how many are cached.
// The index only proposes: contains() decides. Listings are stored, so a change here loses hits until entries expire.

interface Token {
  kind: "value" | "text" | "range";
  name: string;
  /** For a range: the greater, the broader. */
  bound: number;
}

/** How many tokens of each kind go into one listing. */
const ROOM = { value: 3, text: 1, range: 1 };
const KINDS = ["value", "text", "range"] as const;
const MOST_LISTINGS = 32;
const MOST_PROBES = 600;
const TEXT_LENGTH = 16;

export function listingsOf(family: string, { clauses }: Query): Listing[] {
  let combinations: Token[][] = [[]];
  for (const kind of KINDS) {
    let room = ROOM[kind];
    for (const clause of clauses) {
      const tokens = clause.map((predicate) => tokenOf(predicate, predicate.op, predicate.value.text));
      if (
        room === 0 ||
        tokens.some((token) => token?.kind !== kind) ||
        tokens.length * combinations.length > MOST_LISTINGS
      )
        continue;
      room--;
      combinations = combinations.flatMap((chosen) => tokens.map((token) => [...chosen, token as Token]));
    }
  }
  return combinations.map((tokens) => listingOf(family, tokens));
}

/** Where the queries that may contain this one are listed, the most specific first. */
export function probesOf(family: string, { clauses }: Query, rule: ContainmentRule): Listing[] {
  const implied = new Map(
    clauses.flatMap((clause) => impliedBy(clause, rule)).map((token) => [`${token.name} ${token.bound}`, token]),
  );
  let combinations: Token[][] = [[]];
  for (const token of [...implied.values()].sort((a, b) => Number(a.kind === "text") - Number(b.kind === "text"))) {
    if (combinations.length >= MOST_PROBES) break;
    const open = combinations.filter(
      (chosen) => chosen.filter(({ kind }) => kind === token.kind).length < ROOM[token.kind],
    );
    combinations = [...combinations, ...open.map((chosen) => [...chosen, token])].slice(0, MOST_PROBES);
  }
  return combinations.sort((a, b) => b.length - a.length).map((tokens) => listingOf(family, tokens));
}

/** A clause implies another only if each of its predicates implies one there, so its first predicate is enough. */
function impliedBy([predicate]: Clause, rule: ContainmentRule): Token[] {
  if (!predicate) return [];
  const { op, value } = predicate;
  const ops = rule.filters
    .filter((filter) => filter.field.some((field) => sameField({ ...filter, field }, predicate)))
    .map((filter) => filter.op);
  const startsOf = (text: string): string[] =>
    Array.from({ length: Math.min(text.length, TEXT_LENGTH) }, (_none, at) => text.slice(0, at + 1));
  return [...new Set(ops)].flatMap((broader) => {
    let texts = broader === op || op === "eq" || (sideOf(op) && sideOf(op) === sideOf(broader)) ? [value.text] : [];
    if (broader === "keywords") texts = texts.flatMap(wordsOf);
    if (broader === "prefix") texts = texts.flatMap(startsOf);
    if (broader === "contains" && op !== "ne" && !sideOf(op)) {
      texts = Array.from({ length: Math.min(value.text.length, 64) }, (_none, at) =>
        startsOf(value.text.slice(at)),
      ).flat();
    }
    return texts.flatMap((text) => tokenOf(predicate, broader, text) ?? []);
  });
}

function tokenOf({ field, value }: Predicate, op: Predicate["op"], text: string): Token | undefined {
  const side = sideOf(op);
  if (side) return { kind: "range", name: `${side} ${field}`, bound: side === "upper" ? value.near : -value.near };
  if (op === "ne") return undefined;
  if (op === "eq") return { kind: "value", name: `eq ${field} ${text}`, bound: 0 };
  return { kind: "text", name: `${op} ${field} ${text.slice(0, TEXT_LENGTH)}`, bound: 0 };
}

function listingOf(family: string, tokens: Token[]): Listing {
  const names = [...new Set(tokens.map(({ name }) => name))].sort();
  return {
    bucket: sha256([family, ...names].join("\n")).slice(0, 12),
    bound: tokens.reduce((sum, { bound }) => sum + bound, 0),
  };
}
