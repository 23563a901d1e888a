import { setFlagsFromString } from "node:v8";

/**
 * On a large machine V8 lets its heap grow to four times what is live before it collects. A full cache replaces its
 * entries all the time, so most of that would be garbage. Only for processes that are soapcache's own.
 */
export function keepHeapSmall(): void {
  setFlagsFromString("--heap-growing-percent=30");
}
