// Run it with: node examples/agent.js
import { setTimeout as delay } from "node:timers/promises";
import { startAgent } from "soapcache/agent";

// With no database in its config, the agent starts the embedded one in ./.soapcache.
const agent = await startAgent({ logLevel: "warn" });

async function analyse() {
  console.log("  (analysing)");
  await delay(500);
  return { buy: ["ACME"] };
}

async function show(when, parameters) {
  console.log(when);
  console.log(" ", await agent.remember("analysis", parameters, analyse, { ttl: "1h", reads: ["market.prices"] }));
}

await agent.invalidate("analysis");
await show("first call", { growth: 10, years: 1 });
await show("same parameters", { years: 1, growth: 10 });
await agent.changed("market.prices");
await show("after the prices changed", { growth: 10, years: 1 });
await agent.close();
