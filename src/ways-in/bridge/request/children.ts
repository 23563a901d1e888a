import { mayBeEmpty } from "../../../upstream/wsdl/model/structure.js";
import {
  type ComplexType,
  type Declaration,
  expanded,
  type Field,
  type Particle,
  type Wildcard,
} from "../../../upstream/wsdl/model/types.js";
import { isObject, type JsonObject } from "../json-in.js";
import { below, type Place, parseName, refusal, spend, unknownKey } from "./place.js";

/** One element that the arguments ask for. In mixed content, the key of a piece of text is `$value`. */
export interface Child {
  key: string;
  value: unknown;
  place: Place;
}

export const TEXT = "$value";
export const IN_ORDER = "$children";

class Queue {
  private at = 0;

  constructor(private readonly children: Child[]) {}

  get next(): Child | undefined {
    return this.children[this.at];
  }

  take(): Child | undefined {
    return this.next && this.children[this.at++];
  }

  get total(): number {
    return this.children.length;
  }

  takeAll(): Child[] {
    return this.children.splice(this.at);
  }
}

/** The children of one element that have yet to find their place in its type's content. */
export class Children {
  private readonly named = new Map<string, Queue>();
  /** Given by name, but not declared: they are for a wildcard. */
  private readonly undeclared: Queue;
  private readonly ordered: Queue;
  /** Whether a declared element was given by name as `{namespace}name`. */
  private hasExpanded = false;

  /** Throws UserError for a key that the type does not have. */
  constructor(
    members: JsonObject,
    private readonly type: ComplexType,
    private readonly place: Place,
  ) {
    const undeclared: Child[][] = [];
    for (const [key, value] of Object.entries(members)) {
      if (key === IN_ORDER) continue;
      const children = this.childrenOf(key, value, place);
      const isDeclared = !!fieldOf(key, type);
      if (isDeclared) this.named.set(key, new Queue(children));
      else undeclared.push(children);
      this.hasExpanded ||= isDeclared && key.startsWith("{");
    }
    this.undeclared = new Queue(undeclared.flat());
    this.ordered = new Queue(this.inOrder(members[IN_ORDER] ?? [], below(place, `.${IN_ORDER}`)));
  }

  take(leaf: Declaration | Wildcard): Child | undefined {
    return this.byName(leaf)?.take() ?? (this.isNextInOrder(leaf) ? this.ordered.take() : undefined);
  }

  /** Whether the key stands in several places, and those that require it need all that was given. */
  isNeededElsewhere(leaf: Declaration | Wildcard): boolean {
    const field = leaf.kind === "element" ? this.type.fields.get(leaf.key) : undefined;
    if (!field || field.declarations.length === 1) return false;
    const queue = this.byName(leaf);
    return !!queue?.next && queue.total <= field.min;
  }

  takeText(): Child | undefined {
    return this.ordered.next?.key === TEXT ? this.ordered.take() : undefined;
  }

  takeRest(): Child[] {
    return [...this.named.values(), this.undeclared, this.ordered].flatMap((queue) => queue.takeAll());
  }

  /** How many of the particle's elements could be taken now. */
  demandFor(particle: Particle): number {
    return this.countByName(particle) + Number(this.isNextInOrder(particle));
  }

  /** Whether something that the particle requires is not among the children given by name. */
  lacksPartOf(particle: Particle): boolean {
    if (mayBeEmpty(particle)) return false;
    if (particle.kind === "element" || particle.kind === "wildcard") return !this.byName(particle)?.next;
    const lacks = (child: Particle): boolean => this.lacksPartOf(child);
    return particle.kind === "choice" ? particle.particles.every(lacks) : particle.particles.some(lacks);
  }

  private byName(leaf: Declaration | Wildcard): Queue | undefined {
    spend(this.place, 1);
    if (leaf.kind === "wildcard") return this.undeclared;
    return (this.hasExpanded && this.named.get(expanded(leaf.name))) || this.named.get(leaf.key);
  }

  private countByName(particle: Particle): number {
    if (particle.kind === "element" || particle.kind === "wildcard") return this.byName(particle)?.next ? 1 : 0;
    return particle.particles.reduce((sum, child) => sum + this.countByName(child), 0);
  }

  /** Whether the particle can begin with the next of the children given in order. */
  private isNextInOrder(particle: Particle): boolean {
    const key = this.ordered.next?.key;
    if (key === undefined || key === TEXT) return false;
    spend(this.place, 1);
    if (particle.kind === "element") return key === (key.startsWith("{") ? expanded(particle.name) : particle.key);
    if (particle.kind === "wildcard") return !fieldOf(key, this.type);
    for (const child of particle.particles) {
      if (this.isNextInOrder(child)) return true;
      if (particle.kind === "sequence" && !mayBeEmpty(child) && this.countByName(child) === 0) break;
    }
    return false;
  }

  private inOrder(list: unknown, place: Place): Child[] {
    if (!Array.isArray(list)) throw refusal(place, 'must be a list such as [{"a": 1}, {"b": 2}]');
    return list.flatMap((item, index) => {
      const at = below(place, `[${index}]`);
      if (typeof item === "string" && this.type.mixed) return { key: TEXT, value: item, place: at };
      const [entry, second] = isObject(item) ? Object.entries(item) : [];
      if (!entry || second) throw refusal(at, "must be an object with one key, the element's name");
      const [key, value] = entry;
      const children = this.childrenOf(key, value, at);
      // A place in the list is taken on purpose, so there null is nil and not absence.
      return value === null ? { key, value, place: below(at, `.${key}`) } : children;
    });
  }

  private childrenOf(key: string, value: unknown, parent: Place): Child[] {
    const { wildcards, missing } = this.type;
    const field = fieldOf(key, this.type);
    if (!field && missing && parent.validate) throw refusal(parent, `cannot be given "${key}": ${missing}`);
    const isOpen = wildcards.length > 0 || !!missing;
    if (!field && !(isOpen && parseName(key, parent))) throw this.unknown(key, parent);

    if (value === null && field?.min === 0) return [];
    const place = below(parent, `.${key}`);
    const repeats = !field || field.max > 1;
    if (!repeats || !Array.isArray(value)) return [{ key, value, place }];
    return value.map((item, index) => ({ key, value: item, place: below(parent, `.${key}[${index}]`) }));
  }

  private unknown(key: string, place: Place): Error {
    const { type } = this;
    const has = (other: ComplexType): boolean => other.fields.has(key) && !other.abstract;
    const subtype = place.schema.subtypesOf(type).find((other) => other.kind === "complex" && has(other));
    if (subtype?.name) {
      return refusal(place, `has no "${key}"; for that, give it "attributes": {"xsi:type": "${subtype.name.name}"}`);
    }
    if (type.attributes.some(({ name }) => name.name === key)) {
      return refusal(place, `has no "${key}"; it is an attribute, so put it in "attributes"`);
    }
    return unknownKey(place, "", key, [...type.fields.keys()]);
  }
}

/** `{namespace}name` tells apart elements of one name, such as a head and its substitute from another schema. */
export function fieldOf(key: string, { fields }: ComplexType): Field | undefined {
  if (!key.startsWith("{")) return fields.get(key);
  const field = fields.get(key.slice(key.lastIndexOf("}") + 1));
  return field?.declarations.some(({ name }) => expanded(name) === key) ? field : undefined;
}
