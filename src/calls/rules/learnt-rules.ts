import { digestOf } from "../../base/digest.js";
import { describeError, redactUrl } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import type { LearntRow, RuleTable } from "../../storage/database/rules.js";
import type { SentRule } from "../containment/provider-rule.js";
import { namesSecret } from "../keys/secret-names.js";

/** What a provider's ResponseCache header said of an operation. Stored as JSON, and read by the SQL views. */
export interface ProviderRule {
  serviceKey?: string | undefined;
  messageKey?: string | undefined;
  namespaces: Record<string, string>;
  /** The longest freshness seen under these expressions, in milliseconds. Each reply has its own. */
  ttl: number;
  containment?: SentRule | undefined;
  seenServiceKey?: string;
  /** Differs after every change of expression, even back to an earlier one: invalidations in between used other keys. */
  generation: string;
  /** Digests of the `upstream`s that have stated it. Gateways may have different ones. Absent in storage format 1. */
  statedBy?: string[];
}

/** One reply's ResponseCache header. */
export type Statement = Omit<ProviderRule, "generation" | "statedBy">;

export interface LearntRule {
  /** The request headers that replies vary by, sorted. */
  vary: string[];
  provider?: ProviderRule | undefined;
  /** The digest of a containment rule that gave a reply unlike the provider's. */
  disproved?: string;
}

const NO_RULE: LearntRule = { vary: [] };
/** Callers choose operation names, and a careless provider answers them all. */
const MOST_RULES = 1000;
const MOST_UPSTREAMS = 32;

/** What replies have taught about each operation, shared among gateways through the database. */
export class LearntRules {
  /** Rises with every change. Plans made under an earlier version are not reused. */
  version = 0;
  private services = new Map<string, Map<string, LearntRule>>();
  private readonly unsaved = new Map<string, LearntRow>();
  private storedVersion = -1;
  private syncing: Promise<void> | undefined;
  private readonly outage: Outage;

  constructor(
    private readonly table: RuleTable | undefined,
    log: Log,
  ) {
    this.outage = new Outage(log, "sharing providers' rules");
  }

  get(service: string, operation: string): LearntRule {
    return this.services.get(service)?.get(operation) ?? NO_RULE;
  }

  varyNames(service: string): string[] {
    return [...(this.services.get(service)?.values() ?? [])].flatMap((rule) => rule.vary);
  }

  set(service: string, operation: string, rule: LearntRule): void {
    const known = this.services.get(service);
    if (operation.length > 1000 || (known && known.size >= MOST_RULES && !known.has(operation))) return;
    const row = { service, operation, rule };
    this.put(row);
    this.unsaved.set(`${service} ${operation}`, row);
    void this.sync(this.storedVersion);
  }

  /** Saves what was learnt here, and loads the table if its version has moved. It never rejects. */
  sync(storedVersion: number): Promise<void> {
    if (storedVersion === this.storedVersion && this.unsaved.size === 0) return Promise.resolve();
    this.syncing ??= this.exchange(storedVersion)
      .then(() => this.outage.recovered())
      .catch((error: unknown) => this.outage.failed(describeError(error)))
      .finally(() => {
        this.syncing = undefined;
      });
    return this.syncing;
  }

  private async exchange(storedVersion: number): Promise<void> {
    if (!this.table) return;
    for (const [name, row] of this.unsaved) {
      await this.table.learn(row);
      if (this.unsaved.get(name) === row) this.unsaved.delete(name);
    }
    if (storedVersion === this.storedVersion) return;
    const rows = await this.table.learnt();
    this.services = new Map();
    this.version++;
    for (const row of [...rows, ...this.unsaved.values()]) this.put(row);
    this.storedVersion = storedVersion;
  }

  private put({ service, operation, rule }: LearntRow): void {
    const rules = this.services.get(service) ?? new Map<string, LearntRule>();
    this.services.set(service, rules.set(operation, rule as LearntRule));
    this.version++;
  }
}

/** Another provider under the same service's name may answer to more than the rule's key covers. */
export function isStatedBy({ statedBy }: ProviderRule, upstream: string): boolean {
  return statedBy?.includes(markOf(upstream)) ?? true;
}

/** The rule after a reply's ResponseCache header: `known` itself if the header adds nothing. */
export function revise(known: ProviderRule | undefined, said: Statement, upstream: string): ProviderRule {
  const identity = (rule: Statement): string =>
    digestOf([rule.serviceKey, rule.messageKey, Object.entries(rule.namespaces).sort(), rule.containment?.digest]);
  const mark = markOf(upstream);
  if (!known || identity(known) !== identity(said)) {
    return { ...said, generation: digestOf([known?.generation, identity(said)]), statedBy: [mark] };
  }
  if (said.ttl <= known.ttl && known.statedBy?.includes(mark)) return known;
  const statedBy = [...new Set([mark, ...(known.statedBy ?? [])])].slice(0, MOST_UPSTREAMS);
  return { ...known, ttl: Math.max(known.ttl, said.ttl), statedBy };
}

/** The rule after a result that states none. One of storage format 1 may then be another upstream's, so it rests. */
export function unconfirmed(known: ProviderRule | undefined): ProviderRule | undefined {
  return known && !known.statedBy ? { ...known, statedBy: [] } : known;
}

/** The query may choose the provider. A credential does not, and marks are stored. */
function markOf(upstream: string): string {
  const query = [...new URL(upstream).searchParams].filter(([name]) => !namesSecret(name));
  return digestOf([redactUrl(upstream), ...query]).slice(0, 16);
}
