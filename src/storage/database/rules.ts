import { json, type Sql } from "./database.js";

export interface LearntRow {
  service: string;
  operation: string;
  rule: unknown;
}

export interface ConfiguredRow {
  /** An operation's name or pattern; "" for the service itself. */
  pattern: string;
  expression?: string;
  ttlMs?: number;
  providerRules: boolean;
}

/** The service and message expression tables. */
export class RuleTable {
  constructor(private readonly sql: Sql) {}

  async learnt(): Promise<LearntRow[]> {
    return await this.sql<LearntRow[]>`select service, operation, rule from soapcache_private.learnt_rules`;
  }

  async learn({ service, operation, rule }: LearntRow): Promise<void> {
    await this.sql`select soapcache_private.learn_rule(${service}, ${operation}, ${json(rule)}::text::jsonb)`;
  }

  /** Gives the patterns that had an expression and now have another, or none. */
  async configure(service: string, rows: readonly ConfiguredRow[]): Promise<string[]> {
    const changed = await this.sql<{ pattern: string }[]>`
      select soapcache_private.configure_rules(${service}, ${json(rows)}::text::jsonb) as pattern`;
    return changed.map((row) => row.pattern);
  }
}
