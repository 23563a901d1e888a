import net, { type Socket } from "node:net";
import tls from "node:tls";
import { AbstractConnector, Cluster, Redis } from "ioredis";
import { describeError, redactUrl, UserError } from "../../../base/errors.js";
import { within } from "../../../base/timing.js";
import { type RedisAddress, type RedisSettings, readRedisSettings } from "../../../config/redis.js";
import { type ClientOptions, optionsOf } from "./options.js";
import { explain, primaryOf, type Topology, topologyOf } from "./survey.js";

export type RedisClient = Redis | Cluster;

const RETRY_MS = 250;
/** A worker's longest wait for a job is ten seconds, so a longer silence means that the server is gone. */
const SILENCE_MS = 15_000;
const FIRST_WRITE_MS = 8000;

/** The Redis that a URL leads to: one server, a cluster, or what Sentinels watch. Its clients follow a failover. */
export class RedisSite {
  /** The parts of the URL that have no effect on this Redis. Version 0.1.0 ran with them, so they are not refused. */
  readonly warnings: string[] = [];

  private constructor(
    readonly settings: RedisSettings,
    readonly topology: Topology,
  ) {}

  /** Throws UserError unless it takes a write. */
  static async open(url: string, cacheId: string): Promise<RedisSite> {
    try {
      const settings = readRedisSettings(url);
      const site = new RedisSite(settings, await topologyOf(settings));
      await site.requireWrite(cacheId);
      if (site.topology.kind !== "sentinel" && (settings.master || settings.sentinelLogin)) {
        site.warnings.push(
          "the URL has a master's name or sentinelPassword, but leads to no Sentinel; list the Sentinels",
        );
      }
      return site;
    } catch (error) {
      throw new UserError(`cannot use Redis at ${redactUrl(url)}: ${describeError(error)}`);
    }
  }

  /** In a cluster, braces keep a queue's keys on one node. Elsewhere the keys are those of version 0.1.0. */
  prefixOf(cacheId: string): string {
    return this.topology.kind === "cluster" ? `soapcache:{${cacheId}}` : `soapcache:${cacheId}`;
  }

  /** A script that writes, as every step of the queue is. A replica or a full server still answers reads. */
  async tryWrite(client: RedisClient, cacheId: string): Promise<void> {
    await client.eval("return redis.call('set', KEYS[1], '', 'px', 1000)", 1, `${this.prefixOf(cacheId)}:probe`);
  }

  /** It never gives up, and its commands wait until it is connected. */
  connect(): RedisClient {
    const { settings, topology } = this;
    const common = { socketTimeout: SILENCE_MS, ...optionsOf(settings), ...settings.login, maxRetriesPerRequest: null };
    // A lone node that gives no address is used as a single server.
    if (topology.kind === "cluster" && topology.nodes.length > 0) return this.connectToCluster(topology, common);
    const single: ClientOptions = {
      ...common,
      db: settings.db,
      retryStrategy: () => RETRY_MS,
      // A primary that is demoted keeps its connections.
      reconnectOnError: (error) => error.message.includes("READONLY"),
    };
    if (topology.kind !== "sentinel") return new Redis({ ...single, Connector: connectorFor(settings) });
    const { username, password } = topology.login;
    return new Redis({
      ...single,
      sentinels: settings.addresses.map((address) => ({ ...address })),
      name: topology.master,
      ...(username && { sentinelUsername: username }),
      ...(password && { sentinelPassword: password }),
      ...(common.tls && { sentinelTLS: common.tls, enableTLSForSentinelMode: true }),
      sentinelCommandTimeout: 2000,
      sentinelRetryStrategy: () => RETRY_MS,
      sentinelReconnectStrategy: () => 2000,
      failoverDetector: true,
    });
  }

  /** Each client starts from the nodes that others have seen, since those in the URL may be the ones that failed. */
  private connectToCluster(known: { nodes: RedisAddress[] }, redisOptions: ClientOptions): Cluster {
    const seeds = [...this.settings.addresses, ...known.nodes].map((address) => ({ ...address }));
    const cluster = new Cluster(seeds, {
      redisOptions,
      clusterRetryStrategy: () => RETRY_MS,
      slotsRefreshInterval: 2000,
      dnsLookup: (name, done) => done(null, name),
    });
    cluster.on("refresh", () => {
      const nodes = cluster.nodes().map(({ options: { host, port } }) => ({ host, port }) as RedisAddress);
      if (nodes.length > 0) known.nodes = nodes;
    });
    return cluster;
  }

  private async requireWrite(cacheId: string): Promise<void> {
    const client = this.connect();
    let cause: unknown = "it takes no write in time";
    for (const event of ["error", "node error"]) {
      client.on(event, (error: unknown) => {
        cause = error;
      });
    }
    try {
      const written = this.tryWrite(client, cacheId).then(() => true);
      if (!(await within(FIRST_WRITE_MS, written))) throw cause;
      if ((cause as { command?: { name: string } }).command?.name === "select") this.fallBackToFirstDatabase(cause);
    } catch (error) {
      throw new UserError(explain(error, this.settings));
    } finally {
      client.disconnect();
    }
  }

  /** ioredis does so too, but reports an error for each connection. */
  private fallBackToFirstDatabase(refusal: unknown): void {
    const { db } = this.settings;
    this.warnings.push(
      `database 0 is used, since Redis refuses ${db} (${describeError(refusal)}); take the number out`,
    );
    this.settings.db = 0;
  }
}

/** Looks for the primary anew for each connection. */
function connectorFor(settings: RedisSettings): new (options: unknown) => AbstractConnector {
  return class extends AbstractConnector {
    private readonly options: ClientOptions;

    constructor(options: unknown) {
      super(500);
      this.options = options as ClientOptions;
    }

    /** A rejection ends the client for good. So with no primary, the first address gives an error that does not. */
    async connect(): Promise<Socket> {
      this.connecting = true;
      const address = (await primaryOf(settings)) ?? (settings.addresses[0] as RedisAddress);
      if (!this.connecting) throw new Error("Connection is closed.");
      const { tls: secure, family = 0, path } = this.options;
      const target = { ...address, family, ...(path && { path }) };
      const name = settings.tls?.servername ?? (net.isIP(address.host) ? secure?.servername : address.host);
      this.stream = secure
        ? tls.connect({ ...target, ...secure, ...(name && { servername: name }) })
        : net.connect(target);
      this.stream.once("error", (error: Error) => {
        this.firstError = error;
      });
      return this.stream;
    }
  };
}
