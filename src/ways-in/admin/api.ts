import { z } from "zod";
import type { Clock } from "../../base/clock.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import type { Config } from "../../config/schema.js";
import { section } from "../../config/values.js";
import { diffReplies } from "../../formats/xml/diff.js";
import { formatXml } from "../../formats/xml/format.js";
import { Browser, type EntryDetail, type EntryFilter, type EntrySummary } from "../../storage/database/browse.js";
import type { Sql } from "../../storage/database/database.js";
import { AGENT_SERVICE } from "../../storage/database/entry.js";
import { HistoryTable, type Version } from "../../storage/database/history.js";
import { adviceRoutes } from "./advice-routes.js";
import type { Monitor } from "./health.js";
import { overviewOf } from "./overview.js";
import { ApiError, type Route, route } from "./route.js";
import * as shapes from "./shapes.js";

export interface ApiDeps {
  sql: Sql;
  config(): Config;
  invalidations: Invalidations;
  monitor: Monitor;
  clock: Clock;
}

const LONGEST_REPLY = 200_000;
const MOST_VERSIONS = 100;

const text = z.string({ error: "must be text" }).regex(/^[^\0]*$/, { error: "must not hold NUL" });
const id = z.string().regex(/^[0-9a-f]{64}$/, { error: "must be 64 hex digits" });
const whole = (most: number, usual: number): z.ZodDefault<z.ZodCoercedNumber> =>
  z.coerce
    .number({ error: `must be a whole number from 1 to ${most}` })
    .int()
    .min(1)
    .max(most)
    .default(usual);
const none = z.object({});
const place = z.tuple([text, text, id]);

export function apiRoutes(deps: ApiDeps): Route[] {
  return [...entryRoutes(deps), ...adviceRoutes(deps), ...operatingRoutes(deps)];
}

function entryRoutes({ sql, config, invalidations, clock }: ApiDeps): Route[] {
  const browser = new Browser(sql);
  const history = new HistoryTable(sql);
  const rowOf = ({ storedAt, expiresAt, ...entry }: EntrySummary): shapes.EntryRow => ({
    ...entry,
    storedAt: new Date(storedAt).toISOString(),
    expiresAt: expiresAt === null ? null : new Date(expiresAt).toISOString(),
    fresh: expiresAt === null || clock.now() < expiresAt,
  });
  const stored = async (wanted: string): Promise<EntryDetail> => {
    const entry = await browser.entry(wanted);
    if (!entry) throw new ApiError(404, "there is no such entry; it may have been invalidated or evicted");
    return entry;
  };
  const filter = section({
    service: text.optional(),
    operation: text.optional(),
    search: text.optional(),
    after: text.optional(),
    limit: whole(500, 50),
  });
  const scope = section({
    service: text,
    operation: text.optional(),
    serviceKey: text.optional(),
    messageKey: text.optional(),
  });

  return [
    route(
      {
        method: "GET",
        path: "/api/entries",
        summary: "A page of stored entries",
        input: filter,
        output: shapes.entryPage,
      },
      async ({ after, limit, ...rest }) => {
        const found = await browser.entries({ ...rest, after: placeIn(after), limit: limit + 1 });
        const last = found.length > limit ? found[limit - 1] : undefined;
        const next =
          last && Buffer.from(JSON.stringify([last.service, [...last.messageKey].slice(0, 200).join(""), last.id]));
        return { entries: found.slice(0, limit).map(rowOf), next: next?.toString("base64url") ?? null };
      },
    ),
    route(
      {
        method: "GET",
        path: "/api/entries/{id}",
        summary: "An entry, its reply and its versions",
        input: section({ id }),
        output: shapes.entryDetail,
      },
      async (input) => {
        const { text: reply, request, ...entry } = await stored(input.id);
        const versions = worthListing(await history.versions(entry.service, entry.messageKey, entry.id)).map(
          (version) => ({
            version: version.stamp,
            validFrom: version.validFrom.toISOString(),
            validTo: version.validTo?.toISOString() ?? null,
            endReason: version.endReason,
            bytes: version.bytes,
          }),
        );
        return { ...rowOf(entry), reply: await shown(reply), request: request && (await shown(request)), versions };
      },
    ),
    route(
      {
        method: "GET",
        path: "/api/entries/{id}/diff",
        summary: "What changed between two versions",
        input: section({ id, from: text, to: text }),
        output: shapes.diff,
      },
      async (input) => {
        const [before, after] = await Promise.all(
          [input.from, input.to].map((stamp) => history.text({ id: input.id, stamp })),
        );
        if (before === undefined || after === undefined) throw new ApiError(404, "there is no such version");
        return { lines: await diffReplies(before, after) };
      },
    ),
    route(
      {
        method: "DELETE",
        path: "/api/entries/{id}",
        summary: "Invalidate an entry's key, in every variant",
        input: section({ id }),
        output: shapes.removed,
      },
      async (input) => {
        const { service, serviceKey, messageKey } = await stored(input.id);
        return { removed: await invalidations.invalidate([{ service, serviceKey, messageKey }], sql) };
      },
    ),
    route(
      {
        method: "POST",
        path: "/api/invalidations",
        summary: "Invalidate by key; a part left out matches anything",
        input: scope,
        output: shapes.removed,
      },
      async (input) => {
        if (input.service !== AGENT_SERVICE && !Object.hasOwn(config().services, input.service))
          throw new ApiError(404, `there is no service "${input.service}"`);
        return { removed: await invalidations.invalidate([input], sql) };
      },
    ),
  ];
}

function operatingRoutes({ sql, monitor, clock }: ApiDeps): Route[] {
  const { settings } = monitor;
  const period = section({ minutes: whole(90 * 1440, 60), service: text.optional() });
  const thenDescribe = (change: Promise<void>): ReturnType<typeof settings.describe> =>
    change.then(() => settings.describe());
  return [
    route(
      {
        method: "GET",
        path: "/api/overview",
        summary: "Calls, savings and reasons, for all gateways",
        input: period,
        output: shapes.overview,
      },
      (input) => overviewOf(new Browser(sql), clock.now(), input),
    ),
    route(
      { method: "GET", path: "/api/health", summary: "The state of each part", input: none, output: shapes.health },
      async () => (await monitor.read()).health,
    ),
    route(
      {
        method: "POST",
        path: "/api/manager/pause",
        summary: "Pause the Cache Managers",
        input: none,
        output: shapes.manager,
      },
      () => thenDescribe(settings.setPaused(true)),
    ),
    route(
      {
        method: "POST",
        path: "/api/manager/continue",
        summary: "Let the Cache Managers go on",
        input: none,
        output: shapes.manager,
      },
      () => thenDescribe(settings.setPaused(false)),
    ),
    route(
      {
        method: "PUT",
        path: "/api/manager/variables/{name}",
        summary: 'Set a variable; "default" goes back to the config',
        input: section({ name: text, value: z.union([text, z.number()], { error: "is required" }) }),
        output: shapes.manager,
      },
      ({ name, value }) => thenDescribe(settings.set(name, String(value))),
    ),
  ];
}

/** The latest versions. Where there are too many, the oldest repeats go first, so that none pushes out a change. */
function worthListing(versions: readonly Version[]): Version[] {
  const repeats = versions.slice(0, -1).filter(({ content }, index) => content === versions[index - 1]?.content);
  const omitted = new Set(repeats.slice(0, Math.max(0, versions.length - MOST_VERSIONS)));
  return versions.filter((version) => !omitted.has(version)).slice(-MOST_VERSIONS);
}

async function shown(xml: string): Promise<string> {
  return (await formatXml(xml)).slice(0, LONGEST_REPLY);
}

function placeIn(cursor: string | undefined): EntryFilter["after"] {
  try {
    return cursor === undefined ? undefined : place.parse(JSON.parse(Buffer.from(cursor, "base64url").toString()));
  } catch {
    throw new ApiError(400, "after must be the value of next in an earlier page");
  }
}
