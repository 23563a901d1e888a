import { isDeepStrictEqual } from "node:util";
import { z } from "zod";

// A change of any setting of a service or an operation retires the entries stored before it, unless the schema says
// otherwise. So a setting that nobody thought about costs misses, and never a wrong answer.

const keeping = new WeakSet<z.ZodType>();

/** Marks a setting that has no bearing on which replies are stored, or for whom. */
export function keepsEntries<T extends z.ZodType>(setting: T): T {
  keeping.add(setting);
  return setting;
}

/** By dotted name, the settings that retire entries. Defaults are left out, so that adding a setting retires none. */
export function retiringSettings(schema: z.ZodObject, values: object): Record<string, unknown> {
  const found: [string, unknown][] = [];
  for (const [name, setting] of Object.entries<z.ZodType>(schema.shape)) {
    const value = (values as Record<string, unknown>)[name];
    if (keeping.has(setting) || isDeepStrictEqual(value, setting.safeParse(undefined).data)) continue;
    const inner = setting instanceof z.ZodOptional || setting instanceof z.ZodPrefault ? setting.unwrap() : setting;
    if (inner instanceof z.ZodObject) {
      const nested = Object.entries(retiringSettings(inner, value as object));
      found.push(...nested.map(([key, one]): [string, unknown] => [`${name}.${key}`, one]));
    } else found.push([name, value]);
  }
  return Object.fromEntries(found.sort(([a], [b]) => (a < b ? -1 : 1)));
}
