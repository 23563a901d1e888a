import { expect, vi } from "vitest";

/** Makes the first call, holds its reply until the others have joined it, and gives all the replies. */
export async function merged(gateway, provider, first, ...others) {
  const held = provider.holdNextReply();
  const leader = first();
  await held.arrived;
  const joinable = vi.spyOn(gateway.core.cache.lookup.deps.flights, "joinable");
  let ended = 0;
  const waiters = others.map((call) => call().finally(() => ended++));
  // One that bypasses the cache, or has a key of its own, ends by itself.
  const joined = () => joinable.mock.results.filter(({ value }) => value).length;
  await expect.poll(() => joined() + ended, { interval: 2 }).toBeGreaterThanOrEqual(others.length);
  joinable.mockRestore();
  held.release();
  return await Promise.all([leader, ...waiters]);
}
