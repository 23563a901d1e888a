import type { Live } from "../../cache/lookup/flights.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import type { Plan } from "../planning/plan.js";
import type { Exchange } from "../replies/judge.js";

/** When a write's end was not seen, its readers are outdated again after these multiples of the timeout. */
const REPEATS = [0.1, 1, 4];

/** Makes a call that changes data, and outdates the readers of that data before the caller has the reply. */
export async function asWrite(
  plan: Plan,
  invalidations: Invalidations,
  call: () => Promise<Live<Exchange>>,
): Promise<Live<Exchange>> {
  const { labels, certain } = plan.writes as NonNullable<Plan["writes"]>;
  const outdate = (): Promise<void> => invalidations.invalidateSoon([{ labels }]);
  // Also at the start, since this process may die before the reply comes.
  if (certain) void outdate();
  const live = await call().catch(async (error: unknown) => {
    await outdate();
    throw error;
  });

  const { reply, reason } = live.result;
  const status = reply instanceof Error ? undefined : reply.status;
  // Otherwise any garbage that is posted would empty the cache.
  const turnedDown = reason === "fault" || (status !== undefined && status >= 400 && status < 500);
  if (certain || !turnedDown) await outdate();

  // The provider may still be at work, and a reader may get in before it is done.
  if (
    reason === "provider-timeout" ||
    reason === "provider-reset" ||
    reason === "provider-malformed" ||
    status === 202 ||
    status === 504
  ) {
    for (const factor of REPEATS)
      setTimeout(outdate, Math.min(factor * plan.service.config.timeout, 2 ** 31 - 1)).unref();
  }
  return live;
}
