import type { IncomingMessage, ServerResponse } from "node:http";
import { z } from "zod";
import type { Clock } from "../../base/clock.js";
import { sameSecret } from "../../base/digest.js";
import { describeError } from "../../base/errors.js";
import type { InFlight } from "../../base/in-flight.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import { changeLabels, type DataUse, MOST_ROWS_CHANGED } from "../../cache/sources/labels.js";
import type { Sources } from "../../cache/sources/sources.js";
import { spellingOf } from "../../cache/sources/spellings.js";
import type { Config } from "../../config/schema.js";
import { sourceToken } from "../../config/secrets.js";
import { columnsNamed, pathsUsed, type SourceConfig, type TableConfig } from "../../config/sources.js";
import { list, mainProblem, section, suggestion } from "../../config/values.js";
import { decode } from "../../formats/xml/decode.js";
import { readBody } from "../http/bodies.js";
import { bearerToken, sendText } from "../http/exchange.js";

export interface ChangedDeps {
  config(): Config;
  sources: Sources;
  invalidations: Invalidations;
  inFlight: InFlight;
  clock: Clock;
}

class Rejection extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** JSON is parsed in one piece. This holds many times the rows that are told apart. */
const LARGEST_REPORT = 4 * 2 ** 20;
const LONGEST_NAME = 300;
const MOST_COLUMNS = 5000;

const name = z.string({ error: "must be a name, as text" }).max(LONGEST_NAME, { error: "is too long for a name" });
const reportSchema = section({
  table: name.optional(),
  columns: list(name).nullish(),
  rows: list(z.union([z.string(), z.number()], { error: "must be a key, as text or a number" })).nullish(),
});
type Report = z.output<typeof reportSchema>;

/** POST /_soapcache/changed/<source>: anything that knows of a change in a source reports it here. */
export class ChangedService {
  constructor(private readonly deps: ChangedDeps) {}

  async handle(request: IncomingMessage, response: ServerResponse, source: string): Promise<void> {
    const send = (status: number, body: object): void =>
      sendText(response, status, "application/json", `${JSON.stringify(body)}\n`);
    try {
      await this.take(request, response, source);
      send(200, { ok: true });
    } catch (error) {
      if (!(error instanceof Rejection)) throw error;
      if (error.status === 401) response.setHeader("WWW-Authenticate", 'Bearer realm="soapcache"');
      if (error.status === 405) response.setHeader("Allow", "POST");
      send(error.status, { error: error.message });
    }
  }

  private async take(request: IncomingMessage, response: ServerResponse, source: string): Promise<void> {
    const { sources, invalidations, inFlight, clock } = this.deps;
    const config = this.deps.config();
    if (!Object.hasOwn(config.sources, source))
      throw new Rejection(404, `there is no source "${source.slice(0, 100)}"`);
    if (request.method !== "POST") throw new Rejection(405, "reports use POST");
    if (!sameSecret(bearerToken(request) ?? "", sourceToken(config, source))) {
      throw new Rejection(
        401,
        'the token is missing or wrong; send that of "soapcache token --source" as Authorization: Bearer',
      );
    }

    const arrivedAt = clock.now();
    const body = await new Promise<Buffer>((resolve) => readBody(request, response, { ...config, inFlight }, resolve));
    const changes = await this.changesIn(parse(body), source, config);
    try {
      if (changes.length > 0) await invalidations.invalidate([{ labels: changeLabels(changes) }]);
      await sources.heardFrom(source, arrivedAt);
    } catch (error) {
      throw new Rejection(503, `the report could not be stored, so send it again: ${describeError(error)}`);
    }
  }

  /** None for a heartbeat. */
  private async changesIn({ table, columns, rows }: Report, source: string, config: Config): Promise<DataUse[]> {
    const { tables, heartbeat } = config.sources[source] as SourceConfig;
    if (table === undefined) {
      if (heartbeat !== undefined && !columns && !rows) return [];
      throw new Rejection(400, `table is required, except in a heartbeat under sources.${source}.heartbeat`);
    }
    if (!Object.hasOwn(tables, table)) {
      throw new Rejection(
        400,
        `the source "${source}" has no table "${table}"${suggestion(table, Object.keys(tables))}`,
      );
    }

    const settings = tables[table] as TableConfig;
    // A job may have joined its keys into one text.
    const keys = rows
      ?.map(spellingOf)
      .flatMap((key) => (key.includes(",") ? [key, ...key.split(",", MOST_ROWS_CHANGED)] : key));
    const named = [...new Set(columns)];
    if (named.length > MOST_COLUMNS) throw new Rejection(400, "columns has more names than a table can have");
    const isKnown = named.length > 0 && (await this.knowsColumns(named, [source, table], settings, config));
    // A changed key makes it another row.
    const isWholeRow = !isKnown || named.some((column) => column === settings.key);
    const paths = isWholeRow ? [[source, table]] : named.map((column) => [source, table, column]);
    return paths.map((path) => ({ path, rows: keys }));
  }

  /** False if nobody can say which columns the table has. A misspelt one would outdate none of its readers. */
  private async knowsColumns(
    columns: readonly string[],
    [source, table]: [string, string],
    settings: TableConfig,
    config: Config,
  ): Promise<boolean> {
    const configured = columnsNamed([source, table], settings, pathsUsed(config));
    if (columns.every((column) => configured.includes(column))) return true;
    const hasNames = configured.some((column) => column !== settings.key);
    const hasDatabase = config.sources[source]?.database !== undefined;
    if (!hasDatabase && !hasNames) return false;
    const known = hasDatabase ? await this.deps.sources.columnsOf(source, table, columns) : configured;
    if (!known) return false;

    const unknown = columns.find((column) => !known.includes(column));
    if (unknown === undefined) return true;
    const cure = hasDatabase ? "" : ` If it has, add it to sources.${source}.tables.${table}.columnNames`;
    throw new Rejection(400, `the table "${table}" has no column "${unknown}"${suggestion(unknown, known)}${cure}`);
  }
}

function parse(body: Buffer): Report {
  if (body.length > LARGEST_REPORT) throw new Rejection(413, "a report may have 4MB; leave out rows to name them all");
  let given: unknown;
  try {
    given = JSON.parse(decode(body).text.trim() || "{}");
  } catch {
    throw new Rejection(400, 'the body must be JSON in UTF-8 or UTF-16, such as { "table": "orders", "rows": [7] }');
  }
  const parsed = reportSchema.safeParse(given);
  if (!parsed.success)
    throw new Rejection(
      400,
      mainProblem(parsed.error)
        .text.replace(/^the config/, "the body")
        .slice(0, 500),
    );
  return parsed.data;
}
