import { z } from "zod";
import { Expression, type Namespaces, XPathError } from "../formats/xml/xpath.js";
import { containment, expressionProblems } from "./containment.js";
import { expressionsIn, MESSAGE_SETTINGS, type Placed, schedule } from "./messages.js";
import { fitsPattern } from "./patterns.js";
import { providerTls, routePath, throttle, upstreamUrl } from "./provider.js";
import { keepsEntries, retiringSettings } from "./retiring.js";
import { dataName, partsOf } from "./sources.js";
import { sqlCredentialNames, sqlSettings } from "./sql.js";
import { choice, duration, flag, fraction, integer, interval, list, mapping, section, text, url } from "./values.js";

/** HTTP headers that are credentials whatever the config says. */
export const CREDENTIAL_HEADERS = [
  "authorization",
  "cookie",
  "x-api-key",
  "api-key",
  "apikey",
  "x-auth-token",
  "ocp-apim-subscription-key",
];

const lowerCase = text.transform((header) => header.toLowerCase());
const bareName = lowerCase.refine((name) => !/[/@[\s]/.test(name), {
  error: "must be a name alone, such as Token, not a path",
});
const keyHeader = lowerCase.refine((header) => /^[\w.-]+$/.test(header), { error: "must be one header's name" });

const operation = section({
  ttl: keepsEntries(duration.optional()),
  ttlFrom: text.optional(),
  expireOn: schedule.optional(),
  onlyIf: text.optional(),
  messageKey: list(text).optional(),
  staleIfError: keepsEntries(duration.prefault("1h")),
  staleWhileRevalidate: keepsEntries(duration.prefault(0)),
  credentials: choice("bypass", "partition", "shared").default("bypass"),
  storePrivate: flag.optional(),
  ...MESSAGE_SETTINGS,
  history: keepsEntries(integer(0, 1_000_000).prefault(10)),
  keepRequest: keepsEntries(flag.prefault(false)),
  refresh: keepsEntries(flag.prefault(false)),
  reads: list(dataName).prefault([]),
  writes: list(dataName).prefault([]),
  containment: containment.optional(),
  verify: keepsEntries(fraction.prefault(0)),
  verifyDerived: keepsEntries(fraction.prefault(0)),
}).refine(({ ttl, writes }) => !ttl || writes.length === 0, {
  path: ["ttl"],
  error: "cannot go with writes: a cached call would not reach the provider",
});

const preloaded = z.preprocess(
  (input: unknown) => (typeof input === "string" ? { file: input } : input),
  section({ file: text, action: text.optional() }),
);

const unchecked = section({
  upstream: upstreamUrl,
  path: keepsEntries(routePath.optional()),
  wsdl: keepsEntries(text.optional()),
  wsdlRoot: keepsEntries(text.optional()),
  timeout: keepsEntries(interval.prefault("30s")),
  tls: providerTls.optional(),
  proxy: keepsEntries(url("http", "https").optional()),
  keepAlive: keepsEntries(flag.prefault(true)),
  lenient: flag.prefault(false),
  observe: keepsEntries(flag.prefault(false)),
  throttle: keepsEntries(throttle.optional()),
  serviceKey: text.optional(),
  namespaces: mapping(text).prefault({}),
  providerRules: flag.prefault(true),
  invalidationToken: keepsEntries(text.optional()),
  subscribe: flag.prefault(false),
  rewriteTo: keepsEntries(flag.prefault(false)),
  honorNoCache: flag.prefault(false),
  storePrivate: flag.prefault(false),
  keyHeaders: list(keyHeader).prefault([]),
  ignoreHeaders: list(lowerCase).prefault([]),
  ignoreSoapHeaders: list(text).prefault([]),
  ignoreCookies: list(text).prefault([]),
  credentialHeaders: list(lowerCase).prefault([]),
  credentialSoapHeaders: list(text).prefault([]),
  notSecret: list(bareName).prefault([]),
  ...MESSAGE_SETTINGS,
  preload: keepsEntries(list(preloaded).prefault([])),
  // The names of its headers are among the credentials, and retire entries as those do. Their values must not.
  sql: keepsEntries(sqlSettings.prefault({})),
  refreshPerSecond: keepsEntries(integer(1, 1000).prefault(5)),
  // Each operation's settings count for its own entries.
  operations: keepsEntries(mapping(operation).prefault({})),
});

export const service = unchecked.check(({ value, issues }) => {
  for (const problem of problemsOf(value)) issues.push({ code: "custom", input: value, ...problem });
});

export type ServiceConfig = z.output<typeof unchecked>;
export type OperationConfig = z.output<typeof operation>;

export const DEFAULT_OPERATION: OperationConfig = operation.parse({});

/** The settings whose change retires an operation's stored entries. */
export function retiringSettingsOf(config: ServiceConfig, settings: OperationConfig): Record<string, unknown>[] {
  return [retiringSettings(unchecked, config), retiringSettings(operation, settings)];
}

/** The prefixes that a service's expressions may use. */
export function namespacesOf(settings: { namespaces: Namespaces }): Namespaces {
  return {
    soap: "http://schemas.xmlsoap.org/soap/envelope/",
    soap12: "http://www.w3.org/2003/05/soap-envelope",
    xsi: "http://www.w3.org/2001/XMLSchema-instance",
    ...settings.namespaces,
  };
}

interface Problem {
  path: PropertyKey[];
  message: string;
}

function problemsOf(config: ServiceConfig): Problem[] {
  const namespaces = namespacesOf(config);
  const own: Placed[] = [{ path: ["serviceKey"], source: config.serviceKey }, ...expressionsIn(config)];
  const ofOperations = Object.entries(config.operations).flatMap(([pattern, settings]) =>
    under(["operations", pattern], operationProblems(settings, config)),
  );
  const compiled = own.flatMap((placed) => compileProblem(placed, namespaces));
  return [...compiled, ...ignoredCredentials(config), ...ofOperations];
}

function ignoredCredentials({ ignoreHeaders, credentialHeaders, sql }: ServiceConfig): Problem[] {
  const listed = [...CREDENTIAL_HEADERS, ...credentialHeaders, ...sqlCredentialNames(sql).http];
  return ignoreHeaders.flatMap((pattern, index) => {
    const header = listed.find((name) => fitsPattern(name, pattern) || fitsPattern(pattern, name));
    const message = `cannot exempt ${header}, which is always a credential; see credentials, or ignoreCookies`;
    return header ? { path: ["ignoreHeaders", index], message } : [];
  });
}

function operationProblems(settings: OperationConfig, config: ServiceConfig): Problem[] {
  const namespaces = namespacesOf(config);
  const expressions: Placed[] = [
    ...(settings.messageKey ?? []).map((source) => ({ path: ["messageKey"], source })),
    { path: ["onlyIf"], source: settings.onlyIf, role: "tests" },
    { path: ["ttlFrom"], source: settings.ttlFrom, role: "tests" },
    ...(["reads", "writes"] as const).flatMap((key) =>
      settings[key].map(
        (given, index): Placed => ({ path: [key, index, "row"], source: partsOf(given).row, role: "tests" }),
      ),
    ),
    ...expressionsIn(settings),
  ];
  const neverCached = settings.writes.length > 0 || (settings.ttl === undefined && !config.providerRules);
  return [
    ...expressions.flatMap((placed) => compileProblem(placed, namespaces)),
    ...under(["containment"], settings.containment ? expressionProblems(settings.containment, namespaces) : []),
    ...(neverCached ? settingsNeedingTtl(settings) : []).map((key) => ({
      path: [key],
      message: "has no effect, since the operation has no ttl",
    })),
  ];
}

/** Those of an operation's settings that only narrow, shorten or check a ttl. */
export function settingsNeedingTtl(settings: OperationConfig): string[] {
  const given = (["onlyIf", "ttlFrom", "expireOn"] as const).filter((key) => settings[key] !== undefined);
  const storesByRule = settings.replies.some(({ is }) => is === "result");
  return [...given, ...(storesByRule ? ["replies"] : []), ...(settings.verify > 0 ? ["verify"] : [])];
}

function compileProblem({ path, source, role }: Placed, namespaces: Namespaces): Problem[] {
  if (source === undefined) return [];
  try {
    const expression = new Expression(source, namespaces);
    if (role) expression.checkFor("Envelope");
    if (role === "selects" && !expression.selectsNodes) {
      throw new XPathError("it must select elements or attributes, not compute a value");
    }
    return [];
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    return [{ path, message: `cannot be used: ${error.message}` }];
  }
}

function under(start: PropertyKey[], problems: Problem[]): Problem[] {
  return problems.map(({ path, message }) => ({ path: [...start, ...path], message }));
}
