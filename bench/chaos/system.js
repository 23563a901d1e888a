import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../../dist/base/files.js";
import { Cluster } from "../../dist/storage/database/embedded/cluster.js";
import { CLI, freePort, TOKEN } from "../support/lab.js";
import { Link } from "../support/link.js";
import { TIMEOUT_MS } from "./model.js";

export const MEMORY_MB = 32;

/** A process that can be killed, frozen and started again on the same port. */
async function restartable(start) {
  const part = {
    child: await start(),
    signal: (name) => part.child.kill(name),
    restart: async () => {
      await part.child.ended;
      part.child = await start();
    },
  };
  return part;
}

/** The embedded PostgreSQL that the lab started, with its backends. The lab starts it again when it dies. */
function postgresOf(lab) {
  const cluster = new Cluster(join(lab.dir, "data"));
  const signal = (name) => {
    const pid = cluster.server()?.pid;
    if (!pid) return;
    process.kill(pid, "SIGSTOP");
    for (const member of [...(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g) ?? []), pid])
      process.kill(Number(member), name);
  };
  lab.cleanups.push(() => signal("SIGCONT"));
  return { signal, restart: () => undefined };
}

/** A provider, PostgreSQL, Redis, a manager and two gateways. The first gateway reaches PostgreSQL through a relay. */
export async function startSystem(lab, { breakGuard }) {
  const database = await lab.database();
  const link = await new Link(database.url).open();
  lab.cleanups.push(() => link.cut());
  const [providerPort, redisPort] = [await freePort(), await freePort()];
  const changesFile = lab.write("changes", "");
  const parts = {
    PostgreSQL: postgresOf(lab),
    provider: await restartable(() =>
      lab.listening(
        [process.execPath, packagePath("bench/chaos/provider.js"), providerPort, changesFile],
        providerPort,
      ),
    ),
    Redis: await restartable(() =>
      lab.listening(
        ["redis-server", "--port", redisPort, "--bind", "127.0.0.1", "--save", "", "--appendonly", "yes"],
        redisPort,
      ),
    ),
  };

  const read = { ttl: "forever", messageKey: "//key/text()", credentials: "partition" };
  const operations = { Get: read, GetPrice: { ...read, reads: "prices" }, SetPrice: { writes: "prices" } };
  const settings = {
    database: database.url,
    redis: `redis://127.0.0.1:${redisPort}`,
    cache: { memory: `${MEMORY_MB}MB` },
    limits: { reply: "4MB" },
    manager: { enabled: false },
    services: {
      s: { upstream: parts.provider.child.url, timeout: `${TIMEOUT_MS}ms`, invalidationToken: TOKEN, operations },
    },
  };
  const flags = breakGuard ? ["--import", packagePath("bench/chaos/broken-guard.js")] : [];
  for (const [name, url] of [
    ["gateway A", link.url],
    ["gateway B", database.url],
  ]) {
    const listen = await freePort();
    parts[name] = await restartable(() => lab.gateway({ ...settings, listen, database: url }, { flags }));
  }
  parts.manager = await restartable(() =>
    lab.spawn([process.execPath, CLI, "manager", "run", "--config", parts["gateway B"].child.file]),
  );
  return { parts, link, sql: database.sql, changesFile };
}
