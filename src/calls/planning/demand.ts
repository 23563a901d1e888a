import type { Demand } from "../../cache/lookup/freshness.js";
import { headerTokens, type RawHeaders } from "../../formats/http/headers.js";

const NO_DEMAND: Demand = {};

/** What a caller's Cache-Control asks for. */
export function demandOf(headers: RawHeaders, honorNoCache: boolean): Demand {
  const directives = [...headerTokens(headers, "cache-control"), ...headerTokens(headers, "pragma")];
  if (directives.length === 0) return NO_DEMAND;
  const demand: Demand = {};
  for (const directive of directives) {
    const [, name, seconds] = /^([a-z-]+)(?:\s*=\s*"?(\d+)"?)?$/.exec(directive) ?? [];
    const ms = seconds === undefined ? Number.POSITIVE_INFINITY : Number(seconds) * 1000;
    const limitAge = (limit: number): number => Math.min(limit, demand.maxAge ?? limit);
    if (name === "max-age") demand.maxAge = limitAge(ms);
    if (name === "max-stale") demand.maxStale = ms;
    if (name === "only-if-cached") demand.onlyIfCached = true;
    // Axis and JAX-WS stacks send no-cache with every call.
    if (name === "no-cache" && honorNoCache) demand.maxAge = limitAge(0);
  }
  return demand;
}
