import { packagePath } from "../../dist/base/files.js";
import { CLI, freePort, TOKEN } from "../support/lab.js";
import { TIMEOUT_MS } from "./model.js";
import { Postgres } from "./postgres.js";

export const [MEMORY_MB, IN_FLIGHT_MB] = [32, 64];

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

/** A provider, PostgreSQL, Redis, two managers and two gateways. The first gateway has a relay of its own. */
export async function startSystem(lab, { breakGuard }) {
  const postgres = new Postgres(lab, (await lab.database()).url);
  const [link, sharedLink] = [await postgres.link(), await postgres.link()];
  const [providerPort, redisPort] = [await freePort(), await freePort()];
  const changesFile = lab.write("changes", "");
  const parts = {
    PostgreSQL: postgres,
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

  const read = { ttl: "forever", messageKey: "//key/text()", credentials: "partition", history: 100_000 };
  const containment = { rows: "//book", filters: [{ param: "//most", field: "price", op: "le", type: "number" }] };
  const operations = {
    Get: read,
    GetShelf: { ...read, messageKey: undefined, containment },
    GetPrice: { ...read, reads: "prices" },
    SetPrice: { writes: "prices" },
  };
  const settings = {
    redis: `redis://127.0.0.1:${redisPort}`,
    cache: { memory: `${MEMORY_MB}MB` },
    limits: { reply: "4MB", inFlight: `${IN_FLIGHT_MB}MB`, slowSender: "2s" },
    manager: { enabled: false },
    services: {
      s: { upstream: parts.provider.child.url, timeout: `${TIMEOUT_MS}ms`, invalidationToken: TOKEN, operations },
    },
  };
  const flags = breakGuard ? ["--import", packagePath("bench/chaos/broken-guard.js")] : [];
  for (const [name, url] of [
    ["gateway A", link.url],
    ["gateway B", sharedLink.url],
  ]) {
    const listen = await freePort();
    parts[name] = await restartable(() => lab.gateway({ ...settings, listen, database: url }, { flags }));
  }
  for (const name of ["manager 1", "manager 2"]) {
    parts[name] = await restartable(() =>
      lab.spawn([process.execPath, CLI, "manager", "run", "--config", parts["gateway B"].child.file]),
    );
  }
  const managers = [parts["manager 1"], parts["manager 2"]];
  parts["both managers"] = {
    signal: (name) => managers.map((manager) => manager.signal(name)),
    restart: () => Promise.all(managers.map((manager) => manager.restart())),
  };
  return { parts, link, postgres, changesFile };
}
