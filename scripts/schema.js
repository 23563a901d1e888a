// Writes soapcache.schema.json from the config's own schema, with the descriptions in docs/configuration.md.
// With --check it only compares. Either way it fails if the two do not name the same keys.
import { readFileSync, writeFileSync } from "node:fs";
import { z } from "zod";
import { configSchema } from "../dist/config/schema.js";

const descriptions = new Map();
let prefix = "";
for (const line of readFileSync("docs/configuration.md", "utf8").split("\n")) {
  if (line.startsWith("## ")) prefix = /`(.*)`/.exec(line)?.[1] ?? "";
  const [, key, usual, meaning] = /^\| `(.+?)` \|(.*?)\| (.*) \|$/.exec(line) ?? [];
  if (key)
    descriptions.set(
      `${prefix && `${prefix}.`}${key}`.replace(/<\w+>/g, "*"),
      usual.trim() ? `${meaning} Default: ${usual.trim()}.` : meaning,
    );
}

const unused = new Set(descriptions.keys());
const undescribed = [];
/** The config is more lenient than its schema shows: a blank value, one item for a list, and short forms. */
function adapt({ default: _usual, ...node }, path, isDescribed) {
  const description = descriptions.get(path);
  unused.delete(path);
  const inner = (child, step) => adapt(child, path ? `${path}.${step}` : step, isDescribed || !!description);
  if (node.properties) {
    node.properties = Object.fromEntries(
      Object.entries(node.properties).map(([key, child]) => [key, inner(child, key)]),
    );
  } else if (node.additionalProperties) node.additionalProperties = inner(node.additionalProperties, "*");
  else if (node.items) {
    const items = inner(node.items, "*");
    return { description, anyOf: [items, { type: "array", items }] };
  } else if (!description && !isDescribed) undescribed.push(path);
  if (node.type === "object")
    node.type = ["object", /(preload|columns|perCallFields|reads|writes)\.\*$/.test(path) ? "string" : "null"];
  return { description, ...node, propertyNames: undefined };
}

const schema = adapt(z.toJSONSchema(configSchema, { io: "input", target: "draft-7" }), "", false);
const text = `${JSON.stringify({ title: "soapcache.yaml", ...schema }, null, 2)}\n`;
if (undescribed.length + unused.size > 0)
  throw new Error(`the manual lacks [${undescribed}], and the config lacks [${[...unused]}]`);
if (!process.argv.includes("--check")) writeFileSync("soapcache.schema.json", text);
else if (readFileSync("soapcache.schema.json", "utf8") !== text)
  throw new Error('soapcache.schema.json is out of date; run "npm run schema"');
