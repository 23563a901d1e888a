import { isReference } from "../../formats/soap/envelope.js";
import { inBytes, type Message } from "../../formats/soap/message.js";
import { isAttribute, type Leaf, leavesOf, nameOf, setValue, valueSpan } from "../../formats/xml/leaves.js";
import { nodesBuiltFor, subtree } from "../../formats/xml/tree.js";
import type { Credentials } from "../keys/credentials.js";
import type { PerCallValue } from "../keys/per-call.js";
import { mayBeSecret } from "../keys/secret-names.js";
import { standings } from "../keys/secrets.js";
import type { OperationRule } from "../rules/operation-rule.js";
import { type Plan, planOf, type Slot } from "./plan.js";
import { DATA, FIXED, type Layout } from "./prints.js";
import { type Frame, questionIn } from "./question.js";
import type { Guess } from "./slot-guesser.js";

/** What a full parse has left of a request. */
export interface Basis {
  message: Message;
  credentials: Credentials;
  perCall: readonly PerCallValue[];
  /** Unless the call is bypassed. */
  frame?: Frame;
}

/** What a node of a tree takes in memory, roughly. */
const NODE_BYTES = 1000;
/** The same for a character of its text, with the names, values and declarations that are cut from that. */
const CHARACTER_BYTES = 5;
const HEADER_BYTES = 32;

/**
 * Plans requests that differ from a parsed one only in per-call values and in the Body's data. Their data is written
 * into its tree, and the key is made from that as from any other.
 */
export class Shape {
  /** The tree holds one request's data at a time. */
  private turn: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly plan: Plan,
    readonly layout: Layout,
    private readonly tree: { frame: Frame; leaves: readonly (Leaf | undefined)[] } | undefined,
    readonly bytes: number,
  ) {}

  /** Undefined unless it is certain which values the plan depends on. */
  static of(plan: Plan, basis: Basis, guesses: readonly Guess[]): Shape | undefined {
    const { message, frame } = basis;
    const { readsByRow, writesByRow, containment } = plan.rule as OperationRule;
    if (!message.wholeBody || readsByRow || writesByRow || containment) return undefined;
    if (subtree(message.root).some(isReference)) return undefined;
    const keyedBy = frame ? [...frame.keyRule.expressions, frame.rule.overriddenServiceKey] : [];
    if (keyedBy.some((expression) => expression && !expression.isPlainPath)) return undefined;

    const data = dataIn(basis, plan.rule as OperationRule);
    const leaves = guesses.map(({ start, value }) => {
      const found = data.get(start);
      return found?.end === start + value.length && !mayNameSecret(value) ? found.leaf : undefined;
    });
    const layout = guesses.map((guess, at) => (leaves[at] ? DATA : (fieldAt(guess, plan.slots) ?? FIXED)));
    if (!frame) return new Shape(plan, layout, undefined, 0);
    return new Shape(plan, layout, { frame, leaves }, sizeOf(frame));
  }

  /** For a request with the same print and the same fixed values. Undefined if it must be parsed after all. */
  planFor(guesses: readonly Guess[]): Plan | Promise<Plan | undefined> | undefined {
    const { layout, tree } = this;
    const slots: Slot[] = [];
    for (const [at, { start, value }] of guesses.entries()) {
      const field = layout[at] as number;
      if (field === DATA && mayNameSecret(value)) return undefined;
      if (field >= 0) slots.push({ field, start, end: start + value.length });
    }
    const plan = withValues(this.plan, layout, guesses);
    plan.slots = slots;
    if (!tree) return plan;

    const planned = this.turn.then(async () => {
      for (const [at, leaf] of tree.leaves.entries()) if (leaf) setValue(leaf, (guesses[at] as Guess).value);
      const cached = await questionIn(tree.frame);
      if (typeof cached === "string") return undefined;
      plan.cached = cached;
      return plan;
    });
    this.turn = planned.catch(() => undefined);
    return planned;
  }
}

/** The per-call field that a guess has found, if it has. */
export function fieldAt({ start, value }: Guess, slots: readonly Slot[]): number | undefined {
  return slots.find((slot) => slot.start === start && slot.end === start + value.length)?.field;
}

/** A copy of the plan, with the per-call values of another request. */
export function withValues(plan: Plan, layout: Layout, guesses: readonly Guess[]): Plan {
  const values = [...plan.values];
  for (const [at, field] of layout.entries()) if (field >= 0) values[field] = (guesses[at] as Guess).value;
  return planOf(plan, values);
}

/** The frame keeps the credentials that have left its tree, and all of the request's headers. */
function sizeOf({ message, headers, path }: Frame): number {
  const head = headers.reduce((sum, text) => sum + HEADER_BYTES + text.length, path.length);
  const tree = NODE_BYTES * nodesBuiltFor(message.document) + CHARACTER_BYTES * message.text.length;
  return head + tree + message.bytes.buffer.byteLength;
}

/** As in "password=x". */
function mayNameSecret(value: string): boolean {
  return value.includes("=");
}

/** The Body's elements whose values matter to nothing but the key, by where those start in the request's bytes. */
function dataIn(basis: Basis, rule: OperationRule): Map<number, { leaf: Leaf; end: number }> {
  const { message, credentials, perCall } = basis;
  const standingOf = standings(message, [...credentials.blocks, ...credentials.fields]);
  const apart = new Set(perCall.map(({ leaf }) => leaf));
  const isData = (leaf: Leaf): boolean =>
    !isAttribute(leaf) &&
    !apart.has(leaf) &&
    standingOf(leaf) === "anywhere" &&
    !mayBeSecret(nameOf(leaf), "anywhere") &&
    !rule.readsFirst(leaf);
  const spans = leavesOf(message.body)
    .filter(isData)
    .map((leaf) => ({ leaf, ...valueSpan(message.text, leaf) }));
  return new Map(inBytes(message, spans).map((span) => [span.start, span]));
}
