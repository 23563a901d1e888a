import { digestOf } from "../../base/digest.js";
import { type OperationConfig, retiringSettingsOf, type ServiceConfig } from "../../config/service.js";
import { sqlCredentialNames } from "../../config/sql.js";
import type { Expression } from "../../formats/xml/xpath.js";

// Two digests keep entries from outliving their settings. The fingerprint is in the key, and covers a fixed list. The
// stamp is stored with the entry, and covers every setting that the schema does not exempt. An entry under a new stamp
// replaces the old one and carries on its history.

/** Bump it when a request's key changes its meaning, so that entries keyed the old way are not served. */
const KEY_FORMAT = 1;

/** The settings that retire entries, and that storage format 1 had too. */
const FORMAT_1_SETTINGS = new Set([
  ...["upstream", "tls.cert", "serviceKey", "namespaces", "providerRules", "subscribe", "honorNoCache", "storePrivate"],
  ...["ignoreSoapHeaders", "ignoreCookies", "credentialHeaders", "credentialSoapHeaders"],
  ...["messageKey", "credentials", "reads", "writes", "containment"],
]);

export interface Keying {
  serviceKey: Expression | undefined;
  messageKey: readonly Expression[];
  /** The generation of the provider's rule, if one of its expressions is in use. */
  generation: string | undefined;
  reads: string[] | undefined;
  /** An entry under a containment rule has a wider reach, and says what its query was. */
  containment: string | undefined;
}

/** Stored entries are keyed by this list, so it never changes. */
export function fingerprintOf(config: ServiceConfig, keying: Keying): string {
  return digestOf([
    KEY_FORMAT,
    config.upstream,
    config.tls?.cert,
    [keying.serviceKey, ...keying.messageKey].map((expression) => [expression?.source, expression?.namespaces]),
    keying.generation,
    [config.ignoreSoapHeaders, config.ignoreCookies, config.credentialHeaders, config.credentialSoapHeaders],
    keying.reads,
    keying.containment,
  ]);
}

/** `ttl` is given where it cannot shorten stored entries by itself, because a reply rule has a longer one. */
export function stampOf(config: ServiceConfig, settings: OperationConfig, ttl: number | undefined): string {
  return digestOf([retiringSettingsOf(config, settings), sqlCredentialNames(config.sql), ttl]).slice(0, 16);
}

/** Under `shared`, format 1 may have stored one caller's secret for all. It also took a "*" in these lists as it stood. */
export function takesUnstamped(config: ServiceConfig, settings: OperationConfig): boolean {
  const names = retiringSettingsOf(config, settings).flatMap(Object.keys);
  const hasPattern = [...config.credentialHeaders, ...config.credentialSoapHeaders].some((name) => name.includes("*"));
  const wereKnown = names.every((name) => FORMAT_1_SETTINGS.has(name.replace(/^(containment)\..*/, "$1")));
  return wereKnown && settings.credentials !== "shared" && !hasPattern;
}
