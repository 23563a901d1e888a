// Usage: agent.js <the package's agent export> <name> [a label that has changed].
// Asks for one result, and prints whether it had to be computed and whether it came back whole.
import { pathToFileURL } from "node:url";
import { isDeepStrictEqual } from "node:util";

const [exported, name, changed] = process.argv.slice(2);
const everyType = () => ({
  text: "Köln",
  list: [1.5, null, true],
  date: new Date(0),
  big: 2n ** 70n,
  bytes: new Uint8Array([0, 255]),
  map: new Map([["a", 1]]),
  set: new Set(["b"]),
});

const { startAgent } = await import(pathToFileURL(exported));
const agent = await startAgent({ dataDir: "data", manager: { enabled: false } });
if (changed) await agent.changed(changed);
let computed = false;
const compute = () => {
  computed = true;
  return everyType();
};
const result = await agent.remember(name, everyType(), compute, { ttl: "1d", reads: [`market.${name}`] });
await agent.close();
console.log(JSON.stringify({ computed, whole: isDeepStrictEqual(result, everyType()) }));
