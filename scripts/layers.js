// Checks that imports point down the table in docs/architecture.md, and that no files import in a circle, even for a type.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path/posix";

const root = process.argv[2] ?? "src";
const table = /## Layers.*?\|---\|---\|\n(.*?)\n\n/s.exec(readFileSync("docs/architecture.md", "utf8"))[1];
const layers = table.split("\n").map((row) => [...row.split("|")[1].matchAll(/`(.+?)`/g)].map((match) => match[1]));
const layerOf = (file) => layers.findIndex((names) => names.includes(file.split("/")[0]));

const problems = [];
const importsOf = new Map();
for (const file of readdirSync(root, { recursive: true }).filter((name) => name.endsWith(".ts"))) {
  if (layerOf(file) === -1) problems.push(`${file} is in no layer`);
  const paths = readFileSync(join(root, file), "utf8").matchAll(/(?:from |import\(|import )"(\..*?)\.js"/g);
  const targets = [...paths].map(([, path]) => `${join(dirname(file), path)}.ts`);
  for (const target of targets) {
    if (layerOf(target) < layerOf(file)) problems.push(`${file} imports ${target}, which is above it`);
  }
  importsOf.set(file, targets);
}

const done = new Set();
function visit(file, path) {
  if (path.includes(file)) problems.push(`a circle: ${[...path.slice(path.indexOf(file)), file].join(" -> ")}`);
  if (path.includes(file) || done.has(file)) return;
  for (const target of importsOf.get(file) ?? []) visit(target, [...path, file]);
  done.add(file);
}
for (const file of importsOf.keys()) visit(file, []);

console.log(problems.join("\n") || `The imports of ${importsOf.size} files point down.`);
process.exitCode = problems.length > 0 ? 1 : 0;
