import { createServer, type Server } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { createSecureContext } from "node:tls";
import type { Log } from "../../base/log.js";
import type { Config } from "../../config/schema.js";
import { bridgePassword } from "../../config/secrets.js";
import type { Address } from "../../config/values.js";
import { tlsOptionsOf } from "../../upstream/tls.js";
import { bind } from "../http/listener.js";
import { Scram } from "./scram.js";
import { Session, type SessionDeps } from "./session.js";
import type { SqlCalls } from "./sql-calls.js";

export const DEFAULT_BRIDGE: Address = { host: "127.0.0.1", port: 8082 };
const MOST_CONNECTIONS = 2000;

export function hasBridge({ bridge, database }: Config): boolean {
  return bridge.enabled ?? (!database || !!bridge.listen);
}

/** The port that SQL functions call, through dblink. */
export class Bridge {
  address!: Address;
  private readonly sessions = new Set<Session>();
  private readonly server: Server;
  private calls: SqlCalls | undefined;

  private constructor(config: Config, log: Log) {
    const { tls, maxMessage } = config.bridge;
    const deps: Omit<SessionDeps, "call"> = {
      scram: new Scram(bridgePassword(config)),
      tls: tls && createSecureContext(tlsOptionsOf(tls)),
      messageLimit: maxMessage,
    };
    this.server = createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 }, (socket) => {
      const caller = socket.remoteAddress;
      const call: SessionDeps["call"] = async (given) =>
        (await this.calls?.call(given, caller)) ?? { outcome: "error", fault: "the gateway is starting" };
      const session = new Session(socket, { ...deps, call });
      this.sessions.add(session);
      session
        .run()
        .catch((error: unknown) => log.error({ err: error }, "a bridge connection failed"))
        .finally(() => this.sessions.delete(session));
    });
    this.server.maxConnections = MOST_CONNECTIONS;
  }

  /** Throws UserError. */
  static async open(address: Address, config: Config, log: Log): Promise<Bridge> {
    const bridge = new Bridge(config, log);
    bridge.address = await bind(bridge.server, address, "bridge.listen");
    return bridge;
  }

  serve(calls: SqlCalls): void {
    this.calls = calls;
  }

  /** Lets statements under way finish, for `limitMs` at most. */
  async close(limitMs: number): Promise<void> {
    this.server.close();
    const deadline = Date.now() + limitMs;
    while (Date.now() < deadline && [...this.sessions].some((session) => session.batch?.isWanted())) await delay(20);
    for (const session of this.sessions) session.close();
  }
}
