import { readFileSync, writeFileSync } from "node:fs";
import { copyFile, mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { createLog } from "../../dist/base/log.js";
import { Cluster } from "../../dist/storage/database/embedded/cluster.js";
import { startEmbedded } from "../../dist/storage/database/embedded/server.js";
import { until } from "../support/lab.js";
import { Link } from "../support/link.js";

/** The embedded PostgreSQL that is the primary now. Everybody reaches it through a relay, which a failover turns. */
export class Postgres {
  links = [];

  constructor(lab, url) {
    Object.assign(this, { lab, url, dataDir: join(lab.dir, "data"), server: lab.server, sql: lab.connect(url) });
    lab.cleanups.push(() => this.signal("SIGCONT"));
  }

  async link() {
    const link = await new Link(this.url).open();
    this.lab.cleanups.push(() => link.cut());
    this.links.push(link);
    return link;
  }

  /** To the server and its backends. It is started again when it dies. */
  signal = (name) => {
    const pid = new Cluster(this.dataDir).server()?.pid;
    if (!pid) return;
    process.kill(pid, "SIGSTOP");
    for (const member of [...(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g) ?? []), pid])
      process.kill(Number(member), name);
  };

  restart = () => undefined;

  /** A streaming standby that has caught up. */
  async startStandby() {
    const { lab } = this;
    const dataDir = join(lab.dir, `standby${++lab.made}`);
    const files = join(dataDir, "postgres/18");
    const replication = await new Link(this.url).open();
    lab.cleanups.push(() => replication.cut());

    const session = await this.sql.reserve();
    await session`select pg_backup_start('standby', true)`;
    await copyLiveFiles(this.dataDir, dataDir);
    const [{ labelfile }] = await session`select labelfile from pg_backup_stop(false)`;
    session.release();
    writeFileSync(join(files, "backup_label"), labelfile);
    writeFileSync(join(files, "standby.signal"), "");
    writeFileSync(join(files, "postgresql.auto.conf"), `primary_conninfo = '${replication.url}'\n`);

    const server = await startEmbedded(dataDir, createLog("silent"));
    lab.cleanups.push(server.stop);
    const url = server.url.replace(/\/[^/]*$/, new URL(this.url).pathname);
    const sql = lab.connect(url);
    const [{ lsn }] = await this.sql`select pg_current_wal_lsn()::text as lsn`;
    await until(async () => (await sql`select where pg_last_wal_replay_lsn() >= ${lsn}::text::pg_lsn`).count);
    this.standby = { replication, primary: { url, dataDir, server, sql } };
  }

  /** From now on the standby lacks what the primary commits. */
  cutReplication() {
    return this.standby.replication.cut();
  }

  async failOver() {
    const { primary } = this.standby;
    await Promise.all(this.links.map((link) => link.cut()));
    await primary.sql`select pg_promote()`;
    const former = this.server;
    Object.assign(this, primary);
    for (const link of this.links) await Object.assign(link, { target: new URL(this.url) }).open();
    await former.stop();
  }
}

/** Files come and go meanwhile, which the replay of the WAL makes good. */
async function copyLiveFiles(from, to) {
  await mkdir(to, { mode: 0o700 });
  for (const entry of await readdir(from, { withFileTypes: true })) {
    if (/\.pid$|\.opts$/.test(entry.name)) continue;
    try {
      await (entry.isDirectory() ? copyLiveFiles : copyFile)(join(from, entry.name), join(to, entry.name));
    } catch (error) {
      if (error.code !== "ENOENT") throw error;
    }
  }
}
