import { expect, test } from "vitest";
import { providerOf } from "../../bench/support/population.js";
import { adviceOn, applied, daysOf, observe, summaryOf } from "../../bench/support/trial.js";

// A small version of `npm run bench -- advice`.
test("advice from one simulated day holds on the next", { timeout: 120_000 }, async () => {
  const results = [];
  for (let seed = 0; seed < 20; seed++) {
    const provider = providerOf(seed, [1500, 3000]);
    const [first, second] = daysOf(provider);
    const advice = await adviceOn(await observe(provider.operation, first));
    results.push({ provider, advice, ...(await applied(provider, advice, second)) });
  }
  const summary = summaryOf(results);
  expect(summary).toMatchObject({ unsafe: 4, unsafeAdvised: 0 });
  expect(summary.advised).toBeGreaterThan(8);
  expect(summary.wrongRatio).toBeLessThan(0.01);
  expect(summary.ofBest).toBeGreaterThan(0.5);
});
