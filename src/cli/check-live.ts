import { startServer } from "../app/backend.js";
import { Shutdown } from "../app/shutdown.js";
import { describeError, redactUrl } from "../base/errors.js";
import { MOST_CLOCK_ERROR_MS } from "../cache/lookup/clock-gauge.js";
import type { Service } from "../calls/service.js";
import type { Config } from "../config/schema.js";
import { headerValue } from "../formats/http/headers.js";
import { settingsOf } from "../storage/database/connect/drivers.js";
import { knowledgeOf } from "../storage/database/connect/knowledge.js";
import { newestSchemaVersion } from "../storage/database/migrate.js";
import { type DatabaseTrial, tryDatabase } from "../storage/database/trial.js";
import { tryPostgresQueue, tryRedisQueue } from "../storage/queue/trial.js";
import { commandLog } from "./common.js";

/** What `check` has to say. */
export interface Report {
  errors: string[];
  warnings: string[];
  /** What was tried, and works. */
  working: string[];
}

/** The most that a process with a manager opens, directly and through a pooler. */
const CONNECTIONS = { direct: 18, pooled: 11 };
/** WS-Security timestamps are commonly refused from five minutes on. */
const MOST_PROVIDER_CLOCK_ERROR_MS = 120_000;

/** Tries the database, the clock and the queue. An embedded database that is not running is started for that long. */
export async function tryStore(config: Config, report: Report): Promise<void> {
  const log = commandLog();
  const shutdown = new Shutdown(log);
  try {
    const database = await attempt("database", report, async () => {
      const { url, embedded } = await startServer(config, shutdown, log);
      const trial = await tryDatabase(url);
      describeDatabase(trial, { url, embedded, processes: config.workers > 1 ? config.workers + 1 : 1 }, report);
      return { ...trial, url };
    });
    if (database) judgeClock(database.clockAheadMs, report);
    const queue = await attempt("queue", report, async () => {
      if (config.redis) return await tryRedisQueue(config.redis, database?.cacheId ?? "check");
      return database && (await tryPostgresQueue(database.url));
    });
    if (queue) report.working.push(`queue: ${queue.found}`);
    report.warnings.push(...(queue?.warnings ?? []).map((warning) => `queue: ${warning}`));
  } finally {
    await shutdown.stop();
  }
}

/** Asks for the WSDL on the connections that calls use. Any answer proves those, and no operation runs. */
export async function tryProvider(service: Service, report: Report): Promise<void> {
  const at = `services.${service.name}`;
  const url = new URL(service.upstream);
  url.search = url.search ? `${url.search}&wsdl` : "wsdl";
  try {
    const { status, headers, rest } = await service.connections.send({ method: "GET", url, headers: [] });
    rest?.destroy();
    const answers = `${at}: ${redactUrl(url)} answers HTTP ${status}`;
    if (status >= 502 && status <= 504) report.errors.push(`${answers}; check that the service behind it runs`);
    else if (status === 404) report.warnings.push(`${answers} to ?wsdl; check the path in upstream`);
    else report.working.push(answers);

    const aheadMs = Date.now() - Date.parse(headerValue(headers, "date") ?? "");
    if (Math.abs(aheadMs) > MOST_PROVIDER_CLOCK_ERROR_MS && !headerValue(headers, "age")) {
      report.warnings.push(`${at}: ${difference(aheadMs)} the provider's, which upsets timestamps; set them right`);
    }
  } catch (error) {
    const cause = describeError(error);
    const cure = cause.includes("; ") ? "" : "; check upstream, and its proxy and tls";
    report.errors.push(`${at}: cannot reach ${redactUrl(url)}: ${cause}${cure}`);
  }
}

async function attempt<T>(part: string, report: Report, work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    report.errors.push(`${part}: ${describeError(error)}`);
    return undefined;
  }
}

function describeDatabase(
  { version, schemaVersion, freeConnections, lacksStandby }: DatabaseTrial,
  { url, embedded, processes }: { url: string; embedded: boolean; processes: number },
  { working, warnings }: Report,
): void {
  const { isPooled, primary } = knowledgeOf(settingsOf(url));
  const place = embedded
    ? ", embedded,"
    : ` at ${primary?.host}${isPooled ? ", through a pooler in session mode," : ""}`;
  working.push(`database: PostgreSQL ${version}${place} takes writes`);
  if (lacksStandby) {
    warnings.push(
      "database: commits wait for a standby, and none is connected; start one, or clear synchronous_standby_names",
    );
  }
  if (schemaVersion > 0 && schemaVersion < newestSchemaVersion()) {
    warnings.push(`database: serve will upgrade its schema from version ${schemaVersion}; take a backup first`);
  }
  const needed = processes * CONNECTIONS[isPooled ? "pooled" : "direct"];
  const need = `database: this gateway may open ${needed} connections`;
  if (!embedded && freeConnections < needed) {
    warnings.push(`${need}, and ${freeConnections} are free; raise max_connections`);
  }
  if (isPooled && processes > 1) warnings.push(`${need}; see that the pooler's default_pool_size allows them`);
}

function judgeClock(aheadMs: number, { working, errors }: Report): void {
  if (Math.abs(aheadMs) > MOST_CLOCK_ERROR_MS)
    errors.push(`clock: ${difference(aheadMs)} the database's; set them right`);
  else working.push(`clock: ${Math.abs(aheadMs)} ms from the database's`);
}

function difference(aheadMs: number): string {
  return `this machine's clock is ${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? "ahead of" : "behind"}`;
}
