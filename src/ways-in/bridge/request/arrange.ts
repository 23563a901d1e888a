import { mayBeEmpty } from "../../../upstream/wsdl/model/structure.js";
import type { ComplexType, Declaration, Group, Particle, Wildcard } from "../../../upstream/wsdl/model/types.js";
import type { JsonObject } from "../json-in.js";
import { type Child, Children, fieldOf, IN_ORDER } from "./children.js";
import { below, listOf, type Place, refusal } from "./place.js";

/** A child, with the part of the schema that takes it. Text has none. */
export interface Placed extends Child {
  particle: Declaration | Wildcard | undefined;
}

/** Writes an object's members in the order of its type's content, which jsonb does not keep. Throws UserError. */
export function arrange<T>(members: JsonObject, type: ComplexType, place: Place, write: (child: Placed) => T): T[] {
  const arrangement = new Arrangement(members, type, place);
  // What is wrong in the members that are given is said before what is lacking, which it may explain.
  const written = arrangement.finish().map(write);
  // SOAP 1.1, section 5.5: in encoded data an accessor may be left out.
  if (arrangement.lack && place.validate && !place.encoding) throw refusal(place, `needs ${arrangement.lack}`);
  return written;
}

class Arrangement {
  /** The first thing that was required and not given. */
  lack: string | undefined;
  private readonly placed: Placed[] = [];
  private readonly children: Children;
  /** How many of the given children are placed. */
  private taken = 0;

  constructor(
    private readonly members: JsonObject,
    private readonly type: ComplexType,
    private readonly place: Place,
  ) {
    this.children = new Children(members, type, place);
  }

  finish(): Placed[] {
    const { type, place } = this;
    this.placeText();
    this.placeParticle(type.content);
    for (const child of this.children.takeRest()) {
      if (place.validate) throw refusal(child.place, this.whyLeftOver(child));
      this.placed.push({ ...child, particle: fieldOf(child.key, type)?.declarations[0] ?? type.wildcards[0] });
    }
    return this.placed;
  }

  private placeParticle(particle: Particle): void {
    if (particle.kind === "element" || particle.kind === "wildcard") {
      this.placeLeaf(particle);
      return;
    }
    for (let round = 0; round < particle.max; round++) {
      const before = this.taken;
      if (round >= particle.min && this.children.demandFor(particle) === 0) break;
      if (particle.kind === "choice") this.placeChoice(particle);
      else if (particle.kind === "all") this.placeAll(particle);
      else for (const child of particle.particles) this.placeParticle(child);
      if (this.taken === before) break;
    }
  }

  private placeLeaf(leaf: Declaration | Wildcard): void {
    let count = 0;
    for (; count < leaf.max; count++) {
      if (count >= leaf.min && this.children.isNeededElsewhere(leaf)) break;
      const child = this.children.take(leaf);
      if (!child) break;
      const { key, value, place } = child;
      if (!isGap(child, leaf)) this.placed.push({ key, value, place, particle: leaf });
      this.taken++;
      this.placeText();
    }
    if (count >= leaf.min) return;
    const children = leaf.min === 1 ? "a child element" : `${leaf.min} child elements`;
    if (leaf.kind === "wildcard") this.lack ??= `${children}, of any name`;
    else if (leaf.min > 1) this.lack ??= `at least ${leaf.min} of "${leaf.key}"`;
    else this.placeAbsent(leaf);
  }

  /** A required element that was not given has the schema's own value, or else is nil, if it can be. */
  private placeAbsent(element: Declaration): void {
    const { key, nillable, max } = element;
    const isGivenAsNil = nillable && this.members[key] === null;
    const value = isGivenAsNil
      ? null
      : (element.fixed ?? element.default ?? (nillable && max === 1 ? null : undefined));
    const isUsedUp = Array.isArray(this.members[key]) && this.members[key].length > 0;
    if (value === undefined) this.lack ??= isUsedUp ? `another "${key}", or their order in "${IN_ORDER}"` : `"${key}"`;
    else this.placed.push({ key, value, place: below(this.place, `.${key}`), particle: element });
  }

  /** The branch that takes the most of what was given; of equal ones, the first that lacks nothing. */
  private placeChoice(choice: Group): void {
    let best: { branch: Particle; score: number } | undefined;
    for (const branch of choice.particles) {
      const demand = branch.max === 0 ? 0 : this.children.demandFor(branch);
      const score = demand === 0 ? 0 : 2 * demand - Number(this.children.lacksPartOf(branch));
      if (score > (best?.score ?? 0)) best = { branch, score };
    }
    if (best) this.placeParticle(best.branch);
    else if (!mayBeEmpty({ ...choice, min: 1 })) this.placeEmptyChoice(choice);
  }

  /** Here null cannot mean absence, since one branch has to be there. */
  private placeEmptyChoice(choice: Group): void {
    const isNil = ({ key, nillable, min }: Declaration): boolean => nillable && min > 0 && this.members[key] === null;
    const branch = choice.particles.find((one) => leavesOf(one).some(isNil));
    if (branch) this.placeParticle(branch);
    else this.lack ??= `one of ${listOf([...new Set(leavesOf(choice).map(({ key }) => key))])}`;
  }

  /** Any order is valid, so children that were given in order keep theirs. */
  private placeAll({ particles }: Group): void {
    const waiting = new Set(particles);
    const isGiven = (particle: Particle): boolean => this.children.demandFor(particle) > 0;
    while (waiting.size > 0) {
      const [first] = waiting;
      const next = (IN_ORDER in this.members && [...waiting].find(isGiven)) || (first as Particle);
      waiting.delete(next);
      this.placeParticle(next);
    }
  }

  private placeText(): void {
    for (let text = this.children.takeText(); text; text = this.children.takeText()) {
      this.placed.push({ ...text, particle: undefined });
    }
  }

  private whyLeftOver({ key }: Child): string {
    const { fields, content } = this.type;
    const max = fieldOf(key, this.type)?.max;
    if (max === undefined) return "is more than the schema's wildcard takes here";
    if (max === 0) return `cannot be given; the schema takes ${listOf(leavesOf(content).map((leaf) => leaf.key))}`;
    if (this.placed.filter((child) => child.key === key).length >= max)
      return `is too many: the schema takes at most ${max}`;
    const chosen = new Set(this.placed.map((child) => child.key));
    const rivals = rivalsOf(key, content).filter((rival) => chosen.has(rival));
    if (rivals.length > 0) return `cannot be given with ${listOf(rivals)}: the schema takes one or the other`;
    return `is out of place; the schema's order is ${listOf([...fields.keys()])}`;
  }
}

/** In the list for an optional element of a repeated group, null leaves it out of that round. */
function isGap({ value }: Child, leaf: Declaration | Wildcard): boolean {
  return value === null && leaf.kind === "element" && leaf.min === 0 && leaf.max === 1 && !leaf.nillable;
}

function leavesOf(particle: Particle): Declaration[] {
  if (particle.kind === "wildcard" || particle.max === 0) return [];
  return particle.kind === "element" ? [particle] : particle.particles.flatMap(leavesOf);
}

/** The keys in the other branches of each choice that holds this key. */
function rivalsOf(key: string, particle: Particle): string[] {
  if (particle.kind === "element" || particle.kind === "wildcard") return [];
  const keysOf = (branch: Particle): string[] => leavesOf(branch).map((leaf) => leaf.key);
  const own = particle.particles.find((branch) => keysOf(branch).includes(key));
  if (!own) return [];
  const others = particle.kind === "choice" ? particle.particles.flatMap(keysOf) : [];
  return [...others.filter((other) => !keysOf(own).includes(other)), ...rivalsOf(key, own)];
}
