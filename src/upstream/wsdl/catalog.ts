import { dirname } from "node:path";
import { pathToFileURL } from "node:url";
import { isDeepStrictEqual } from "node:util";
import { digestOf } from "../../base/digest.js";
import { describeError, redactUrl, UserError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { ServiceConfig } from "../../config/schema.js";
import type { WsdlTable } from "../../storage/database/wsdls.js";
import { Connections } from "../connections.js";
import { type Caller, type FetchScope, LARGEST_DOCUMENT, Unauthorised } from "./fetcher.js";
import { type Login, loginOf } from "./login.js";
import {
  crawl,
  type Endpoint,
  endpointsOf,
  operationsOf,
  render,
  type Snapshot,
  type WsdlOperation,
} from "./snapshot.js";

export interface CatalogDeps {
  name: string;
  config: ServiceConfig;
  table: WsdlTable | undefined;
  log: Log;
}

export interface DocumentQuery {
  /** An import's id; undefined for the WSDL itself. */
  id?: string | undefined;
  /** Asks for WCF's flattened form, where the provider has one. */
  single?: boolean;
  serviceUrl: string;
  caller?: Caller | undefined;
}

const FRESH_MS = 300_000;
const RETRY_MS = 5000;
/** How long a client waits for a newer WSDL while an older one is at hand. */
const REFRESH_WAIT_MS = 1000;

/** One service's WSDL, as the gateway serves it. */
export class Catalog {
  private readonly upstream: URL;
  private readonly connections: Connections;
  private readonly main: Source;
  private readonly single: Source | undefined;
  /** The WSDL as the `sql` credentials fetch it. It is for making calls, and is never served. */
  private readonly signedIn: Source | undefined;
  private listed: { snapshot: Snapshot; operations: WsdlOperation[] } | undefined;

  constructor(deps: CatalogDeps) {
    const { config } = deps;
    const upstream = new URL(config.upstream);
    const withQuery = (word: string): URL =>
      Object.assign(new URL(upstream), { search: upstream.search ? `${upstream.search}&${word}` : word });
    const root = config.wsdl ? locationOf(config.wsdl) : withQuery("wsdl");
    this.upstream = upstream;
    this.connections = new Connections(config, LARGEST_DOCUMENT);
    const folder = root.protocol === "file:" ? (config.wsdlRoot ?? dirname(config.wsdl as string)) : undefined;
    const scope = { connections: this.connections, origins: [root, upstream], folder };
    this.main = new Source(root, scope, deps);
    this.single = config.wsdl ? undefined : new Source(withQuery("singleWsdl"), scope, deps);
    const login = loginOf(config.sql, upstream);
    this.signedIn = login && new Source(root, { ...scope, login }, deps);
  }

  /** Undefined for an unknown id. Throws Unauthorised or UserError. */
  async document({ id, single, serviceUrl, caller }: DocumentQuery): Promise<string | undefined> {
    const flattened = single ? await this.flattened(caller) : undefined;
    const known =
      id === undefined ? undefined : [this.main.held, this.single?.held].find((held) => held && findIn(held, id));
    const snapshot = flattened ?? known ?? (await this.main.get(caller));
    const document = id === undefined ? snapshot.documents[0] : findIn(snapshot, id);
    return document && render(document, endpointsOf(snapshot, this.upstream), serviceUrl);
  }

  /** The address of a port that is not the upstream. A call does not wait for a newer WSDL. */
  async endpoint(port: string): Promise<URL | undefined> {
    const find = (endpoints: Map<string, Endpoint> | undefined): URL | undefined =>
      [...(endpoints?.values() ?? [])].find((endpoint) => endpoint.port === port)?.url;
    const known = find(this.main.endpoints) ?? find(this.signedIn?.endpoints);
    if (known) return known;
    // Any caller can name a port, and must not be able to repeat a failing login at will.
    const snapshot = this.signedIn ? await this.atHand() : await this.main.get();
    return find(endpointsOf(snapshot, this.upstream));
  }

  /** Not for serving, since credentials may have fetched it. */
  snapshot(): Promise<Snapshot> {
    return this.openOrSignedIn((source) => source.get());
  }

  /** The same for calls, which must not wait for a newer WSDL, nor each ask again for one that cannot be had. */
  atHand(): Promise<Snapshot> {
    return this.openOrSignedIn((source) => source.atHand());
  }

  async operations(): Promise<WsdlOperation[]> {
    const snapshot = await this.atHand();
    if (this.listed?.snapshot !== snapshot) this.listed = { snapshot, operations: operationsOf(snapshot) };
    return this.listed.operations;
  }

  /** The credentials are sent only if the whole WSDL cannot be had without them. */
  private async openOrSignedIn(read: (source: Source) => Promise<Snapshot>): Promise<Snapshot> {
    const { main, signedIn } = this;
    if (!signedIn) return await read(main);
    if (signedIn.held) return await read(signedIn);
    const open = await read(main).catch(() => undefined);
    if (!open) return await read(signedIn);
    if (!open.complete) return await read(signedIn).catch(() => open);
    // The provider may have begun to ask for them. The copy serves until they have fetched a newer one.
    if (main.isFailing) signedIn.atHand().catch(() => undefined);
    return open;
  }

  private async flattened(caller: Caller | undefined): Promise<Snapshot | undefined> {
    try {
      return await this.single?.get(caller);
    } catch (error) {
      // The challenge belongs to the caller's handshake, which a second request would start anew.
      if (error instanceof Unauthorised && caller?.pinned) throw error;
      return undefined;
    }
  }

  close(): void {
    this.connections.close();
  }
}

export function locationOf(urlOrFile: string): URL {
  const isUrl = /^https?:\/\//i.test(urlOrFile);
  if (isUrl && !URL.canParse(urlOrFile)) throw new UserError(`${redactUrl(urlOrFile)} is not a valid URL`);
  return isUrl ? new URL(urlOrFile) : pathToFileURL(urlOrFile);
}

function findIn({ documents }: Snapshot, id: string): Snapshot["documents"][number] | undefined {
  return documents.find((document) => document.id === id);
}

/** One WSDL location: the copy in memory, then the provider's, then the one in the database. */
class Source {
  held: Snapshot | undefined;
  /** Also known for a WSDL that is not held, because it takes credentials. */
  endpoints: Map<string, Endpoint> | undefined;
  /** The last attempt to fetch it failed. */
  isFailing = false;
  private freshUntil = 0;
  private failure: { error: Error; until: number } | undefined;
  private fetching: Promise<Snapshot> | undefined;
  private readonly storedAs: string;

  constructor(
    private readonly root: URL,
    private readonly scope: FetchScope & { login?: Login },
    private readonly deps: CatalogDeps,
  ) {
    // What credentials fetched is stored apart, where no gateway looks for a WSDL to serve.
    this.storedAs = digestOf([root.href, deps.config.upstream, ...(scope.login ? ["signed in"] : [])]);
  }

  async get(caller?: Caller): Promise<Snapshot> {
    if (this.held && performance.now() < this.freshUntil) return this.held;
    if (!this.held && this.root.protocol !== "file:") await this.loadStored();
    this.fetching ??= this.fetch().finally(() => {
      this.fetching = undefined;
    });
    try {
      return this.held ? ((await within(REFRESH_WAIT_MS, this.fetching)) ?? this.held) : await this.fetching;
    } catch (error) {
      // What one caller's credentials fetched is neither kept nor shared.
      if (error instanceof Unauthorised && caller) return await this.crawl(caller);
      if (this.held && !(error instanceof Unauthorised)) return this.held;
      throw error;
    }
  }

  async atHand(): Promise<Snapshot> {
    if (!this.held && this.failure && performance.now() < this.failure.until) throw this.failure.error;
    if (!this.held) {
      return await this.get().catch((error: Error) => {
        this.failure = { error: new UserError(this.describe(error)), until: performance.now() + RETRY_MS };
        throw this.failure.error;
      });
    }
    if (performance.now() >= this.freshUntil) this.get().catch(() => undefined);
    return this.held;
  }

  private describe(error: Error): string {
    if (!(error instanceof Unauthorised)) return error.message;
    const advice = this.scope.login ? "check the credentials under sql" : "set sql.username or sql.headers";
    return `cannot read the WSDL of "${this.deps.name}": ${error.message}; ${advice}, or set wsdl to a saved copy`;
  }

  private async fetch(): Promise<Snapshot> {
    const { name, table, log } = this.deps;
    this.freshUntil = performance.now() + RETRY_MS;
    const snapshot = await this.crawl().catch((error: unknown) => {
      this.isFailing = true;
      throw error;
    });
    this.isFailing = false;
    if (snapshot.problems.join() !== (this.held?.problems.join() ?? "")) {
      log.warn({ service: name, imports: snapshot.problems.slice(0, 10) }, "some of the WSDL's imports are not served");
    }
    if (snapshot.complete) this.freshUntil = performance.now() + FRESH_MS;
    // Keeping an unchanged one keeps what was built from it.
    if (this.held && ((!snapshot.complete && this.held.complete) || isDeepStrictEqual(snapshot, this.held)))
      return this.held;
    this.hold(snapshot);
    if (table && this.root.protocol !== "file:" && !this.scope.login?.isRepeatedIn(snapshot)) {
      await within(200, table.save(name, this.storedAs, snapshot)).catch((error: unknown) => {
        log.warn({ service: name, cause: describeError(error) }, "the WSDL could not be stored");
      });
    }
    return snapshot;
  }

  private async crawl(caller?: Caller): Promise<Snapshot> {
    const upstream = new URL(this.deps.config.upstream);
    try {
      const snapshot = await crawl(this.root, upstream, { ...this.scope, caller });
      if (caller) this.endpoints = endpointsOf(snapshot, upstream);
      return snapshot;
    } catch (error) {
      if (error instanceof Unauthorised) throw error;
      throw new UserError(`cannot read the WSDL of "${this.deps.name}": ${describeError(error)}`);
    }
  }

  private async loadStored(): Promise<void> {
    const stored = this.deps.table?.find(this.deps.name, this.storedAs).then((snapshot) => {
      if (snapshot && !this.held) this.hold(snapshot as Snapshot);
    });
    // Without the database the provider may still answer.
    if (stored) await within(200, stored).catch(() => undefined);
  }

  private hold(snapshot: Snapshot): void {
    this.held = snapshot;
    this.endpoints = endpointsOf(snapshot, new URL(this.deps.config.upstream));
  }
}
