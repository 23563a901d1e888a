import { stringify } from "yaml";
import { z } from "zod";
import { advise, DEFAULT_MAX_WRONG, parseMaxWrong } from "../../advice/advisor.js";
import type { Advice } from "../../advice/shapes.js";
import type { Clock } from "../../base/clock.js";
import { shareBounds } from "../../base/statistics.js";
import type { Config } from "../../config/schema.js";
import { section } from "../../config/values.js";
import { CheckTable } from "../../storage/database/checks.js";
import type { Sql } from "../../storage/database/database.js";
import { ObservationTable } from "../../storage/database/observations.js";
import { ApiError, type Route, route } from "./route.js";
import * as shapes from "./shapes.js";

export function adviceRoutes({ sql, config, clock }: { sql: Sql; config(): Config; clock: Clock }): Route[] {
  const text = z.string({ error: "must be text" });
  // Each holds a connection and an operation's calls, so they take turns, and equal ones are worked out once.
  const underWay = new Map<string, Promise<Advice>>();
  const inTurn = (service: string | undefined, maxWrong: number): Promise<Advice> => {
    const name = JSON.stringify([service, maxWrong]);
    const work = (): Promise<Advice> =>
      advise(new ObservationTable(sql), { config: config(), service, maxWrong, now: clock.now() });
    const advice =
      underWay.get(name) ??
      Promise.allSettled(underWay.values())
        .then(work)
        .finally(() => underWay.delete(name));
    underWay.set(name, advice);
    return advice;
  };

  return [
    route(
      {
        method: "GET",
        path: "/api/advice",
        summary: "What the observed calls say should be cached",
        input: section({ service: text.optional(), maxWrong: text.optional() }),
        output: shapes.pastableAdvice,
      },
      async ({ service, maxWrong }) => {
        const advice = await inTurn(service, maxWrongIn(maxWrong));
        const operations = advice.operations.map((one) => ({
          ...one,
          yaml: one.verdict === "cache" ? stringify({ [one.operation]: one.settings }, { lineWidth: 0 }) : null,
        }));
        return { ...advice, operations };
      },
    ),
    route(
      {
        method: "GET",
        path: "/api/verified",
        summary: "The share of hits that verify found outdated, for all gateways in the last day",
        input: z.object({}),
        output: shapes.verified,
      },
      async () => ({
        operations: (await new CheckTable(sql).verifiedHits()).map(({ example, ...counts }) => ({
          ...counts,
          ...shareBounds(counts.outdated, counts.checked),
          example: example && { ...example, at: new Date(example.at).toISOString() },
        })),
      }),
    ),
  ];
}

function maxWrongIn(given: string | undefined): number {
  try {
    return given === undefined ? DEFAULT_MAX_WRONG : parseMaxWrong(given, "maxWrong");
  } catch (error) {
    throw new ApiError(400, (error as Error).message);
  }
}
