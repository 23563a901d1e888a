import { sha256 } from "../../base/digest.js";
import { wordsOf } from "../../base/words.js";
import type { ContainmentConfig, FilterConfig } from "../../config/containment.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { XSI } from "../../formats/soap/names.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { holderOf, lineageOf, nameOf, positionOf } from "../../formats/xml/leaves.js";
import { childElements, ELEMENT, type Element, type Node } from "../../formats/xml/tree.js";
import type { Expression } from "../../formats/xml/xpath.js";
import { isNil, NotDerivable, refuseReferences, simpleText } from "./nodes.js";
import { type Clause, entails, type Predicate } from "./predicates.js";
import { wordsOf as keywordsOf, parseScalar } from "./scalars.js";

export interface ContainmentRule extends ContainmentConfig {
  /** Differs for any two rules. */
  digest: string;
  /** The compiled form of one of the rule's paths. */
  path(source: string): Expression;
}

/** What a request asks for. It is stored with the reply, so fields are only ever added. */
export interface Query {
  clauses: Clause[];
  /** The names of the fields that it wants. Undefined for all. */
  fields?: string[] | undefined;
  /** The number of rows at which its reply may have been cut off. */
  limit?: number | undefined;
  /** By parameter, where in the call it stands. One path may select both `include/genre` and `exclude/genre`. */
  places?: Record<string, string> | undefined;
  /** The parameters that stand in an element which may change their meaning, for all that is known. */
  doubted?: string[] | undefined;
}

const MOST_PREDICATES = 200;
const LONGEST_VALUE = 500;
/** Envelope, Body and the operation. */
const CALL_DEPTH = 3;
/** Words that may turn the parameters in an element around. */
const NEGATION = /\b(not|no|non|none)\b|exclu|except|without|\bomit|negat/;
/** The words of names that only hold parameters, beside those of the operation's own name. */
const PLAIN_WORD =
  /^((filter|request|param|parameter|option|condition|arg)s?|criteri(a|on)|query|search|where|select(ion)?|include|input|data|payload|req|in|body|\d+)$/;

/** Gives the query, and a digest of all else in the Body. Throws NotDerivable, or XPathError. */
export async function readQuery(request: Envelope, rule: ContainmentRule): Promise<{ query: Query; rest: string }> {
  if (!request.wholeBody) throw new NotDerivable("it is too large");
  refuseReferences(request.body);
  const parameters = new Parameters(request, rule);
  const clauses = rule.filters.flatMap((filter) => clausesOf(filter, parameters.take(filter)));
  if (clauses.flat().length > MOST_PREDICATES) throw new NotDerivable(`it has over ${MOST_PREDICATES} predicates`);
  const fields = rule.fields ? parameters.take(rule.fields) : [];

  const { page } = rule;
  if (page && parameters.peek(page.param).some((value) => value !== page.first))
    throw new NotDerivable("it asks for a later page");
  const limits = rule.limit.flatMap((limit) =>
    typeof limit === "number" ? limit : parameters.peek(limit).map(Number),
  );
  if (rule.limit.length > 0 && !(Math.min(...limits) >= 1 && limits.length > 0))
    throw new NotDerivable("its limit is not known");

  const rest = await parameters.digestOfRest();
  const query = {
    clauses,
    fields: fields.length > 0 ? fields : undefined,
    limit: limits.length > 0 ? Math.min(...limits) : undefined,
    ...parameters.places(),
  };
  // A substring would keep the whole request's text alive.
  return { query: JSON.parse(JSON.stringify(query)), rest };
}

/** Whether the reply to `broad` has every row and field that `narrow` asks for. */
export function contains(broad: Query, narrow: Query): boolean {
  const hasFields = !broad.fields || !!narrow.fields?.every((name) => broad.fields?.includes(name));
  return hasFields && standAlike(broad, narrow) && broad.clauses.every((clause) => entails(narrow.clauses, clause));
}

/** A query that was stored without its places is taken to have its parameters directly in the call. */
function standAlike(broad: Query, { places = {}, doubted = [] }: Query): boolean {
  // The broader reply has been checked against its own parameters, so it vouches for the elements that they stand in.
  const vouched = new Set(Object.values(broad.places ?? {}).map(wrappersIn));
  if (doubted.some((param) => !vouched.has(wrappersIn(places[param] ?? "")))) return false;
  if (!broad.places) return broad.clauses.length === 0 || Object.values(places).every((place) => !place.includes("/"));
  return Object.entries(broad.places).every(([param, place]) => place === (places[param] ?? place));
}

function wrappersIn(place: string): string {
  return place.replace(/[^/]*$/, "");
}

/** The rule's paths into a request. */
export function parametersOf({ filters, fields, page, limit, path }: ContainmentRule): Expression[] {
  const sources = [...filters, fields, page].map((parameter) => parameter?.param);
  return [...sources, ...limit].flatMap((source) => (typeof source === "string" ? path(source) : []));
}

function clausesOf(filter: FilterConfig, given: string[]): Clause[] {
  const { param, op, type, ignoreCase } = filter;
  const values = op === "keywords" ? given.flatMap((value) => value.split(/\s+/)) : given;
  // "Not a or not b" is always true, so a provider is unlikely to mean it.
  if (op === "ne" && values.length > 1 && !filter.match)
    throw new NotDerivable(`${param} is repeated, and its filter has no match setting`);

  const perValue = values.map((text): Clause => {
    const value = parseScalar(text, filter);
    if (!value) throw new NotDerivable(`${param} is not a ${type}`);
    if (type === "string" && text !== text.trim())
      throw new NotDerivable(`${param} has space around it, which a provider may trim`);
    if ((op === "contains" || op === "prefix") && /[%_*?\\]/.test(text))
      throw new NotDerivable(`${param} may hold a wildcard`);
    if (op === "keywords" && keywordsOf(value.text)[0] !== value.text)
      throw new NotDerivable(`${param} holds more than words`);
    return filter.field.map((field): Predicate => ({ field, op, type, ignoreCase, value, given: text }));
  });
  const match = filter.match ?? (op === "keywords" ? "all" : "any");
  return match === "all" || perValue.length === 0 ? perValue : [perValue.flat()];
}

/** An attribute such as currency="EUR" changes what a value means. */
function isQualified(node: Node): boolean {
  return (
    node.nodeType === ELEMENT && [...(node as Element).attributes].some(({ namespaceURI }) => namespaceURI !== XSI)
  );
}

/** Reads a request's parameters, and remembers which have become part of the query. */
class Parameters {
  private readonly holdersByParam = new Map<string, Node[]>();
  private readonly taken = new Set<Node>();

  constructor(
    private readonly request: Envelope,
    private readonly rule: ContainmentRule,
  ) {}

  peek(param: string): string[] {
    return this.holders(param).map((node) => simpleText(node)?.trim() ?? "");
  }

  /** An empty or nil parameter may mean "any" or "none". It is left with the rest, unless the rule says which. */
  take({
    param,
    separator,
    blank,
  }: {
    param: string;
    separator?: string | undefined;
    blank?: string | undefined;
  }): string[] {
    const holders = this.holders(param);
    const isBlank = (node: Node): boolean => isNil(node) || simpleText(node) === "";
    if (!blank && holders.length > 0 && holders.every(isBlank)) return [];
    if (holders.length > MOST_PREDICATES) throw new NotDerivable(`${param} is repeated over ${MOST_PREDICATES} times`);
    this.holdersByParam.set(
      param,
      holders.filter((node) => !blank || !isBlank(node)),
    );
    return holders.flatMap((node) => {
      this.taken.add(node);
      if (blank && isBlank(node)) return [];
      const text = simpleText(node);
      const values = separator ? text?.split(separator) : [text];
      if (isQualified(node) || !text || text.length > LONGEST_VALUE || values?.includes(""))
        throw new NotDerivable(`${param} is not a short, simple value`);
      return values as string[];
    });
  }

  async digestOfRest(): Promise<string> {
    const { body } = this.request;
    const calls = childElements(body);
    const containers = new Set<Node>([body, ...calls]);
    // A wrapper that held nothing but parameters goes with them. The loop also visits what it adds.
    for (const { parentNode } of this.taken) {
      const wrapper = parentNode as Element | null;
      if (wrapper?.nodeType !== ELEMENT || wrapper === body || calls.includes(wrapper)) continue;
      containers.add(wrapper);
      const isBare =
        wrapper.attributes.length === 0 &&
        [...wrapper.childNodes].every(
          (child) => this.taken.has(child) || (child.nodeType !== ELEMENT && !child.nodeValue?.trim()),
        );
      if (isBare) this.taken.add(wrapper);
    }
    return sha256(await canonicalForm([body], { omit: this.taken, containers }));
  }

  /** After `digestOfRest`, since a place is counted among the elements that are in the rest. */
  places(): Pick<Query, "places" | "doubted"> {
    const places: Record<string, string> = {};
    const doubted = new Set<string>();
    for (const [param, holders] of this.holdersByParam) {
      for (const node of holders) {
        const place = this.placeOf(node);
        if ((places[param] ?? place) !== place) throw new NotDerivable(`${param} stands in several places`);
        places[param] = place;
        const { names } = this.rule.path(param);
        const unnamed = lineageOf(node)
          .slice(1, -CALL_DEPTH)
          .filter((wrapper) => !names.has(nameOf(wrapper)));
        const negation = unnamed.map(nameOf).find((name) => NEGATION.test(wordsOf(name)));
        if (negation) throw new NotDerivable(`${param} stands in ${negation}, which its path does not name`);
        if (unnamed.some((wrapper) => !this.isPlain(wrapper))) doubted.add(param);
      }
    }
    return { places, doubted: doubted.size > 0 ? [...doubted] : undefined };
  }

  /** Such as `filter`, or `BookCriteria` in `SearchBooks`. */
  private isPlain(wrapper: Node): boolean {
    const operation = wordsOf(nameOf(childElements(this.request.body)[0] as Node)).split(" ");
    const isOperations = (word: string): boolean => operation.includes(word) || operation.includes(`${word}s`);
    return (
      !isQualified(wrapper) &&
      wordsOf(nameOf(wrapper))
        .split(" ")
        .every((word) => PLAIN_WORD.test(word) || isOperations(word))
    );
  }

  private placeOf(node: Node): string {
    const positions = positionOf(node, (sibling) => !this.taken.has(sibling));
    const steps = lineageOf(node).slice(0, -CALL_DEPTH);
    return steps
      .map((step, at) => `${nameOf(step)}[${positions[at]}]`)
      .reverse()
      .join("/");
  }

  private holders(param: string): Node[] {
    return [...new Set(this.rule.path(param).nodes(this.request.document).map(holderOf))];
  }
}
