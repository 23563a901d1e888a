import { digestOf } from "../../base/digest.js";
import { scheduleOf } from "../../base/schedule.js";
import { changeLabels, readerLabels, withKeyChange } from "../../cache/sources/labels.js";
import type { Sources } from "../../cache/sources/sources.js";
import type { Config } from "../../config/schema.js";
import { namespacesOf, type OperationConfig, type ServiceConfig } from "../../config/service.js";
import { dataPathOf, partsOf } from "../../config/sources.js";
import { sqlCredentialNames } from "../../config/sql.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import type { Node } from "../../formats/xml/tree.js";
import { type Expression, type Namespaces, XPathError } from "../../formats/xml/xpath.js";
import { parametersOf } from "../containment/query.js";
import { isListed } from "../keys/credentials.js";
import type { HeaderRoles } from "../keys/header-roles.js";
import type { PerCallRule } from "../keys/per-call.js";
import type { KeyRule } from "../keys/request-key.js";
import type { Secret } from "../keys/secret-search.js";
import { isStatedBy, type LearntRule, type ProviderRule } from "./learnt-rules.js";
import type { DeclaredUse, OperationRule } from "./operation-rule.js";
import { fingerprintOf, stampOf, takesUnstamped } from "./stamp.js";

/** What all operations of one service have in common. */
export interface ServiceScope {
  config: Config;
  service: ServiceConfig;
  sources: Sources | undefined;
  headers: HeaderRoles;
  secrets: readonly Secret[];
  /** Throws XPathError. */
  compile(source: string, namespaces: Namespaces): Expression;
  keyedDigest(text: string): string;
}

type Configured = Omit<OperationRule, "provider" | "ttl" | "key" | "overriddenServiceKey" | "containment">;

/** What the config alone says. Where a list stands on both, the operation's items come first. */
export function resolveSettings(settings: OperationConfig, scope: ServiceScope): Configured {
  const { config, service } = scope;
  const own = (source: string): Expression => scope.compile(source, namespacesOf(service));
  const onlyIf = settings.onlyIf === undefined ? undefined : own(settings.onlyIf);
  const credentialFields = [...settings.credentialFields, ...service.credentialFields].map(own);
  const perCallFields = [...settings.perCallFields, ...service.perCallFields];
  const replies = [...settings.replies, ...service.replies].map((rule) => ({ ...rule, when: own(rule.when) }));
  const longest = settings.ttl ? Math.max(settings.ttl, ...replies.map(({ ttl }) => ttl ?? 0)) : settings.ttl;
  const [reads = [], named = []] = [settings.reads, settings.writes].map((names) =>
    names.map(partsOf).map(
      ({ name, row }): DeclaredUse => ({
        path: dataPathOf(name, config.sources),
        row: row === undefined ? row : own(row),
      }),
    ),
  );
  const writes: DeclaredUse[] = named.map((use) => withKeyChange(use, config.sources));
  const selectors = [
    ...credentialFields,
    ...perCallFields.map(({ request }) => own(request)),
    ...[...reads, ...writes].flatMap(({ row }) => row ?? []),
  ];
  return {
    config: service,
    settings,
    limits: config.limits,
    policy: { ...settings, ttl: longest },
    stamp: stampOf(service, settings, longest === settings.ttl ? undefined : settings.ttl),
    takesUnstamped: takesUnstamped(service, settings),
    onlyIf,
    credentials: {
      headers: scope.headers,
      blocks: [...service.credentialSoapHeaders, ...sqlCredentialNames(service.sql).soap],
      fields: credentialFields,
      notSecret: service.notSecret,
    },
    perCall: [
      ...perCallFields.map(({ request, reply }) => fieldRule(own(request), reply === undefined ? reply : own(reply))),
      ...(service.ignoreSoapHeaders.length > 0 ? [blocksRule(service.ignoreSoapHeaders)] : []),
    ],
    readsFirst: (leaf) => !!onlyIf?.mayDecideForAll(leaf) || selectors.some((one) => one.mayRead(leaf)),
    replies,
    volatile: [...settings.volatileFields, ...service.volatileFields].map(own),
    rewriteUrls: [...settings.rewriteUrls, ...service.rewriteUrls].map(own),
    ttlFrom: settings.ttlFrom === undefined ? undefined : own(settings.ttlFrom),
    expiryAfter: settings.expireOn && scheduleOf(settings.expireOn),
    storePrivate: settings.storePrivate ?? service.storePrivate,
    secrets: scope.secrets,
    reads: reads.length > 0 ? readerLabels(reads) : undefined,
    writes: writes.length > 0 ? changeLabels(writes) : undefined,
    readsByRow: reads.some(({ row }) => row) ? reads : undefined,
    writesByRow: writes.some(({ row }) => row) ? writes : undefined,
    watch: scope.sources?.watch(reads.map(({ path }) => path)),
  };
}

/** The operator's settings, filled up from what the provider's replies have taught. */
export function resolveOperation(configured: Configured, learnt: LearntRule, scope: ServiceScope): OperationRule {
  const { config: service, settings, writes, policy } = configured;
  const isHeeded = service.providerRules && learnt.provider && isStatedBy(learnt.provider, service.upstream);
  const provider = isHeeded ? learnt.provider : undefined;
  const containment = containmentOf(settings, provider, learnt.disproved, scope);
  const rule = { ...configured, provider, containment, ttl: writes ? 0 : (policy.ttl ?? provider?.ttl ?? 0) };
  const key = unlessBroken(() => keyRuleOf(rule, learnt.vary, scope));
  const declared = service.serviceKey && provider?.serviceKey;
  const overridden = declared ? unlessBroken(() => scope.compile(declared, provider.namespaces)) : undefined;
  if (typeof overridden === "string") return { ...rule, key: overridden, overriddenServiceKey: undefined };
  return { ...rule, key, overriddenServiceKey: overridden };
}

function unlessBroken<T>(build: () => T): T | string {
  try {
    return build();
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    return error.message;
  }
}

function keyRuleOf(
  { settings, provider, reads, containment: given }: Configured & Pick<OperationRule, "provider" | "containment">,
  vary: readonly string[],
  { service, compile, headers, keyedDigest }: ServiceScope,
): KeyRule {
  const own = (source: string): Expression => compile(source, namespacesOf(service));
  const theirs = (source: string | undefined): Expression[] =>
    source ? [compile(source, provider?.namespaces ?? {})] : [];
  const serviceKey = service.serviceKey ? own(service.serviceKey) : theirs(provider?.serviceKey)[0];
  const messageKey = settings.messageKey?.map(own) ?? theirs(provider?.messageKey);
  const usesProvider = (!service.serviceKey && provider?.serviceKey) || (!settings.messageKey && provider?.messageKey);
  const generation = usesProvider ? provider?.generation : undefined;
  const containment = given === "off" ? undefined : given;
  return {
    serviceKey,
    messageKey,
    expressions: [
      ...(serviceKey ? [serviceKey] : []),
      ...messageKey,
      ...(containment ? parametersOf(containment) : []),
    ],
    vary,
    keyHeaders: service.keyHeaders,
    ignoredBlocks: service.ignoreSoapHeaders,
    headers,
    credentials: settings.credentials,
    fingerprint: fingerprintOf(service, {
      serviceKey,
      messageKey,
      generation,
      reads,
      containment: containment?.digest,
    }),
    keyedDigest,
  };
}

function containmentOf(
  settings: OperationConfig,
  provider: ProviderRule | undefined,
  disproved: string | undefined,
  { service, compile }: ServiceScope,
): OperationRule["containment"] {
  const rule = settings.containment ?? provider?.containment?.rule;
  if (!rule) return undefined;
  const namespaces = (settings.containment ? namespacesOf(service) : provider?.containment?.namespaces) ?? {};
  const digest = digestOf(settings.containment ? [rule, namespaces] : [provider?.containment?.digest]);
  return digest === disproved ? "off" : { ...rule, digest, path: (source) => compile(source, namespaces) };
}

function fieldRule(request: Expression, reply: Expression | undefined): PerCallRule {
  return {
    inRequest: ({ document }) => request.nodes(document),
    inReply: ({ document }) => (reply ?? request).nodes(document),
    renamed: reply !== undefined,
    optional: false,
  };
}

function blocksRule(names: readonly string[]): PerCallRule {
  const listed = ({ blocks }: Envelope): Node[] => blocks.filter((block) => isListed(block, names));
  return { inRequest: listed, inReply: listed, renamed: false, optional: true };
}
