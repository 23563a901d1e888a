import { isDeepStrictEqual } from "node:util";
import { digestOf } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { ServiceConfig } from "../../config/schema.js";
import type { WsdlTable } from "../../storage/database/wsdls.js";
import { type Caller, type FetchScope, Unauthorised } from "./fetcher.js";
import { holdsAny, type Login } from "./login.js";
import { crawl, type Endpoint, endpointsOf, type Snapshot } from "./snapshot.js";

export interface SourceDeps {
  name: string;
  config: ServiceConfig;
  /** Those in the URLs that the config gives. */
  secrets: readonly string[];
  table: WsdlTable | undefined;
  log: Log;
}

const FRESH_MS = 300_000;
const RETRY_MS = 5000;
/** How long a client waits for a newer WSDL while an older one is at hand. */
const REFRESH_WAIT_MS = 1000;

/** One WSDL location: the copy in memory, then the provider's, then the one in the database. */
export class Source {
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
    private readonly deps: SourceDeps,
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
      // A firewall's 403 may come and go. A 401 says that the WSDL is no longer for all.
      if (this.held && !(error instanceof Unauthorised && error.status === 401)) return this.held;
      // What one caller's credentials fetched is neither kept nor shared.
      if (caller) return await this.crawl(caller);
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
    const secrets = [...this.deps.secrets, ...(this.scope.login?.secrets ?? [])];
    this.freshUntil = performance.now() + RETRY_MS;
    const snapshot = await this.crawl().catch((error: unknown) => {
      this.isFailing = true;
      throw error;
    });
    this.isFailing = false;
    if (snapshot.problems.join() !== (this.held?.problems.join() ?? "")) {
      const hidden = (problem: string): string =>
        secrets.reduce((text, secret) => text.replaceAll(secret, "…"), problem);
      log.warn(
        { service: name, imports: snapshot.problems.slice(0, 10).map(hidden) },
        "some of the WSDL's imports are not served",
      );
    }
    if (snapshot.complete) this.freshUntil = performance.now() + FRESH_MS;
    // Keeping an unchanged one keeps what was built from it.
    if (this.held && ((!snapshot.complete && this.held.complete) || isDeepStrictEqual(snapshot, this.held)))
      return this.held;
    this.hold(snapshot);
    if (table && this.root.protocol !== "file:" && !holdsAny(snapshot, secrets)) {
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
      throw new UserError(`cannot read the WSDL of "${this.deps.name}": ${describeError(error)}`, { cause: error });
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
