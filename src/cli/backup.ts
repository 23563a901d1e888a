import { existsSync } from "node:fs";
import { join } from "node:path";
import { startQueue, startServer } from "../app/backend.js";
import { Shutdown } from "../app/shutdown.js";
import { describeError, UserError } from "../base/errors.js";
import { createLog } from "../base/log.js";
import { within } from "../base/timing.js";
import { ManagerSettings } from "../cache/manager/settings.js";
import type { Config } from "../config/schema.js";
import { formatDuration } from "../config/values.js";
import type { Contents } from "../storage/backup/archive.js";
import { backUp } from "../storage/backup/backup.js";
import { restore as restoreInto } from "../storage/backup/restore.js";
import type { Progress } from "../storage/backup/tables.js";
import { type Sql, withServer } from "../storage/database/database.js";
import { UpkeepTable } from "../storage/database/upkeep.js";
import { type CommonOptions, commandLog, loadOrDefault, note, report, stopSignal } from "./common.js";

interface BackupOptions extends CommonOptions {
  force?: boolean;
}

const PROGRESS_MS = 1000;
const QUEUE_WAIT_MS = 5000;

export async function backup(file: string, options: BackupOptions): Promise<void> {
  const config = loadOrDefault(options);
  if (!config.database && !existsSync(join(config.dataDir, "postgres"))) {
    throw new UserError(`there is no database in ${config.dataDir}, so there is nothing to back up`);
  }
  const interrupted = new AbortController();
  void stopSignal().then(() => interrupted.abort());
  const contents = await onServer(config, "backup", async (sql, url) => {
    const { signal } = interrupted;
    const made = await backUp(sql, { file, force: !!options.force, progress: progressOf("Backing up"), signal });
    await noteQueue(config, sql, url);
    return made;
  });
  const versions = versionsIn(contents);
  report(options, { file, versions }, `Wrote ${file}, with ${versions} versions. Keep the secret as well.`);
}

export async function restore(file: string, options: BackupOptions): Promise<void> {
  const config = loadOrDefault(options);
  if (!existsSync(file)) throw new UserError(`there is no file ${file}`);
  const contents = await onServer(config, "restore", async (sql) => {
    const restored = await restoreInto(sql, { file, force: !!options.force, progress: progressOf("Restoring") });
    await noteAge(config, sql, restored);
    return restored;
  });
  const [versions, madeAt] = [versionsIn(contents), new Date(contents.madeAt).toISOString()];
  report(
    options,
    { versions, madeAt },
    `Restored ${versions} versions, as of ${madeAt}. Entries will be fetched again.`,
  );
}

/** Unlike other commands, these leave the schema as they find it, so a backup can come before an upgrade. */
async function onServer<T>(config: Config, purpose: string, work: (sql: Sql, url: string) => Promise<T>): Promise<T> {
  const shutdown = new Shutdown(commandLog());
  try {
    const { url } = await startServer(config, shutdown, commandLog());
    return await withServer(url, purpose, (sql) => work(sql, url), purpose === "backup" ? "reads" : "session");
  } finally {
    await shutdown.stop();
  }
}

/** Replies that wait in the queue are not yet in the tables. */
async function noteQueue(config: Config, sql: Sql, url: string): Promise<void> {
  const log = createLog("silent");
  const shutdown = new Shutdown(log);
  try {
    const status = await within(
      QUEUE_WAIT_MS,
      startQueue(config, { sql, url }, shutdown, log).then((queue) => queue.status()),
    );
    if (!status) throw new Error("it does not answer");
    if (status.depth > 0) note(`${status.depth} jobs wait in the queue. Their replies are not in the backup.`);
  } catch (error) {
    note(`Any replies that wait in the queue are not in the backup, and it cannot be read: ${describeError(error)}`);
  } finally {
    await shutdown.stop();
  }
}

/** All of its versions end when it was made, so a manager would prune every one. */
async function noteAge(config: Config, sql: Sql, { madeAt }: Contents): Promise<void> {
  const { historyMaxAge } = await new ManagerSettings(new UpkeepTable(sql), () => config).read();
  if (Date.now() - madeAt <= historyMaxAge) return;
  const limit = `cache.historyMaxAge (${formatDuration(historyMaxAge)})`;
  note(`The backup is older than ${limit}. Raise that before a gateway runs here, or its history is removed.`);
}

function progressOf(doing: string): Progress {
  let shownAt = Number.NEGATIVE_INFINITY;
  return (done, total) => {
    if (done < total && performance.now() - shownAt < PROGRESS_MS) return;
    shownAt = performance.now();
    note(`${doing}: ${Math.floor((100 * done) / total)}% (${done} of ${total} rows)`);
  };
}

/** The table had another name before schema version 7. */
function versionsIn({ tables }: Contents): number {
  return tables.find(({ name }) => name === "versions" || name === "history")?.rows ?? 0;
}
