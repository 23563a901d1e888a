import { expect, onTestFinished, test, vi } from "vitest";
import { Copies } from "../../../src/cache/lookup/copies.js";
import { mayStandIn } from "../../../src/cache/lookup/freshness.js";

test("however many broader entries are listed, a caller waits 200 ms in all for a table that hangs", async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const forGood = { requestedAt: 0, storedAt: 0, expiresAt: Infinity, staleUntil: Infinity };
  const listed = ["a", "b", "c", "d"].map((id) => ({ key: { id }, ...forGood }));
  const after = (ms, value) => new Promise((resolve) => setTimeout(resolve, ms, value));
  const entries = {
    inMemory: () => undefined,
    stands: () => true,
    listedInMemory: () => [],
    listedInTable: () => after(120, listed),
    fromTable: vi.fn(({ id }) => after(id === "own" ? 50 : 10_000)),
  };
  const derivation = { probes: () => [], fits: () => true };
  const question = { key: { id: "own" }, policy: { staleIfError: 1 }, demand: {}, derivation };
  const copies = new Copies(question, { entries, follower: { trusted: true }, clock: Date });

  const started = Date.now();
  const waited = copies
    .findFresh()
    .then(() => copies.find(mayStandIn))
    .then(() => Date.now() - started);
  await vi.advanceTimersByTimeAsync(5000);
  expect(entries.fromTable).toHaveBeenCalledWith({ id: "a" });
  // A timer waits at least a millisecond.
  expect(await waited).toBeLessThan(210);
});
