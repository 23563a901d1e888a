import { expect, test } from "vitest";
import { z } from "zod";
import { REASONS } from "../../src/calls/reasons.js";
import { keepsEntries, retiringSettings } from "../../src/config/retiring.js";
import { service } from "../../src/config/service.js";
import { read } from "../support/manual.js";

test("the page on why a call was not cached has every detail, each once and with a cure", () => {
  const rows = [...read("docs/not-cached.md").matchAll(/^\| `([\w-]+)` \| [^|]+ \| [^|]+ \|$/gm)];
  const details = rows.map(([, detail]) => detail).filter((detail) => detail !== "detail");
  expect(details.sort()).toEqual(Object.keys(REASONS).sort());
});

/** By dotted name, each setting of a section. */
function settingsIn({ shape }) {
  return Object.entries(shape).flatMap(([name, setting]) => {
    const inner = setting.unwrap?.() ?? setting;
    return inner.shape && name !== "sql" && name !== "throttle"
      ? settingsIn(inner).map((key) => `${name}.${key}`)
      : name;
  });
}

test.for([
  ["a service", service],
  ["an operation", service.shape.operations.unwrap().valueType],
])("the manual lists exactly the settings of %s that keep stored entries", ([where, schema]) => {
  const keeps = (name) => {
    const changed = name.split(".").reduceRight((value, key) => ({ [key]: value }), "changed");
    const others = Object.entries(schema.shape).map(([key, setting]) => [key, setting.safeParse(undefined).data]);
    return !(name in retiringSettings(schema, { ...Object.fromEntries(others), ...changed }));
  };
  const [item] = new RegExp(`^- on ${where}: [^]*?\`[;.]\\s`, "m").exec(read("docs/keys.md"));
  const listed = [...item.matchAll(/`([\w.]+)`/g)].map(([, name]) => name);
  const keeping = settingsIn(schema).filter((name) => name !== "operations" && keeps(name));
  expect(listed.sort()).toEqual(keeping.sort());
});

test("a new setting retires entries unless the schema exempts it, and only once it is used", () => {
  const schema = z.object({ added: z.number().prefault(1), harmless: keepsEntries(z.number().prefault(1)) });
  expect(retiringSettings(schema, { added: 1, harmless: 2 })).toEqual({});
  expect(retiringSettings(schema, { added: 2, harmless: 2 })).toEqual({ added: 2 });
});
