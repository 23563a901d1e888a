import type { Log } from "../base/log.js";
import type { Limits } from "../config/schema.js";
import { invalidationToken } from "../config/secrets.js";
import type { ServiceConfig } from "../config/service.js";
import type { WsdlTable } from "../storage/database/wsdls.js";
import { Addresses } from "../upstream/addresses.js";
import { Connections } from "../upstream/connections.js";
import { Catalog } from "../upstream/wsdl/catalog.js";
import type { ReadSources } from "./containment/rows.js";
import { secretsInUrl } from "./keys/secrets.js";
import { ServiceRules, type ServiceRulesDeps } from "./rules/service-rules.js";

export interface ServiceDeps extends ServiceRulesDeps {
  wsdls?: WsdlTable | undefined;
  readSources?: ReadSources | undefined;
  log: Log;
}

const MOST_WARNINGS = 1000;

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

  close(): void {
    this.connections.close();
    this.wsdl.close();
  }
}
