import { relatesToBlocks } from "../../formats/soap/addressing.js";
import { isReference } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import { replaceContent } from "../../formats/xml/edit.js";
import { isAttribute, type Leaf, leavesOf, lineageOf, nameOf, valueIn, valueSpan } from "../../formats/xml/leaves.js";
import type { Element, Node } from "../../formats/xml/tree.js";
import { MESSAGE_ID, type PerCallField, type PerCallRule } from "../keys/per-call.js";
import type { Plan } from "../planning/plan.js";
import type { Echo } from "./stored-reply.js";

// Where a reply repeats its request's per-call values. Name and value must both match. Where that could be chance, or
// the value came back altered, nothing is guessed: the reply then fits only callers who send the same value.

export interface Echoes {
  /** In order, as spans of the envelope's text. */
  found: Echo[];
  /** The fields whose value the reply may repeat in a place that is not among those. */
  unsure: Set<PerCallField>;
}

interface Sent {
  field: PerCallField;
  value: string;
}

/** A counter or the like, which data can equal by chance. */
const GUESSABLE = /^(\d{1,8}|.{1,2})$/s;
/** From this length a value is not met by chance. */
export const UNMISTAKABLE_LENGTH = 16;
/** Names that a reply's own data has too. */
const COMMON_NAME = /^(id|ref|key|no|nr|num|number|code|name|value|type|item|version|index|seq)$/i;
/** Each costs a search of the reply. */
const MOST_SEARCHED = 32;

/** Throws XPathError. */
export function echoesOf(reply: Message, { fields, values }: Plan): Echoes {
  const sent = fields.map((field, at) => ({ field, value: values[at] as string }));
  const repeatable = sent.filter(({ field }) => field.rules.length > 0);
  const finder = new EchoFinder(reply, repeatable);
  for (const one of repeatable) finder.find(one);

  const relatesTo = fields.some(({ id }) => id === MESSAGE_ID) ? relatesToBlocks(reply) : [];
  const others = [...finder.repeated].filter(([leaf]) => !relatesTo.includes(leaf as Element));
  const found = [
    ...relatesTo.map((block) => relatesToEcho(block, reply)),
    ...others.map(([leaf, of]) => echoAt(leaf, of, reply)),
  ].sort((a, b) => a.start - b.start);

  const { unsure } = finder;
  if (!reply.wholeBody) {
    // The tree holds only the Body's start, so the rest can be searched but not mended.
    const body = reply.text.slice(valueSpan(reply.text, reply.body).start);
    for (const [at, { field, value }] of repeatable.entries()) {
      if (at >= MOST_SEARCHED || /[^ -%(-;=?-~]/.test(value) || body.includes(value.trim())) unsure.add(field);
    }
  }
  return { found, unsure };
}

/** The per-call values that still stand in a text, outside its echoes. */
export function leftOver(
  text: string,
  echoes: readonly Echo[],
  { fields, values }: Plan,
  least: number,
): PerCallField[] {
  const isEchoAt = (at: number): boolean => echoes.some(({ start, end }) => at >= start && at < end);
  const standsOutside = (value: string): boolean => {
    let at = text.indexOf(value);
    while (at !== -1 && isEchoAt(at)) at = text.indexOf(value, at + value.length);
    return at !== -1;
  };
  return fields.slice(0, MOST_SEARCHED).filter((_field, at) => {
    const value = values[at]?.trim() ?? "";
    return value.length >= least && standsOutside(value);
  });
}

class EchoFinder {
  readonly repeated = new Map<Leaf, Sent[]>();
  readonly unsure = new Set<PerCallField>();
  private readonly selections = new Map<PerCallRule, Leaves>();
  private everywhere: Leaves | undefined;
  private readonly sentValues: Set<string>;

  constructor(
    private readonly reply: Message,
    sent: readonly Sent[],
  ) {
    this.sentValues = new Set(sent.map(({ value }) => value.trim()));
  }

  find(sent: Sent): void {
    const { field } = sent;
    const value = sent.value.trim();
    this.everywhere ??= new Leaves(leavesOf(this.reply.root));
    const sameName = this.everywhere.named(field.name);
    for (const { rule, direct } of field.rules) {
      const selection = this.selectionOf(rule);
      const expected = rule.renamed && direct ? selection.all : selection.named(field.name);
      const isExpected = rule.renamed || expected.holding(value).length > 0;
      const places = this.nearest(isExpected ? expected : sameName, field, value);
      const equal = places.holding(value);

      const isCommon = !rule.renamed && COMMON_NAME.test(field.name);
      const standsApart = !isExpected || equal.length > 1 || equal.some((leaf) => !this.isInSamePart(leaf, field));
      const mayBeChance =
        GUESSABLE.test(value) && (places.holdsOtherThan(this.sentValues) || (isCommon && standsApart));
      if (equal.length > 0 && mayBeChance) this.unsure.add(field);
      else for (const leaf of equal) this.add(leaf, sent);
      if (places.holdsAltered(value, this.sentValues)) this.unsure.add(field);
    }
    if (value.length >= UNMISTAKABLE_LENGTH) for (const leaf of sameName.holding(value)) this.add(leaf, sent);
  }

  /** A header's `id` that the reply's header repeats has nothing to do with an `id` in its Body. */
  private nearest(places: Group, field: PerCallField, value: string): Group {
    if (!COMMON_NAME.test(field.name) || !GUESSABLE.test(value)) return places;
    const near = places.inPart(field.inHeader, (leaf) => this.isInSamePart(leaf, field));
    return near.holding(value).length > 0 ? near : places;
  }

  private isInSamePart(leaf: Leaf, { inHeader }: PerCallField): boolean {
    return lineageOf(leaf).includes(this.reply.header as Node) === inHeader;
  }

  private selectionOf(rule: PerCallRule): Leaves {
    const known = this.selections.get(rule) ?? new Leaves([...new Set(rule.inReply(this.reply).flatMap(leavesOf))]);
    this.selections.set(rule, known);
    return known;
  }

  private add(leaf: Leaf, sent: Sent): void {
    const known = this.repeated.get(leaf) ?? [];
    if (!known.includes(sent)) this.repeated.set(leaf, [...known, sent]);
  }
}

/** Some of a reply's leaves, by name. */
class Leaves {
  private readonly byName: Map<string, Leaf[]>;
  private readonly groups = new Map<string | undefined, Group>();

  constructor(private readonly leaves: Leaf[]) {
    this.byName = groupBy(leaves, nameOf);
  }

  get all(): Group {
    return this.named(undefined);
  }

  named(name: string | undefined): Group {
    const group = this.groups.get(name) ?? new Group(name === undefined ? this.leaves : (this.byName.get(name) ?? []));
    this.groups.set(name, group);
    return group;
  }
}

/** The leaves in which one value may stand, by their trimmed values. A list's items ask the same of it many times. */
class Group {
  private readonly byValue: Map<string, Leaf[]>;
  private readonly parts = new Map<boolean, Group>();
  private others: string[] | undefined;

  constructor(private readonly leaves: Leaf[]) {
    this.byValue = groupBy(leaves, (leaf) => valueIn(leaf).trim());
  }

  holding(value: string): Leaf[] {
    return this.byValue.get(value) ?? [];
  }

  inPart(inHeader: boolean, isThere: (leaf: Leaf) => boolean): Group {
    const part = this.parts.get(inHeader) ?? new Group(this.leaves.filter(isThere));
    this.parts.set(inHeader, part);
    return part;
  }

  holdsOtherThan(sent: ReadonlySet<string>): boolean {
    return this.othersThan(sent).length > 0;
  }

  /** In another letter case, padded, cut short, inside a longer text, or behind a reference. */
  holdsAltered(value: string, sent: ReadonlySet<string>): boolean {
    const others = this.othersThan(sent);
    if (others.length * sent.size > 200_000) return true;
    const lowerCase = value.toLowerCase();
    const isAltered = (other: string): boolean => {
      if (other === lowerCase || other.replace(/^0+/, "") === value.replace(/^0+/, "")) return true;
      return !GUESSABLE.test(value) && (other.includes(lowerCase) || (other.length >= 8 && lowerCase.includes(other)));
    };
    return others.some(isAltered) || this.holding("").some((leaf) => !isAttribute(leaf) && isReference(leaf));
  }

  private othersThan(sent: ReadonlySet<string>): string[] {
    this.others ??= [...this.byValue.keys()]
      .filter((value) => value && !sent.has(value))
      .map((value) => value.toLowerCase());
    return this.others;
  }
}

function groupBy(leaves: readonly Leaf[], keyOf: (leaf: Leaf) => string): Map<string, Leaf[]> {
  const groups = new Map<string, Leaf[]>();
  for (const leaf of leaves) {
    const key = keyOf(leaf);
    const group = groups.get(key);
    if (group) group.push(leaf);
    else groups.set(key, [leaf]);
  }
  return groups;
}

/** The specification says that it repeats the MessageID, so its value is not compared. */
function relatesToEcho(block: Element, { encoding }: Message): Echo {
  const { start, end, text } = replaceContent(block, "\0");
  const [before = "", after = ""] = text.split("\0");
  return { start, end, before, after, encoding };
}

function echoAt(leaf: Leaf, sent: Sent[], { text, encoding }: Message): Echo {
  let { start, end } = valueSpan(text, leaf);
  const quote = isAttribute(leaf) ? text[end] : undefined;
  const trimmed = sent.some(({ value }) => value !== valueIn(leaf));
  if (trimmed) {
    // Space that the provider put around the value stays.
    const content = text.slice(start, end);
    start += content.length - content.trimStart().length;
    end -= content.length - content.trimEnd().length;
  }
  return { start, end, encoding, of: sent.map(({ field }) => field.id), quote, trimmed: trimmed || undefined };
}
