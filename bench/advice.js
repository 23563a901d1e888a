import { figure, target } from "./support/figures.js";
import { providerOf } from "./support/population.js";
import { adviceOn, applied, daysOf, observe, summaryOf } from "./support/trial.js";

export const title = "Advice from one simulated day, applied to the next, for providers whose truth is known";

const PROVIDERS = Number(process.env.BENCH_PROVIDERS ?? 200);
const FIRST_SEED = Number(process.env.BENCH_SEED ?? 1000);

export async function run() {
  const results = [];
  for (let seed = FIRST_SEED; results.length < PROVIDERS; seed++) {
    const provider = providerOf(seed);
    const [first, second] = daysOf(provider);
    const advice = await adviceOn(await observe(provider.operation, first));
    results.push({ provider, advice, ...(await applied(provider, advice, second)) });
    if (results.length % 25 === 0) console.error(`  ... ${results.length} providers`);
  }
  const { providers, unsafe, advised, unsafeAdvised, withinShare, wrongRatio, ofBest } = summaryOf(results);
  console.log(`  ${providers} providers, of which ${unsafe} write or count; ${advised} advised to cache`);
  console.log(`  wrong hits on the second day, of all: ${figure(100 * wrongRatio)}%`);
  target("advised, though no read", unsafeAdvised, { most: 0, unit: "" });
  target("advised operations with at most 1% wrong", 100 * withinShare, { least: 95, unit: "%" });
  target("hits, of the best settings' in hindsight", 100 * ofBest, { least: 80, unit: "%" });
}
