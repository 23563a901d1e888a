import { UserError } from "../base/errors.js";
import { CONFIDENCE } from "../base/statistics.js";
import { valueDigest } from "../calls/observing/fields.js";
import { observingKey } from "../calls/observing/watched.js";
import { bestPattern } from "../config/patterns.js";
import type { Config } from "../config/schema.js";
import type { ObservationTable } from "../storage/database/observations.js";
import type { Advice, OperationAdvice } from "./shapes.js";
import { trafficOf } from "./traffic.js";
import { adviseOn, NO_CACHE } from "./verdict.js";

export const DEFAULT_MAX_WRONG = 0.01;

export interface Request {
  config: Config;
  /** By default, all. */
  service?: string | undefined;
  maxWrong: number;
  now: number;
  /** Told how many of all observations have been read. */
  onProgress?: ((done: number, total: number) => void) | undefined;
}

const ORDER = ["cache", "too-few-calls", "do-not-cache"];

/** The advice on each observed operation, one at a time so that only one's calls are held. */
export async function advise(table: ObservationTable, request: Request): Promise<Advice> {
  const { config, maxWrong, now, onProgress } = request;
  const observed = (await table.operations()).filter(({ service }) => (request.service ?? service) === service);
  const total = observed.reduce((sum, { calls }) => sum + calls, 0);
  let done = 0;
  const operations: OperationAdvice[] = [];
  for (const { id, service, operation } of observed) {
    const { calls, paths } = await table.read(id, now, (more) => {
      done += more;
      onProgress?.(Math.min(done, total), total);
    });
    if (calls.length === 0) continue;
    const key = observingKey(config, service);
    const terms = { maxWrong, digestOf: (value: string): number => valueDigest(key, value) };
    operations.push(inViewOf(config, await adviseOn({ service, operation }, await trafficOf(calls, paths), terms)));
  }
  operations.sort((a, b) => ORDER.indexOf(a.verdict) - ORDER.indexOf(b.verdict));
  return { maxWrong, confidence: CONFIDENCE, operations };
}

/** The config may say what the traffic cannot. */
function inViewOf({ services }: Config, advice: OperationAdvice): OperationAdvice {
  const operations = services[advice.service]?.operations ?? {};
  const pattern = bestPattern(advice.operation, Object.keys(operations));
  const settings = pattern === undefined ? undefined : operations[pattern];
  if (!settings || advice.verdict !== "cache") return advice;
  const refused = (summary: string): OperationAdvice => ({
    ...advice,
    ...NO_CACHE,
    verdict: "do-not-cache",
    summary,
    settings: {},
  });
  if (settings.writes.length > 0) return refused("The config says that it writes.");
  if (settings.ttl === 0) return refused("The config gives it a ttl of 0.");
  const notes = [
    settings.ttl !== undefined && "It has a ttl now, so it is no longer observed. verify shows how that ttl does.",
    pattern !== advice.operation && `It has the settings of "${pattern}", which an entry of its own must repeat.`,
    (settings.messageKey || settings.containment || settings.credentials === "shared") &&
      "These figures are for the default key, and the config lets more calls share an entry than that does.",
  ];
  return { ...advice, evidence: [...advice.evidence, ...notes.filter((note) => typeof note === "string")] };
}

/** Such as "1%" or "0.01". */
export function parseMaxWrong(text: string, flag: string): number {
  const [, number, sign] = /^\s*(\d*[.,]?\d+)\s*(%?)\s*$/.exec(text) ?? [];
  const share = Number(number?.replace(",", ".")) / (sign ? 100 : 1);
  if (share > 0 && share <= 0.5) return share;
  const hint = number && !sign && share >= 1 ? `; for ${number} in a hundred, write ${number}%` : "";
  throw new UserError(`${flag} must be a share above 0 and up to 50%, such as 1% or 0.01${hint}`);
}
