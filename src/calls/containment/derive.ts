import type { Edit } from "../../formats/xml/edit.js";
import { NotDerivable } from "./nodes.js";
import { type Clause, entails, holds, sideOf } from "./predicates.js";
import type { ContainmentRule, Query } from "./query.js";
import { columnName, type Part, type Row, type Rows } from "./rows.js";

/** The edits that turn the reply to `broad` into that to `narrow`, which it contains. Throws NotDerivable. */
export function narrowingEdits(source: Rows, broad: Query, narrow: Query, rule: ContainmentRule): Edit[] {
  const tests = narrow.clauses
    .filter((clause) => !entails(broad.clauses, clause))
    .map((clause) => testOf(source, clause));
  const edits: Edit[] = [];
  let kept = 0;
  for (const [index, row] of source.rows.entries()) {
    const results = tests.map((test) => test(index));
    if (results.includes(undefined)) throw new NotDerivable("a field to filter on is missing, or does not parse");
    if (results.includes(false)) edits.push({ start: row.start, end: row.end, text: "" });
    else {
      kept++;
      for (const { start, end } of unwanted(row, broad, narrow, rule)) edits.push({ start, end, text: "" });
    }
  }
  if (kept === 0 && rule.empty === "live") throw new NotDerivable("the result is empty");
  const counts = source.counts.map((span) => ({ ...span, text: String(kept) }));
  return [...edits, ...counts];
}

/** A row that fails its own query shows that the provider filters otherwise than the rule says. Throws NotDerivable. */
export function requireConsistent(source: Rows, { clauses }: Query): void {
  for (const test of clauses.map((clause) => testOf(source, clause))) {
    if (source.rows.some((_row, index) => test(index) === false))
      throw new NotDerivable("a row does not satisfy the filters of its own request");
  }
}

/** Whether a row satisfies a clause, or undefined if that cannot be told. */
function testOf({ columns }: Rows, clause: Clause): (row: number) => boolean | undefined {
  const parts = clause.map((predicate) => ({
    predicate,
    column: columns.get(columnName(predicate)),
    // A repeated field matches if any of its values does. For a range or "ne", providers differ.
    takesMany: predicate.op !== "ne" && !sideOf(predicate.op),
  }));
  return (row) => {
    let result = false;
    for (const { predicate, column, takesMany } of parts) {
      const values = column?.[row];
      if (!values || (values.length > 1 && !takesMany)) return undefined;
      for (const value of values) {
        const one = holds(predicate, value);
        if (one === undefined) return undefined;
        result ||= one;
      }
    }
    return result;
  };
}

const NONE: Part[] = [];

function unwanted({ parts }: Row, broad: Query, { fields }: Query, rule: ContainmentRule): Part[] {
  if (!fields) return NONE;
  const optional = parts.filter(({ name }) => !rule.fields?.always.includes(name));
  if (broad.fields && optional.some(({ name }) => !broad.fields?.includes(name)))
    throw new NotDerivable("a row has a field that was not asked for");
  // A provider may follow its schema's order or the request's. Where the two agree, it makes no difference.
  const present = [...new Set(parts.map(({ name }) => name))].filter((name) => fields.includes(name));
  if (present.join(" ") !== fields.join(" "))
    throw new NotDerivable("a row lacks a wanted field, or has them in another order");
  return optional.filter(({ name }) => !fields.includes(name));
}
