import { LRUCache } from "lru-cache";
import type { Sources } from "../../cache/sources/sources.js";
import { bestPattern } from "../../config/patterns.js";
import type { Config } from "../../config/schema.js";
import { invalidationToken, Secrets } from "../../config/secrets.js";
import { DEFAULT_OPERATION, type OperationConfig, type ServiceConfig } from "../../config/service.js";
import { Expression, type Namespaces } from "../../formats/xml/xpath.js";
import type { ConfiguredRow } from "../../storage/database/rules.js";
import { HeaderRoles } from "../keys/header-roles.js";
import type { Operation } from "../keys/request-key.js";
import { secretsInUrl } from "../keys/secrets.js";
import type { LearntRule, LearntRules } from "./learnt-rules.js";
import type { OperationRule } from "./operation-rule.js";
import { resolveOperation, resolveSettings, type ServiceScope } from "./resolve.js";

export interface ServiceRulesDeps {
  config: Config;
  learnt: LearntRules;
  sources?: Sources | undefined;
}

interface Resolved {
  configured: ReturnType<typeof resolveSettings>;
  byLearnt: WeakMap<LearntRule, OperationRule>;
}

/** Beside credentials and the headers that replies vary by. */
const PLANNED_HEADERS = [
  ...["content-type", "content-encoding", "soapaction", "cache-control", "pragma"],
  ...["accept", "accept-encoding", "accept-language", "connection"],
];
const MOST_HEADER_NAMES = 1000;

/** The rules of one service's operations: the config's, and those that its replies have taught. */
export class ServiceRules {
  /** The labels of all that any operation writes. */
  readonly allWrites: string[];
  /** Generations of providers' rules that ran out of time. They rest for a while, or every request would pay. */
  readonly tooCostly = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
  readonly scope: ServiceScope;
  private readonly patterns: string[];
  private readonly resolved = new Map<OperationConfig, Resolved>();
  private readonly expressions = new LRUCache<string, Expression>({ max: 500 });
  private planned = { version: -1, byName: new Map<string, boolean>() };

  constructor(
    private readonly name: string,
    private readonly deps: ServiceRulesDeps,
  ) {
    const { config, sources } = deps;
    const service = config.services[name] as ServiceConfig;
    const root = new Secrets(config);
    const token = service.subscribe ? [{ name: "token", value: invalidationToken(config, name) }] : [];
    this.scope = {
      config,
      service,
      sources,
      headers: new HeaderRoles(service),
      secrets: [...secretsInUrl(new URL(service.upstream)), ...token],
      compile: (source, namespaces) => this.compile(source, namespaces),
      keyedDigest: (text) => root.derive("credentials", name, text),
    };
    this.patterns = Object.keys(service.operations);
    for (const settings of [...Object.values(service.operations), DEFAULT_OPERATION]) {
      this.resolved.set(settings, { configured: resolveSettings(settings, this.scope), byLearnt: new WeakMap() });
    }
    this.allWrites = [...new Set([...this.resolved.values()].flatMap(({ configured }) => configured.writes ?? []))];
  }

  /** Rises whenever a rule may have changed. */
  get version(): number {
    return this.deps.learnt.version;
  }

  of(operation: Operation): OperationRule {
    const pattern = bestPattern(operation.name, this.patterns);
    const settings = (pattern !== undefined && this.scope.service.operations[pattern]) || DEFAULT_OPERATION;
    const { configured, byLearnt } = this.resolved.get(settings) as Resolved;
    const learnt = this.learnt(operation);
    const rule = byLearnt.get(learnt) ?? resolveOperation(configured, learnt, this.scope);
    byLearnt.set(learnt, rule);
    return rule;
  }

  learnt({ expandedName }: Pick<Operation, "expandedName">): LearntRule {
    return this.deps.learnt.get(this.name, expandedName);
  }

  /** Changes what is known of an operation, on every gateway. */
  learn(operation: Operation, change: Partial<LearntRule>): void {
    this.deps.learnt.set(this.name, operation.expandedName, { ...this.learnt(operation), ...change });
  }

  /** Whether a request header can affect how a call is planned. Hits ask this, so it takes the name as it was sent. */
  plansBy(header: string): boolean {
    if (this.planned.version !== this.version || this.planned.byName.size > MOST_HEADER_NAMES) {
      this.planned = { version: this.version, byName: new Map() };
    }
    let isPlanned = this.planned.byName.get(header);
    if (isPlanned === undefined) {
      const name = header.toLowerCase();
      const names = [...PLANNED_HEADERS, ...this.scope.service.keyHeaders, ...this.deps.learnt.varyNames(this.name)];
      isPlanned = names.includes(name) || this.scope.headers.isSensitive(name);
      if (header.length <= 100) this.planned.byName.set(header, isPlanned);
    }
    return isPlanned;
  }

  /** Throws XPathError. */
  compile(source: string, namespaces: Namespaces): Expression {
    const name = JSON.stringify([source, namespaces]);
    const expression = this.expressions.get(name) ?? new Expression(source, namespaces);
    this.expressions.set(name, expression);
    return expression;
  }

  /** The operator's expressions, for the SQL views. */
  configuredRows(): ConfiguredRow[] {
    const { serviceKey, operations, providerRules } = this.scope.service;
    const rows = Object.entries(operations).map(([pattern, { messageKey, ttl }]) => ({
      pattern,
      expression: messageKey && (messageKey.length === 1 ? messageKey[0] : JSON.stringify(messageKey)),
      ttlMs: ttl === undefined ? undefined : Math.min(ttl, 36_500 * 86_400_000),
      providerRules,
    }));
    return [{ pattern: "", expression: serviceKey, providerRules }, ...rows.filter((row) => row.pattern !== "")];
  }
}
