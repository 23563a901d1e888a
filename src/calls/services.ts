import type { Config } from "../config/schema.js";
import type { Invalidation } from "../storage/database/entry.js";
import type { RuleTable } from "../storage/database/rules.js";
import { Service, type ServiceDeps } from "./service.js";

/** The services of the config in force. */
export class Services {
  private current: Map<string, Service>;
  /** Those that are also served at a `path`. */
  withPaths: Service[];

  constructor(private deps: ServiceDeps) {
    this.current = build(deps);
    this.withPaths = this.all().filter(({ config }) => config.path);
  }

  get config(): Config {
    return this.deps.config;
  }

  /** How long a call under way may still take. */
  get longestCall(): number {
    return Math.max(0, ...this.all().map(({ config }) => config.timeout + (config.throttle?.wait ?? 0)));
  }

  get(name: string): Service | undefined {
    return this.current.get(name);
  }

  all(): Service[] {
    return [...this.current.values()];
  }

  /** Throws what `replace` would. */
  validate(config: Config): void {
    for (const service of build({ ...this.deps, config, sources: undefined }).values()) service.close();
  }

  /** Calls under way finish with the services that they began with. If this throws, nothing has changed. */
  replace(config: Config): void {
    const deps = { ...this.deps, config };
    const next = build(deps);
    this.close();
    this.deps = deps;
    this.current = next;
    this.withPaths = this.all().filter((service) => service.config.path);
  }

  /**
   * Copies the operator's expressions to the database. Gives the invalidations for entries whose expression is gone:
   * no later invalidation would name their keys, and they must not return if the expression does.
   */
  async publish(table: RuleTable): Promise<Invalidation[]> {
    const invalidations: Invalidation[] = [];
    for (const service of this.current.values()) {
      for (const pattern of await table.configure(service.name, service.rules.configuredRows())) {
        invalidations.push({
          service: service.name,
          operation: pattern === "" || pattern.includes("*") ? undefined : pattern,
        });
      }
    }
    return invalidations;
  }

  close(): void {
    for (const service of this.current.values()) service.close();
  }
}

function build(deps: ServiceDeps): Map<string, Service> {
  return new Map(Object.keys(deps.config.services).map((name) => [name, new Service(name, deps)]));
}
