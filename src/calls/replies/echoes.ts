import { giveWay } from "../../base/timing.js";
import { relatesToBlocks } from "../../formats/soap/addressing.js";
import { isReference } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import { replaceContent } from "../../formats/xml/edit.js";
import { isAttribute, type Leaf, leavesOf, lineageOf, nameOf, valueIn, valueSpan } from "../../formats/xml/leaves.js";
import type { Element, Node } from "../../formats/xml/tree.js";
import { MESSAGE_ID, type PerCallField, type PerCallRule } from "../keys/per-call.js";
import { looksRandom } from "../keys/secret-names.js";
import type { Plan } from "../planning/plan.js";
import { alterationTest, inUnreadBody, looksLikeId, strayIds } from "./resemblance.js";
import type { Echo } from "./stored-reply.js";

// Where a reply repeats its request's per-call values. Name and value must both match. Where that could be chance, or
// the value stands in a form that cannot be mended, nothing is guessed: the reply then fits only callers who send the
// same value. The next reply, fetched with another value, usually shows which it was.

export interface Echoes {
  /** In order, as spans of the envelope's text. */
  found: Echo[];
  /** Lists of the ids of fields that had one value, so that it is not known which of them the reply repeats. */
  alike: string[][];
  /** The fields whose value the reply may repeat in a place that is not among those found. */
  unsure: Set<PerCallField>;
  /** Those whose value stands elsewhere too, where it is taken for data that has the same text. */
  elsewhere: PerCallField[];
}

/** The fields that one rule names, and that have one name and one value. A batch may have thousands. */
interface Sent {
  fields: PerCallField[];
  name: string;
  /** As it was sent, and without the space around it. */
  given: string;
  value: string;
  inHeader: boolean;
  /** None for the MessageID. */
  rule: PerCallRule | undefined;
  direct: boolean;
}

/** Names that a reply's own data has too. */
const COMMON_NAME = /^(id|ref|key|no|nr|num|number|code|name|value|type|item|version|index|seq)$/i;
/** Each is compared with each. */
const MOST_COMPARISONS = 50_000;

export function isCommonName(name: string): boolean {
  return COMMON_NAME.test(name);
}

/** `request` has the bytes that were sent. Throws XPathError. */
export async function echoesOf(reply: Message, plan: Plan, request: Buffer): Promise<Echoes> {
  const sent = sentIn(plan);
  const finder = new EchoFinder(reply, sent, plan.values, request);
  for (const [at, one] of sent.entries()) {
    // Only a rule's first value costs passes over the tree.
    if (at === 0 || one.rule !== sent[at - 1]?.rule) await finder.prepare(one);
    finder.find(one);
  }
  await giveWay(reply.text);

  const relatesTo = plan.fields.some(({ id }) => id === MESSAGE_ID) ? relatesToBlocks(reply) : [];
  const others = [...finder.repeated].filter(([leaf]) => !relatesTo.includes(leaf as Element));
  const found = [
    ...relatesTo.map((block) => relatesToEcho(block, reply)),
    ...others.map(([leaf, of]) => echoAt(leaf, of, reply)),
  ].sort((a, b) => a.start - b.start);

  // A random value cannot be in the data by chance, and a sentence is unlikely to hold any id by chance.
  const strays = strayIds(reply, found, plan);
  const unmended = [
    ...strays.filter(({ part, isInText }) => isInText || looksRandom(part)),
    ...inUnreadBody(reply, plan),
  ];
  const unsure = new Set([...finder.unsure.flatMap(({ fields }) => fields), ...unmended.map(({ field }) => field)]);
  const elsewhere = strays.map(({ field }) => field).filter((field) => !unsure.has(field));
  return { found, alike: alikeIn(others.map(([, of]) => of)), unsure, elsewhere };
}

function sentIn({ fields, values }: Plan): Sent[] {
  const byRule = new Map<PerCallRule | undefined, Map<string, Sent>>();
  for (const [at, field] of fields.entries()) {
    const { name, inHeader } = field;
    const given = values[at] as string;
    const isPlainMessageId = field.id === MESSAGE_ID && field.rules.length === 0;
    for (const { rule, direct } of isPlainMessageId ? [{ rule: undefined, direct: true }] : field.rules) {
      const known = byRule.get(rule) ?? new Map<string, Sent>();
      const key = JSON.stringify([name, given, inHeader, direct]);
      const sent = known.get(key) ?? { fields: [], name, given, value: given.trim(), inHeader, rule, direct };
      sent.fields.push(field);
      byRule.set(rule, known.set(key, sent));
    }
  }
  return [...byRule.values()].flatMap((known) => [...known.values()]);
}

function alikeIn(perLeaf: Sent[][]): string[][] {
  const firstIds = (sent: Sent[]): string[] => [...new Set(sent.map(({ fields }) => fields[0]?.id as string))];
  const withinRules = [...new Set(perLeaf.flat())].map(({ fields }) => fields.map(({ id }) => id));
  const acrossRules = new Map(perLeaf.map(firstIds).map((ids) => [ids.join(), ids]));
  return [...withinRules, ...acrossRules.values()].filter((ids) => ids.length > 1);
}

class EchoFinder {
  readonly repeated = new Map<Leaf, Sent[]>();
  readonly unsure: Sent[] = [];
  private readonly selections = new Map<PerCallRule | undefined, Places>();
  private readonly exactSelections = new Map<PerCallRule, Places>();
  private readonly sentValues: Set<string>;

  constructor(
    private readonly reply: Message,
    sent: readonly Sent[],
    private readonly values: readonly string[],
    private readonly request: Buffer,
  ) {
    this.sentValues = new Set(sent.map(({ value }) => value));
  }

  /** Makes the passes that `find` needs, each in a turn of its own. */
  async prepare({ rule, name }: Sent): Promise<void> {
    for (const by of [undefined, rule]) {
      await giveWay(this.reply.text);
      this.selectedBy(by).named(name);
    }
    await giveWay(this.reply.text);
  }

  find(sent: Sent): void {
    const isSure = sent.rule?.renamed ? this.findWhereTold(sent) : this.findByName(sent);
    if (!isSure) this.unsure.push(sent);
  }

  /** The config names the place, so anything else that stands there is the value in another form. */
  private findWhereTold(sent: Sent): boolean {
    const { name, value, direct, rule } = sent;
    const sameName = this.selectedBy(rule).named(name);
    const places =
      !direct && sameName.holding(value).length > 0 ? sameName : this.selectedExactlyBy(rule as PerCallRule);
    if (places.othersThan(this.sentValues).length > 0 || places.hasStubs) return false;
    const elsewhere = this.isOwnId(sent) ? this.selectedBy(undefined).named(name).holding(value) : [];
    this.add([...new Set([...places.holding(value), ...elsewhere])], sent);
    return true;
  }

  private findByName(sent: Sent): boolean {
    const { value, name, inHeader } = sent;
    const sameName = this.selectedBy(undefined).named(name);
    const selected = sent.rule ? this.selectedBy(sent.rule).named(name) : sameName.inPart(inHeader);
    // From the likeliest place to the least likely. A header's `id` has little to do with an `id` in the Body.
    const ranks = [selected.inPart(inHeader), selected, sameName.inPart(inHeader), sameName];
    const rank = ranks.findIndex((places) => places.holding(value).length > 0);
    const places = ranks[rank];
    if (!places) return !this.holdsAltered(sameName, value);

    const [equal, everywhere] = [places.holding(value), sameName.holding(value)];
    const isCommon = isCommonName(name);
    if (this.isOwnId(sent) && (!isCommon || equal.length === everywhere.length)) {
      this.add(everywhere, sent);
      return !this.holdsAltered(sameName, value);
    }

    const isExpectedThere = rank === 0 || (rank < 3 && !isCommon);
    const standsAlone = equal.length <= sent.fields.length && places.othersThan(this.sentValues).length === 0;
    if (!isExpectedThere || !standsAlone) return false;
    this.add(equal, sent);
    return everywhere.length === equal.length || (isCommon && !looksLikeId(value));
  }

  /** A value that was made for this call, and that the rest of the request does not ask about, is never data. */
  private isOwnId({ value }: Sent): boolean {
    if (
      !looksLikeId(value) ||
      this.sentValues.size * (this.request.length + 100 * this.values.length) > 1000 * MOST_COMPARISONS
    )
      return false;
    let [count, at] = [0, this.request.indexOf(value)];
    for (; at !== -1; count++) at = this.request.indexOf(value, at + value.length);
    return count === this.values.filter((one) => one.includes(value)).length;
  }

  private holdsAltered(places: Places, value: string): boolean {
    const others = places.othersThan(this.sentValues);
    if (others.length * this.sentValues.size > MOST_COMPARISONS) return true;
    return places.hasStubs || others.some(alterationTest(value));
  }

  /** With no rule, all of the reply's leaves. */
  private selectedBy(rule: PerCallRule | undefined): Places {
    const { reply } = this;
    const leaves = (): Leaf[] => (rule ? [...new Set(rule.inReply(reply).flatMap(leavesOf))] : leavesOf(reply.root));
    const known = this.selections.get(rule) ?? new Places(leaves(), reply.header);
    this.selections.set(rule, known);
    return known;
  }

  /** Without the attributes of the elements selected, which describe their value. */
  private selectedExactlyBy(rule: PerCallRule): Places {
    let places = this.exactSelections.get(rule);
    if (!places) {
      const leavesAt = (node: Node): Leaf[] =>
        leavesOf(node).filter((leaf) => !isAttribute(leaf) || leaf.ownerElement !== node);
      places = new Places([...new Set(rule.inReply(this.reply).flatMap(leavesAt))], this.reply.header);
      this.exactSelections.set(rule, places);
    }
    return places;
  }

  private add(leaves: readonly Leaf[], sent: Sent): void {
    for (const leaf of leaves) this.repeated.set(leaf, [...(this.repeated.get(leaf) ?? []), sent]);
  }
}

/** Some of a reply's leaves. A list's items ask the same of them many times, so each answer is kept. */
class Places {
  private byName: Map<string, Leaf[]> | undefined;
  private byValue: Map<string, Leaf[]> | undefined;
  private others: string[] | undefined;
  private stubs: boolean | undefined;
  private readonly subsets = new Map<string | boolean, Places>();

  constructor(
    private readonly leaves: Leaf[],
    private readonly header: Element | undefined,
  ) {}

  named(name: string): Places {
    this.byName ??= groupBy(this.leaves, nameOf);
    return this.subset(name, () => this.byName?.get(name) ?? []);
  }

  inPart(inHeader: boolean): Places {
    const isThere = (leaf: Leaf): boolean => lineageOf(leaf).includes(this.header as Node) === inHeader;
    return this.subset(inHeader, () => this.leaves.filter(isThere));
  }

  holding(value: string): Leaf[] {
    return this.values.get(value) ?? [];
  }

  othersThan(sent: ReadonlySet<string>): string[] {
    this.others ??= [...this.values.keys()].filter((value) => value && !sent.has(value));
    return this.others;
  }

  /** Some only point at their value. */
  get hasStubs(): boolean {
    this.stubs ??= this.holding("").some((leaf) => !isAttribute(leaf) && isReference(leaf));
    return this.stubs;
  }

  private get values(): Map<string, Leaf[]> {
    this.byValue ??= groupBy(this.leaves, (leaf) => valueIn(leaf).trim());
    return this.byValue;
  }

  private subset(key: string | boolean, leaves: () => Leaf[]): Places {
    const places = this.subsets.get(key) ?? new Places(leaves(), this.header);
    this.subsets.set(key, places);
    return places;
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
  const trimmed = sent.some(({ given }) => given !== valueIn(leaf));
  if (trimmed) {
    // Space that the provider put around the value stays.
    const content = text.slice(start, end);
    start += content.length - content.trimStart().length;
    end -= content.length - content.trimEnd().length;
  }
  const cdata = text.startsWith("<![CDATA[", start) || undefined;
  return { start, end, encoding, of: sent[0]?.fields[0]?.id, quote, cdata, trimmed: trimmed || undefined };
}
