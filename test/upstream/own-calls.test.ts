import { expect, test } from "vitest";
import { systemClock } from "../../src/base/clock.js";
import { COUNTS_MS, OwnCalls } from "../../src/upstream/guard/own-calls.js";

test("a call after a quiet spell counts longer than one that follows a reply, until its own reply", () => {
  const calls = new OwnCalls(systemClock, () => undefined);
  const cold = calls.begin();
  cold.sent();
  expect(calls.state().recentMs).toEqual([COUNTS_MS]);

  cold.release();
  calls.begin().sent();
  const [answered, warm] = calls.state().recentMs;
  expect(answered).toBeLessThanOrEqual(1001);
  expect(warm).toBeLessThan(COUNTS_MS);
});
