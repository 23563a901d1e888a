import { expect, vi } from "vitest";

/** Waits until `read` gives the value. Unlike `expect.poll`, it works in a hook. */
export function eventually(read, value) {
  return vi.waitFor(async () => expect(await read()).toEqual(value), { timeout: 20_000, interval: 20 });
}
