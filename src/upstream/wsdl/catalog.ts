import { dirname } from "node:path";
import { pathToFileURL } from "node:url";
import { LRUCache } from "lru-cache";
import { redactUrl, UserError } from "../../base/errors.js";
import { targetBelow } from "../addresses.js";
import { Connections } from "../connections.js";
import { ProviderFailure } from "../failure.js";
import { type Caller, type FetchScope, LARGEST_DOCUMENT, Unauthorised } from "./fetcher.js";
import { loginOf } from "./login.js";
import { type Endpoint, endpointsOf, operationsOf, render, type Snapshot, type WsdlOperation } from "./snapshot.js";
import { Source, type SourceDeps } from "./source.js";

export interface DocumentQuery {
  /** An import's id; undefined for the WSDL itself. */
  id?: string | undefined;
  /** Asks for WCF's flattened form, where the provider has one. */
  single?: boolean;
  /** The rest of the caller's query, such as `services=catalog` or a key. */
  query: string;
  serviceUrl: string;
  caller?: Caller | undefined;
}

const MOST_VARIANTS = 20;

/** One service's WSDL, as the gateway serves it. */
export class Catalog {
  private readonly upstream: URL;
  private readonly connections: Connections;
  private readonly main: Source;
  private readonly single: Source | undefined;
  /** The WSDL as the `sql` credentials fetch it. It is for making calls, and is never served. */
  private readonly signedIn: Source | undefined;
  /** By a caller's query, the WSDL that the provider gives for it. Callers choose these, so they are not stored. */
  private readonly variants = new LRUCache<string, Source>({ max: MOST_VARIANTS });
  private readonly scope: Omit<FetchScope, "login">;
  private listed: { snapshot: Snapshot; operations: WsdlOperation[] } | undefined;

  constructor(private readonly deps: SourceDeps) {
    const { config } = deps;
    const upstream = new URL(config.upstream);
    const withQuery = (word: string): URL =>
      Object.assign(new URL(upstream), { search: upstream.search ? `${upstream.search}&${word}` : word });
    const root = config.wsdl ? locationOf(config.wsdl) : withQuery("wsdl");
    this.upstream = upstream;
    this.connections = new Connections(config, LARGEST_DOCUMENT);
    const folder = root.protocol === "file:" ? (config.wsdlRoot ?? dirname(config.wsdl as string)) : undefined;
    const scope = { connections: this.connections, origins: [root, upstream], folder };
    this.scope = scope;
    this.main = new Source(root, scope, deps);
    this.single = config.wsdl ? undefined : new Source(withQuery("singleWsdl"), scope, deps);
    const login = loginOf(config.sql, upstream);
    this.signedIn = login && new Source(root, { ...scope, login }, deps);
  }

  /** Undefined for an unknown id. Throws Unauthorised or UserError. */
  async document({ id, single, query, serviceUrl, caller }: DocumentQuery): Promise<string | undefined> {
    const variant = await this.variantFor(query, caller);
    if (variant) {
      const document = id === undefined ? variant.documents[0] : findIn(variant, id);
      return document && render(document, endpointsOf(variant, this.upstream), serviceUrl, query);
    }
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
    // A variant's address may hold the key of the caller who fetched it. Each call brings its own query.
    const [inVariant] = [...this.variants.values()].flatMap(({ endpoints }) => find(endpoints) ?? []);
    if (inVariant && !this.main.held) return Object.assign(new URL(inVariant), { search: this.upstream.search });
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

  /** Undefined where the usual WSDL serves: the config names it, or the query means nothing to the provider. */
  private async variantFor(query: string, caller: Caller | undefined): Promise<Snapshot | undefined> {
    const { upstream, deps } = this;
    const [usual, asked] = ["wsdl", `wsdl&${query}`].map((own) => targetBelow(upstream, "", own).path);
    if (deps.config.wsdl || query === "" || asked === usual) return undefined;
    const secrets = [...deps.secrets, ...new URLSearchParams(query).values()].filter((value) => value.length >= 6);
    const root = Object.assign(new URL(upstream), { search: asked?.replace(/^[^?]*/, "") });
    const source = this.variants.get(query) ?? new Source(root, this.scope, { ...deps, secrets, table: undefined });
    this.variants.set(query, source);
    try {
      return await source.get(caller);
    } catch (error) {
      if (!source.held) this.variants.delete(query);
      // A provider that is down has not said that the query means nothing.
      if (error instanceof Unauthorised || (error as Error).cause instanceof ProviderFailure) throw error;
      return undefined;
    }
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
