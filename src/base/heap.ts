import { getHeapStatistics, setFlagsFromString } from "node:v8";

const LEAST_PERCENT = 30;
/** With less room than this, a small heap under load would be collected several times a second. */
const LEAST_ROOM = 40 * 2 ** 20;

/**
 * On a large machine V8 lets its heap grow to four times what is live before it collects. A full cache replaces its
 * entries all the time, so most of that would be garbage. Only for processes that are soapcache's own.
 */
export function keepHeapSmall(): void {
  const adjust = (): void => {
    const percent = Math.min(100, Math.round((100 * LEAST_ROOM) / getHeapStatistics().used_heap_size));
    setFlagsFromString(`--heap-growing-percent=${Math.max(LEAST_PERCENT, percent)}`);
  };
  // V8 would learn from the first calls, whose plans are all kept, to make every call's objects among the old ones.
  setFlagsFromString("--no-allocation-site-pretenuring");
  adjust();
  setInterval(adjust, 1000).unref();
}
