import { freePort } from "../../support/http.js";

export const BIN = "/usr/lib/postgresql/15/bin";
export const PASSWORD = "admin-password";
const RULES = "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n";

/** Debian's PostgreSQL, with the superuser `admin`. */
export async function startPrimary(machine, { name = "primary", rules = RULES, settings = {} } = {}) {
  const passwordFile = machine.write("password", PASSWORD);
  await machine.run(`${BIN}/initdb`, "-D", name, "-U", "admin", "--pwfile", passwordFile, "-E", "UTF8", "--no-sync");
  machine.write(`${name}/pg_hba.conf`, `local replication all trust\n${rules}`);
  return await startServer(machine, name, settings);
}

export async function startStandby(machine, primary, name = "standby") {
  const source = ["-h", machine.dir, "-p", primary.port, "-U", "admin"];
  await machine.run(`${BIN}/pg_basebackup`, ...source, "-D", name, "-R", "--no-sync", "-c", "fast");
  return await startServer(machine, name, {});
}

async function startServer(machine, name, settings) {
  const port = await freePort();
  const all = { listen_addresses: "127.0.0.1", unix_socket_directories: machine.dir, fsync: "off", port, ...settings };
  const flags = Object.entries(all).flatMap(([key, value]) => ["-c", `${key}=${value}`]);
  const server = await machine.start(`${BIN}/postgres`, ["-D", name, ...flags], /ready to accept/, "SIGQUIT");
  const login = ["-h", machine.dir, "-p", port, "-U", "admin", "postgres"];
  return {
    port,
    url: urlOf(port),
    run: async (...statements) =>
      (await machine.run(`${BIN}/psql`, "-XAt", ...statements.flatMap((text) => ["-c", text]), ...login)).trim(),
    crash: () => server.kill("SIGQUIT"),
  };
}

export function urlOf(...ports) {
  return `postgres://admin:${PASSWORD}@${ports.map((port) => `127.0.0.1:${port}`).join(",")}/postgres`;
}

/** With its defaults, but for where it listens and how it knows the password. */
export async function startPgBouncer(machine, server, settings = "") {
  const port = await freePort();
  const users = machine.write("users.txt", `"admin" "${PASSWORD}"\n`);
  const configure = (target) =>
    machine.write(
      `pgbouncer-${port}.ini`,
      `[databases]\n* = host=127.0.0.1 port=${target.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}
unix_socket_dir =\nauth_file = ${users}\n${settings}\n`,
    );
  const { child } = await machine.start("pgbouncer", [configure(server)], /process up/);
  const pointAt = (target) => {
    configure(target);
    child.kill("SIGHUP");
  };
  return { port, url: urlOf(port), pointAt };
}
