import { systemClock } from "../../base/clock.js";
import { keepHeapSmall } from "../../base/heap.js";
import { createLog } from "../../base/log.js";
import { LogOutput } from "../../base/log-output.js";
import { type Core, startCore } from "../core.js";
import { openGateway, serveGateway } from "../gateway.js";
import { Shutdown } from "../shutdown.js";
import { Channel, type Port } from "./channel.js";
import type { PrimaryMethods, WorkerMethods } from "./protocol.js";

// The program of one process under `workers: N`. It ends with its primary.

keepHeapSmall();
const ignore = (): void => undefined;
const log = createLog("info", toPrimary("log"));
const output = toPrimary("access");
const shutdown = new Shutdown(log);
let core: Core | undefined;
let starting: Promise<unknown> = Promise.resolve();

const channel: Channel<PrimaryMethods, WorkerMethods> = new Channel<PrimaryMethods, WorkerMethods>(
  process as unknown as Port,
  {
    start: ({ config, memoryBytes }) => {
      log.level = config.logLevel;
      const started = shutdown.guard(async () => {
        core = await startCore({ config, clock: systemClock, log, output, manages: false, memoryBytes }, shutdown);
        core.cache.invalidations.tellSiblings = (news) => channel.call("tell", news).catch(ignore);
        // Invalidations that came before this point went unheard.
        await core.cache.follower.catchUp();
        const listener = await openGateway(config, shutdown);
        serveGateway(listener, core, shutdown, log);
        return listener.url;
      });
      starting = started.catch(ignore);
      return started;
    },
    reload: async (config) => {
      await starting;
      await core?.reload(config);
    },
    hear: async (news) => await core?.cache.invalidations.hear(news),
    snapshot: () => core?.snapshot(),
    stop: () => starting.then(() => shutdown.stop()),
  },
);

/** What the primary has not yet taken is the backlog. */
function toPrimary(method: "log" | "access"): LogOutput {
  const destination = {
    writableLength: 0,
    write: (text: string): void => {
      const taken = (): void => {
        destination.writableLength -= text.length;
      };
      destination.writableLength += text.length;
      channel.call(method, text).then(taken, taken);
    },
  };
  return new LogOutput(destination);
}

// A terminal or systemd signals the whole group. The primary decides what follows.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, ignore);
await channel.call("loaded", undefined);
