import { digestOf } from "../../base/digest.js";
import type { ServiceConfig } from "../../config/service.js";
import type { InvalidatedKey } from "../../formats/soap/cache-blocks.js";
import type { Invalidation } from "../../storage/database/entry.js";

// How a provider's invalidations reach entries. Where the operator's `serviceKey` takes the place of the provider's,
// an entry also carries the provider's key, as labels, and each invalidation names both.

/** For an entry that the provider knows under another service key. Without a message key, it may be about any. */
export function labelsOfEntry(service: string, serviceKey: string, messageKey: string | undefined): string[] {
  return [rootOf(service), labelOf(service, serviceKey), labelOf(service, serviceKey, messageKey ?? null)];
}

export function invalidationsFor(
  { name, config }: { name: string; config: ServiceConfig },
  given: readonly InvalidatedKey[],
): Invalidation[] {
  const keys = given.flatMap(spellingsOf);
  // With its headers unread, the provider's own service keys are not known.
  if (config.serviceKey && !config.providerRules) return keys.map(({ messageKey }) => ({ service: name, messageKey }));
  const byKey = keys.map((key) => ({ service: name, ...key }));
  if (!config.serviceKey || keys.length === 0) return byKey;
  const labels = keys.flatMap(({ serviceKey, messageKey }) =>
    messageKey === undefined
      ? labelOf(name, serviceKey)
      : [labelOf(name, serviceKey, messageKey), labelOf(name, serviceKey, null)],
  );
  return [...byKey, { labels: [...new Set(labels)] }];
}

/** A key as given and trimmed: the space around it may be data, or a pretty-printer's. */
function spellingsOf({ serviceKey, messageKey }: InvalidatedKey): InvalidatedKey[] {
  return [...new Set([serviceKey, serviceKey.trim()])].flatMap((oneServiceKey) =>
    [...new Set([messageKey, messageKey?.trim()])].map((one) => ({ serviceKey: oneServiceKey, messageKey: one })),
  );
}

/** Labels are widened to their first part when too many are waiting, so entries carry that too. */
function rootOf(service: string): string {
  return JSON.stringify(`service ${service}`);
}

function labelOf(service: string, ...key: (string | null)[]): string {
  return `${rootOf(service)}.${digestOf(key).slice(0, 32)}`;
}
