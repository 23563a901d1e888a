// Source databases of both kinds behind one shape, for the benchmarks and the tests.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { promisify } from "node:util";
import { createConnection } from "mysql2/promise";

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };

/** A MariaDB of its own in `dir`, on loopback. Its URL lacks only a database's name. */
export async function startMariadb(dir, port, ...flags) {
  const common = ["--no-defaults", `--datadir=${join(dir, "mariadb")}`, "--innodb-log-file-size=32M"];
  const install = [...common, "--auth-root-authentication-method=normal", "--skip-test-db"];
  await promisify(execFile)("mariadb-install-db", install, { env });
  const place = [`--port=${port}`, "--bind-address=127.0.0.1", `--socket=${join(dir, "mariadb.sock")}`];
  const user = process.getuid() === 0 ? ["--user=root"] : [];
  const server = spawn("mariadbd", [...common, ...place, ...user, "--character-set-server=utf8mb4", ...flags], {
    env,
    stdio: ["ignore", "ignore", "pipe"],
  });
  const ended = once(server, "exit");
  let log = "";
  await new Promise((resolve, reject) => {
    server.stderr.on("data", (data) => {
      log += data;
      if (log.includes("ready for connections")) resolve();
    });
    ended.then(() => reject(new Error(`MariaDB did not start:\n${log}`)), reject);
  });
  return { url: `mysql://root@127.0.0.1:${port}/`, stop: () => server.kill("SIGKILL") && ended };
}

/** One session, as a function from SQL to rows of values. `owner` is a Lab or a test's world, which ends it. */
export async function sessionOn(owner, url) {
  if (url.startsWith("postgres")) {
    const sql = owner.connect(url, { max: 1 });
    return async (text) => [...(await sql.unsafe(text).simple().values())];
  }
  const connection = await createConnection({ uri: url, multipleStatements: true, rowsAsArray: true });
  owner.cleanups.push(() => connection.destroy());
  await connection.query("set session transaction isolation level repeatable read");
  return async (text) => (await connection.query(text))[0];
}

/** A table of the integers from 1, in a column `seq`. */
export function numbersTo(last, url) {
  return url.startsWith("postgres") ? `generate_series(1, ${last}) seq` : `seq_1_to_${last}`;
}
