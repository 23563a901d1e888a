import type { Log } from "../base/log.js";
import type { Limits } from "../config/schema.js";
import { invalidationToken } from "../config/secrets.js";
import type { ServiceConfig } from "../config/service.js";
import type { WsdlTable } from "../storage/database/wsdls.js";
import { Addresses } from "../upstream/addresses.js";
import { Connections } from "../upstream/connections.js";
import { Catalog } from "../upstream/wsdl/catalog.js";
import { operationsOf } from "../upstream/wsdl/snapshot.js";
import type { ReadSources } from "./containment/rows.js";
import { secretsInUrl } from "./keys/secrets.js";
import { nearMisses, notInWsdl } from "./rules/misnamed.js";
import { ServiceRules, type ServiceRulesDeps } from "./rules/service-rules.js";

export interface ServiceDeps extends ServiceRulesDeps {
  wsdls?: WsdlTable | undefined;
  readSources?: ReadSources | undefined;
  log: Log;
}

const MOST_WARNINGS = 1000;
const LONGEST_NAME = 200;

/** One configured service: the connections to its provider, its WSDL and its rules. */
export class Service {
  readonly config: ServiceConfig;
  readonly limits: Limits;
  readonly upstream: URL;
  readonly connections: Connections;
  readonly addresses: Addresses;
  readonly wsdl: Catalog;
  readonly rules: ServiceRules;
  readonly readSources: ReadSources | undefined;
  private readonly warned = new Set<string>();
  private readonly called = new Set<string>();
  private token: string | undefined;

  constructor(
    readonly name: string,
    private readonly deps: ServiceDeps,
  ) {
    this.config = deps.config.services[name] as ServiceConfig;
    this.limits = deps.config.limits;
    this.upstream = new URL(this.config.upstream);
    this.connections = new Connections(this.config, this.limits.reply);
    this.addresses = new Addresses(name, deps.config);
    const urls = [this.upstream, URL.parse(this.config.wsdl ?? "")].filter((url) => url !== null);
    const secrets = urls.flatMap(secretsInUrl).map(({ value }) => value);
    this.wsdl = new Catalog({ name, config: this.config, secrets, table: deps.wsdls, log: deps.log });
    this.rules = new ServiceRules(name, deps);
    this.readSources = deps.readSources;
  }

  get invalidationToken(): string {
    this.token ??= invalidationToken(this.deps.config, this.name);
    return this.token;
  }

  warnOnce(message: string, details: Record<string, string> = {}): void {
    const name = JSON.stringify([message, details]);
    if (this.warned.has(name) || this.warned.size >= MOST_WARNINGS) return;
    this.warned.add(name);
    this.deps.log.warn({ service: this.name, ...details }, message);
  }

  /** Warns of a name in the config that was evidently meant for this operation. */
  noteCalled(operation: string): void {
    if (this.called.has(operation) || operation.length > LONGEST_NAME) return;
    if (this.called.size >= MOST_WARNINGS) this.called.clear();
    this.called.add(operation);
    for (const pattern of nearMisses(Object.keys(this.config.operations), operation)) {
      this.warnOnce(`operations.${pattern} does not apply to a call that was made; did you mean "${operation}"?`);
    }
  }

  /** Warns of names that a WSDL file lacks. A provider is not asked for its WSDL just for this. Never rejects. */
  async checkOperationNames(): Promise<void> {
    if (!this.config.wsdl || /^https?:/i.test(this.config.wsdl)) return;
    const snapshot = await this.wsdl.atHand().catch(() => undefined);
    if (!snapshot?.complete) return;
    for (const { pattern, meant } of notInWsdl(Object.keys(this.config.operations), operationsOf(snapshot))) {
      const hint = meant ? `; did you mean "${meant}"?` : "";
      this.warnOnce(`operations.${pattern} matches no operation in the WSDL${hint}`);
    }
  }

  close(): void {
    this.connections.close();
    this.wsdl.close();
  }
}
