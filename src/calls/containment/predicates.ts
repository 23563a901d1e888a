import type { FilterConfig } from "../../config/containment.js";
import { compare, type Kind, type Scalar, wordsOf } from "./scalars.js";

/** Predicates are stored with their entries, so fields are only ever added. */
export interface Predicate extends Kind {
  /** The path of a field within a row. */
  field: string;
  /** "keywords" holds one word here. */
  op: FilterConfig["op"];
  value: Scalar;
  /** The value as the request gives it. */
  given: string;
}

/** An OR of predicates. A query is an AND of clauses. */
export type Clause = readonly Predicate[];

/** Undefined if the two cannot be compared. */
export function holds({ op, value }: Pick<Predicate, "op" | "value">, found: Scalar): boolean | undefined {
  if (found.scale !== value.scale) return undefined;
  if (op === "eq") return found.text === value.text;
  if (op === "ne") return found.text !== value.text;
  if (op === "contains") return found.text.includes(value.text);
  if (op === "prefix") return found.text.startsWith(value.text);
  if (op === "keywords") return found.text.includes(value.text) && wordsOf(found.text).includes(value.text);
  const order = compare(found, value);
  return op === "lt" ? order < 0 : op === "le" ? order <= 0 : op === "gt" ? order > 0 : order >= 0;
}

export function sameField(
  a: Omit<Predicate, "value" | "op" | "given">,
  b: Omit<Predicate, "value" | "op" | "given">,
): boolean {
  return a.field === b.field && a.type === b.type && a.ignoreCase === b.ignoreCase;
}

export function sideOf(op: Predicate["op"]): "upper" | "lower" | undefined {
  return op === "lt" || op === "le" ? "upper" : op === "gt" || op === "ge" ? "lower" : undefined;
}

/** Whether every value that satisfies `narrow` satisfies `broad`. */
export function implies(narrow: Predicate, broad: Predicate): boolean {
  if (!sameField(narrow, broad) || narrow.value.scale !== broad.value.scale) return false;
  if (narrow.op === broad.op && narrow.value.text === broad.value.text) return true;
  if (broad.op === "ne") return holds(narrow, broad.value) === false;
  if (narrow.op === "eq") return holds(broad, narrow.value) === true;
  if (sideOf(narrow.op)) {
    if (sideOf(narrow.op) !== sideOf(broad.op)) return false;
    const isOpen = narrow.op === "lt" || narrow.op === "gt";
    return holds(broad, narrow.value) === true || (isOpen && narrow.value.text === broad.value.text);
  }
  const within = (broad.op === "contains" && narrow.op !== "ne") || (broad.op === "prefix" && narrow.op === "prefix");
  return within && holds(broad, narrow.value) === true;
}

/** Whether rows that satisfy all of `clauses` satisfy `other`: Propositions 1 and 2 of active query caching. */
export function entails(clauses: readonly Clause[], other: Clause): boolean {
  return clauses.some((clause) => clause.every((narrow) => other.some((broad) => implies(narrow, broad))));
}

export function describeClause(clause: Clause): string {
  return clause
    .map(
      ({ field, op, given, type, ignoreCase }) =>
        `${field} ${op} ${type === "string" ? JSON.stringify(given) : given}${ignoreCase ? " ignoring case" : ""}`,
    )
    .join(" OR ");
}
