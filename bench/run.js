// npm run bench [name ...]. docs/performance.md has the method and what each benchmark needs.
import { cpus, totalmem } from "node:os";
import { Lab } from "./support/lab.js";

const NAMES = [
  "hits",
  "mixed",
  "access-log",
  "overhead",
  "limits",
  "throttle",
  "sql",
  "batching",
  "invalidation",
  "sources",
  "rows",
  "containment",
  "advice",
  "observe",
  "scale",
  "memory",
];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : NAMES;
const unknown = chosen.find((name) => !NAMES.includes(name));
if (unknown) {
  console.error(`There is no benchmark "${unknown}". The benchmarks are ${NAMES.join(", ")}.`);
  process.exit(1);
}

console.log(`${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GB, Node ${process.version}`);
for (const name of chosen) {
  const { title, run } = await import(`./${name}.js`);
  console.log(`\n${name}: ${title}`);
  const lab = new Lab();
  const interrupt = () => lab.close().finally(() => process.exit(1));
  process.once("SIGINT", interrupt).once("SIGTERM", interrupt);
  await run(lab).finally(() => lab.close());
  process.off("SIGINT", interrupt).off("SIGTERM", interrupt);
}
process.exit();
