import { LRUCache } from "lru-cache";
import { digestOf } from "../base/digest.js";
import type { Log } from "../base/log.js";
import type { Watch } from "../cache/lookup/freshness.js";
import { changeLabels, readerLabels } from "../cache/sources/labels.js";
import type { Sources } from "../cache/sources/sources.js";
import { bestPattern } from "../config/patterns.js";
import {
  type Config,
  DEFAULT_OPERATION,
  type Limits,
  namespacesOf,
  type OperationConfig,
  type ServiceConfig,
} from "../config/schema.js";
import { invalidationToken, Secrets } from "../config/secrets.js";
import { dataPathOf } from "../config/sources.js";
import { Expression, type Namespaces } from "../formats/xml/xpath.js";
import type { ConfiguredRow } from "../storage/database/rules.js";
import type { WsdlTable } from "../storage/database/wsdls.js";
import { Connections } from "../upstream/connections.js";
import { Catalog } from "../upstream/wsdl/catalog.js";
import type { ContainmentRule } from "./containment/query.js";
import { credentialHeaderNames } from "./keys/credentials.js";
import type { KeyRule, Operation } from "./keys/request-key.js";
import type { ReadSources } from "./planning/search.js";
import type { LearntRule, LearntRules, ProviderRule } from "./rules/learnt-rules.js";

export interface ServiceDeps {
  config: Config;
  rules: LearntRules;
  wsdls?: WsdlTable | undefined;
  sources?: Sources | undefined;
  readSources?: ReadSources | undefined;
  log: Log;
}

/** What an operation has to do with the data behind the provider. Reads and writes are labels. */
interface DataRule {
  reads?: string[] | undefined;
  writes?: string[] | undefined;
  watch?: Watch | undefined;
}

/** The operator's settings for an operation, filled up from the provider's. */
export interface Rule extends DataRule {
  settings: OperationConfig;
  provider: ProviderRule | undefined;
  /** The longest lifetime that a reply can get. 0 if the operation is not cached. */
  ttl: number;
}

/** Bump it when a request's key changes its meaning, so that entries keyed the old way are not served. */
const KEY_FORMAT = 1;
const KEYED_HEADERS = ["content-type", "content-encoding", "soapaction", "cache-control", "pragma", "accept-encoding"];
const MOST_WARNINGS = 1000;

/** One configured service: its provider, its WSDL and the rules for its operations. */
export class Service {
  readonly config: ServiceConfig;
  readonly limits: Limits;
  readonly upstream: URL;
  readonly connections: Connections;
  readonly wsdl: Catalog;
  readonly rules: LearntRules;
  /** Generations of providers' rules that ran out of time. They rest for a while, or every request would pay. */
  readonly tooCostly = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
  private readonly secrets: Secrets;
  private readonly patterns: string[];
  private readonly dataRules = new Map<OperationConfig, DataRule>();
  private readonly expressions = new LRUCache<string, Expression>({ max: 500 });
  private readonly containments = new LRUCache<string, ContainmentRule>({ max: 100 });
  /** The last one built for each operation's settings. */
  private readonly keyRules = new Map<OperationConfig, { learnt: LearntRule; keyRule: KeyRule }>();
  private readonly warned = new Set<string>();
  private headers = { version: -1, names: new Set<string>() };
  private token: string | undefined;

  constructor(
    readonly name: string,
    private readonly deps: ServiceDeps,
  ) {
    this.config = deps.config.services[name] as ServiceConfig;
    this.limits = deps.config.limits;
    this.rules = deps.rules;
    this.upstream = new URL(this.config.upstream);
    this.connections = new Connections(this.config, this.limits.reply);
    this.wsdl = new Catalog({ name, config: this.config, table: deps.wsdls, log: deps.log });
    this.secrets = new Secrets(deps.config);
    this.patterns = Object.keys(this.config.operations);
    for (const settings of Object.values(this.config.operations)) {
      const [reads = [], writes = []] = [settings.reads, settings.writes].map((names) =>
        names.map((one) => dataPathOf(one, deps.config.sources)),
      );
      this.dataRules.set(settings, {
        reads: reads.length > 0 ? readerLabels(reads) : undefined,
        writes: writes.length > 0 ? changeLabels(writes) : undefined,
        watch: deps.sources?.watch(reads),
      });
    }
  }

  get readSources(): ReadSources | undefined {
    return this.deps.readSources;
  }

  /** The labels of all that any operation writes. */
  get allWrites(): string[] {
    return [...new Set([...this.dataRules.values()].flatMap(({ writes }) => writes ?? []))];
  }

  get invalidationToken(): string {
    this.token ??= invalidationToken(this.deps.config, this.name);
    return this.token;
  }

  /** The lower-case names of all request headers that can affect how a call is planned. */
  get keyedHeaders(): ReadonlySet<string> {
    if (this.headers.version !== this.rules.version) {
      const names = [...KEYED_HEADERS, ...credentialHeaderNames(this.config), ...this.rules.varyNames(this.name)];
      this.headers = { version: this.rules.version, names: new Set(names) };
    }
    return this.headers.names;
  }

  ruleFor(operation: Operation): Rule {
    const pattern = bestPattern(operation.name, this.patterns);
    const settings = (pattern !== undefined && this.config.operations[pattern]) || DEFAULT_OPERATION;
    const provider = this.config.providerRules ? this.rules.get(this.name, operation.expandedName).provider : undefined;
    const data = this.dataRules.get(settings);
    return { settings, provider, ...data, ttl: data?.writes ? 0 : (settings.ttl ?? provider?.ttl ?? 0) };
  }

  /** Whether an expression names the MessageID, which is otherwise per-call noise. */
  keysOnMessageId(operation: Operation): boolean {
    const { settings, provider } = this.ruleFor(operation);
    const rules = [
      this.config.serviceKey,
      settings.messageKey,
      settings.containment,
      provider,
      this.config.credentialSoapHeaders,
    ];
    return JSON.stringify(rules).includes("MessageID");
  }

  /** Throws XPathError if the provider's expression cannot be used. */
  keyRuleFor(operation: Operation, rule: Rule): KeyRule {
    const learnt = this.rules.get(this.name, operation.expandedName);
    const known = this.keyRules.get(rule.settings);
    const keyRule = known?.learnt === learnt ? known.keyRule : this.buildKeyRule(operation, rule);
    this.keyRules.set(rule.settings, { learnt, keyRule });
    return keyRule;
  }

  private buildKeyRule(operation: Operation, rule: Rule): KeyRule {
    const { config } = this;
    const { settings, provider, reads } = rule;
    const own = (source: string): Expression => this.compile(source, namespacesOf(config));
    const theirs = (source: string | undefined): Expression[] =>
      source ? [this.compile(source, provider?.namespaces)] : [];
    const serviceKey = config.serviceKey ? own(config.serviceKey) : theirs(provider?.serviceKey)[0];
    const messageKey = settings.messageKey?.map(own) ?? theirs(provider?.messageKey);
    const usesProvider = (!config.serviceKey && provider?.serviceKey) || (!settings.messageKey && provider?.messageKey);
    const containment = this.containmentFor(operation, rule);
    const fingerprint = digestOf([
      KEY_FORMAT,
      config.upstream,
      config.tls?.cert,
      [serviceKey, ...messageKey].map((expression) => [expression?.source, expression?.namespaces]),
      usesProvider ? provider?.generation : null,
      [config.ignoreSoapHeaders, config.ignoreCookies, config.credentialHeaders, config.credentialSoapHeaders],
      reads,
      // An entry under a containment rule has a wider reach, and says what its query was.
      containment === "off" ? undefined : containment?.digest,
    ]);
    const { vary } = this.rules.get(this.name, operation.expandedName);
    return { serviceKey, messageKey, vary, credentials: settings.credentials, fingerprint };
  }

  /** The operator's rule, or else the provider's. "off" once it has been seen to misdescribe the provider. */
  containmentFor(operation: Operation, { settings, provider }: Rule): ContainmentRule | "off" | undefined {
    const rule = settings.containment ?? provider?.containment?.rule;
    if (!rule) return undefined;
    const namespaces = settings.containment ? namespacesOf(this.config) : provider?.containment?.namespaces;
    const digest = digestOf(settings.containment ? [rule, namespaces] : [provider?.containment?.digest]);
    if (digest === this.rules.get(this.name, operation.expandedName).disproved) return "off";
    const compiled = this.containments.get(digest) ?? {
      ...rule,
      digest,
      path: (source: string) => this.compile(source, namespaces),
    };
    this.containments.set(digest, compiled);
    return compiled;
  }

  /** Switches a containment rule off on every gateway, until it is edited. */
  disprove(operation: Operation, { digest }: ContainmentRule): void {
    this.rules.set(this.name, operation.expandedName, {
      ...this.rules.get(this.name, operation.expandedName),
      disproved: digest,
    });
    const message = "a derived reply differs from the provider's, so the containment rule is off until it is changed";
    this.deps.log.error({ service: this.name, operation: operation.name }, message);
  }

  compile(source: string, namespaces: Namespaces = {}): Expression {
    const name = JSON.stringify([source, namespaces]);
    const expression = this.expressions.get(name) ?? new Expression(source, namespaces);
    this.expressions.set(name, expression);
    return expression;
  }

  keyedDigest(text: string): string {
    return this.secrets.derive("credentials", this.name, text);
  }

  /** The operator's expressions, for the SQL views. */
  configuredRules(): ConfiguredRow[] {
    const { serviceKey, operations, providerRules } = this.config;
    const rows = Object.entries(operations).map(([pattern, { messageKey, ttl }]) => ({
      pattern,
      expression: messageKey && (messageKey.length === 1 ? messageKey[0] : JSON.stringify(messageKey)),
      ttlMs: ttl === undefined ? undefined : Math.min(ttl, 36_500 * 86_400_000),
      providerRules,
    }));
    return [{ pattern: "", expression: serviceKey, providerRules }, ...rows.filter((row) => row.pattern !== "")];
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
