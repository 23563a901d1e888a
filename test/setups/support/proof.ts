import { expect } from "vitest";
import { track } from "../../support/messages.js";

export const degraded = async (gateway) => (await gateway.api("/readyz")).json.degraded;

export async function twoGateways(world, settings) {
  return [await world.gateway(settings), await world.gateway(settings)];
}

/** A reply that one gateway fetches reaches the tables and the other gateway, and goes when the first is told. */
export async function expectWorking({ provider }, [one, other], sql, key) {
  for (const gateway of [one, other]) await expect.poll(() => degraded(gateway), { timeout: 40_000 }).toEqual([]);
  const stored = () => sql`select from soapcache.current_cache where message_key = ${key}`;
  const first = await one.value(track(key));
  await expect.poll(stored).toHaveLength(1);
  const calls = provider.calls;
  await expect.poll(() => other.value(track(key), { headers: { "Cache-Control": "only-if-cached" } })).toBe(first);
  expect(provider.calls).toBe(calls);

  await one.invalidate(key);
  await expect.poll(() => other.value(track(key))).not.toBe(first);
  await expect.poll(stored).toHaveLength(1);
}

export async function expectInHistory(sql, key) {
  const versions = () => sql`select from soapcache.historical_cache where message_key = ${key}`;
  await expect.poll(versions, { timeout: 40_000 }).not.toHaveLength(0);
}
