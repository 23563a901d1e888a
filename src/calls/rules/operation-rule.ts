import type { Policy, Watch } from "../../cache/lookup/freshness.js";
import type { Limits } from "../../config/schema.js";
import type { OperationConfig, ServiceConfig } from "../../config/service.js";
import type { DataPath } from "../../config/sources.js";
import type { Leaf } from "../../formats/xml/leaves.js";
import type { Expression } from "../../formats/xml/xpath.js";
import type { ContainmentRule } from "../containment/query.js";
import type { CredentialRule } from "../keys/credentials.js";
import type { PerCallRule } from "../keys/per-call.js";
import type { KeyRule } from "../keys/request-key.js";
import type { Secret } from "../keys/secret-search.js";
import type { ProviderRule } from "./learnt-rules.js";

/** What a reply is: the answer that was asked for, another answer, no answer, or a request to slow down. */
export type Meaning = "result" | "refusal" | "failure" | "throttled";

export interface ReplyRule {
  when: Expression;
  is: Meaning;
  ttl?: number | undefined;
}

/** An item of `reads` or `writes`. */
export interface DeclaredUse {
  path: DataPath;
  row?: Expression | undefined;
}

/** All that the config and the provider say of one operation, resolved once and handed along with each of its calls. */
export interface OperationRule {
  /** The service's. */
  config: ServiceConfig;
  settings: OperationConfig;
  limits: Limits;
  provider: ProviderRule | undefined;
  /** The longest lifetime that a reply can get. 0 if the operation is not cached. */
  ttl: number;
  policy: Policy;
  /** Stored with each entry. One with another stamp was stored under other settings, and is not served. */
  stamp: string;
  /** Whether entries of storage format 1, which have no stamp, can have been stored safely under these settings. */
  takesUnstamped: boolean;

  onlyIf: Expression | undefined;
  credentials: CredentialRule;
  perCall: readonly PerCallRule[];
  /** Whether another value in this leaf could matter to an expression that sees a request before its key is made. */
  readsFirst(leaf: Leaf): boolean;
  /** The text says why the provider's expression cannot be used. */
  key: KeyRule | string;
  /** The provider's own expression for the service key, where the operator's takes its place. */
  overriddenServiceKey: Expression | undefined;
  /** The operator's rule, or else the provider's. "off" once it has been seen to misdescribe the provider. */
  containment: ContainmentRule | "off" | undefined;

  replies: readonly ReplyRule[];
  volatile: readonly Expression[];
  rewriteUrls: readonly Expression[];
  ttlFrom: Expression | undefined;
  /** The first time after this one at which replies expire. */
  expiryAfter: ((time: number) => number) | undefined;
  storePrivate: boolean;
  /** Those that the gateway itself sends with each call. */
  secrets: readonly Secret[];

  /** Labels of the data behind the provider, whatever the rows. */
  reads: string[] | undefined;
  writes: string[] | undefined;
  /** Set where one of them has a `row`, so that the labels depend on the request. */
  readsByRow: readonly DeclaredUse[] | undefined;
  writesByRow: readonly DeclaredUse[] | undefined;
  watch: Watch | undefined;
}
