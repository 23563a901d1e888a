import { type ComplexType, type Field, type Group, ONCE, type Particle, type Wildcard } from "./types.js";

/** A complex type whose content is these particles in sequence. */
export function structureOf(particles: Particle[], rest: Partial<ComplexType> = {}): ComplexType {
  const content: Group = { kind: "sequence", ...ONCE, particles };
  return {
    kind: "complex",
    abstract: false,
    attributes: [],
    anyAttribute: false,
    mixed: false,
    ...rest,
    content,
    fields: fieldsOf(content),
    wildcards: wildcardsOf(content),
  };
}

/** Generators declare a base type's element again where a subclass overrides the property. It is one value, and no list. */
export function withOverrides(type: ComplexType, base: ComplexType, own: ComplexType): ComplexType {
  for (const [key, field] of type.fields) {
    const isSingleInBoth = base.fields.get(key)?.max === 1 && (own.fields.get(key)?.max ?? 1) === 1;
    if (isSingleInBoth && field.min <= 1) field.max = 1;
  }
  return type;
}

/** Whether no elements at all satisfy the particle. */
export function mayBeEmpty(particle: Particle): boolean {
  if (particle.min === 0) return true;
  if (particle.kind === "element" || particle.kind === "wildcard") return false;
  if (particle.kind === "choice") return particle.particles.length === 0 || particle.particles.some(mayBeEmpty);
  return particle.particles.every(mayBeEmpty);
}

function fieldsOf(particle: Particle): Map<string, Field> {
  if (particle.kind === "wildcard") return new Map();
  if (particle.kind === "element") {
    return new Map([[particle.key, { declarations: [particle], min: particle.min, max: particle.max }]]);
  }
  const isChoice = particle.kind === "choice";
  const fields = new Map<string, Field>();
  for (const [key, field] of particle.particles.flatMap((child) => [...fieldsOf(child)])) {
    const earlier = fields.get(key);
    if (!earlier) {
      fields.set(key, field);
      continue;
    }
    earlier.declarations.push(...field.declarations);
    earlier.min += field.min;
    earlier.max = isChoice ? Math.max(earlier.max, field.max) : earlier.max + field.max;
  }
  for (const field of fields.values()) {
    field.min = isChoice ? 0 : field.min * particle.min;
    // Zero times unbounded is zero.
    field.max = field.max * particle.max || 0;
  }
  return fields;
}

function wildcardsOf(particle: Particle): Wildcard[] {
  if (particle.kind === "element") return [];
  return particle.kind === "wildcard" ? [particle] : particle.particles.flatMap(wildcardsOf);
}
