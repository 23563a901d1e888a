import { z } from "zod";
import { UserError } from "../base/errors.js";
import { LOG_LEVELS } from "../base/log.js";
import { Expression, type Namespaces, XPathError } from "../formats/xml/xpath.js";
import { containment, expressionProblems } from "./containment.js";
import { dataPathOf, source } from "./sources.js";
import { sqlSettings } from "./sql.js";
import {
  address,
  choice,
  duration,
  flag,
  fraction,
  integer,
  interval,
  list,
  mapping,
  section,
  size,
  text,
  url,
} from "./values.js";

const name = z.string().regex(/^[\p{L}\d][\p{L}\d_.-]*$/u, {
  error: "must start with a letter or digit, and hold only letters, digits, dots, dashes and underscores",
});
const headerNames = list(text.transform((header) => header.toLowerCase()));
const tls = section({ cert: text, key: text, passphrase: text.optional() });

const operation = section({
  ttl: duration.optional(),
  messageKey: list(text).optional(),
  staleIfError: duration.prefault("1h"),
  staleWhileRevalidate: duration.prefault(0),
  credentials: choice("bypass", "partition", "shared").default("bypass"),
  storePrivate: flag.optional(),
  history: integer(0, 1_000_000).prefault(10),
  refresh: flag.prefault(false),
  reads: list(text).prefault([]),
  writes: list(text).prefault([]),
  containment: containment.optional(),
  verifyDerived: fraction.prefault(0),
}).refine(({ ttl, writes }) => !ttl || writes.length === 0, {
  path: ["ttl"],
  error: "cannot go with writes: a cached call would not reach the provider",
});

const service = section({
  upstream: url("http", "https"),
  wsdl: text.optional(),
  wsdlRoot: text.optional(),
  timeout: interval.prefault("30s"),
  tls: section({ ca: text.optional(), cert: text.optional(), key: text.optional(), passphrase: text.optional() })
    .refine((files) => !files.cert === !files.key, { error: "needs both cert and key, or neither" })
    .optional(),
  proxy: url("http", "https").optional(),
  serviceKey: text.optional(),
  namespaces: mapping(text).prefault({}),
  providerRules: flag.prefault(true),
  invalidationToken: text.optional(),
  subscribe: flag.prefault(false),
  rewriteTo: flag.prefault(false),
  honorNoCache: flag.prefault(false),
  storePrivate: flag.prefault(false),
  ignoreSoapHeaders: list(text).prefault([]),
  ignoreCookies: list(text).prefault([]),
  credentialHeaders: headerNames.prefault([]),
  credentialSoapHeaders: list(text).prefault([]),
  preload: list(
    z.preprocess(
      (input: unknown) => (typeof input === "string" ? { file: input } : input),
      section({ file: text, action: text.optional() }),
    ),
  ).prefault([]),
  sql: sqlSettings.prefault({}),
  refreshPerSecond: integer(1, 1000).prefault(5),
  operations: mapping(operation).prefault({}),
}).check(({ value, issues }) => {
  const verify = (source: string, path: PropertyKey[]): void => {
    try {
      new Expression(source, namespacesOf(value));
    } catch (error) {
      if (!(error instanceof XPathError)) throw error;
      issues.push({ code: "custom", input: source, path, message: `cannot be used: ${error.message}` });
    }
  };
  if (value.serviceKey) verify(value.serviceKey, ["serviceKey"]);
  for (const [pattern, settings] of Object.entries(value.operations)) {
    for (const source of settings.messageKey ?? []) verify(source, ["operations", pattern, "messageKey"]);
    for (const { path, message } of settings.containment
      ? expressionProblems(settings.containment, namespacesOf(value))
      : []) {
      issues.push({
        code: "custom",
        input: settings.containment,
        path: ["operations", pattern, "containment", ...path],
        message,
      });
    }
  }
});

/** What the Cache Manager can be told while it runs. The config gives the starting values. */
export const CACHE_LIMITS = {
  maxEntries: integer(1).prefault(1_000_000),
  maxBytes: size.prefault("10GB"),
  eviction: choice("lru", "lfu", "benefit").default("lru"),
  frequencyWeight: fraction.prefault(0.5),
  maxIdle: duration.prefault("forever"),
  historyMaxAge: duration.prefault("90d"),
};
export const MANAGER_TUNING = {
  batchSize: integer(1, 10_000).prefault(500),
  sweepInterval: interval.prefault("1s"),
  refreshInterval: interval.prefault("1s"),
};

export const configSchema = section({
  listen: address.prefault("127.0.0.1:8080"),
  tls: tls.optional(),
  publicUrl: url("http", "https")
    .transform((value) => value.replace(/\/+$/, ""))
    .optional(),
  dataDir: text.prefault(".soapcache"),
  database: url("postgres", "postgresql").optional(),
  redis: url("redis", "rediss").optional(),
  secret: text.refine((value) => value.length >= 16, { error: "must have at least 16 characters" }).optional(),
  workers: integer(1, 256).prefault(1),
  logLevel: choice(...LOG_LEVELS).default("info"),
  admin: section({ listen: address.optional(), token: text.optional() }).prefault({}),
  bridge: section({
    enabled: flag.optional(),
    listen: address.optional(),
    password: text.optional(),
    tls: tls.optional(),
    maxMessage: size.prefault("128MB"),
  }).prefault({}),
  cache: section({ memory: size.prefault("256MB"), ...CACHE_LIMITS }).prefault({}),
  manager: section({ enabled: flag.prefault(true), ...MANAGER_TUNING }).prefault({}),
  limits: section({
    request: size.prefault("16MB"),
    decompressed: size.prefault("16MB"),
    reply: size.prefault("16MB"),
    depth: integer(8, 500).prefault(200),
    slowSender: interval.prefault("30s"),
  }).prefault({}),
  sources: mapping(source, name).prefault({}),
  services: mapping(service, name),
}).check(({ value, issues }) => {
  for (const [serviceName, { operations }] of Object.entries(value.services)) {
    for (const [pattern, settings] of Object.entries(operations)) {
      for (const key of ["reads", "writes"] as const) {
        try {
          for (const given of settings[key]) dataPathOf(given, value.sources);
        } catch (error) {
          if (!(error instanceof UserError)) throw error;
          const path = ["services", serviceName, "operations", pattern, key];
          issues.push({ code: "custom", input: settings[key], path, message: `cannot be used: ${error.message}` });
        }
      }
    }
  }
});

export type ConfigInput = z.input<typeof configSchema>;
export type Config = z.output<typeof configSchema>;
export type Limits = Config["limits"];
export type ServiceConfig = z.output<typeof service>;
export type OperationConfig = z.output<typeof operation>;
export type ListenerTls = z.output<typeof tls>;

export const DEFAULT_OPERATION: OperationConfig = operation.parse({});

/** The prefixes that a service's expressions may use. */
export function namespacesOf(settings: { namespaces: Namespaces }): Namespaces {
  return {
    soap: "http://schemas.xmlsoap.org/soap/envelope/",
    soap12: "http://www.w3.org/2003/05/soap-envelope",
    xsi: "http://www.w3.org/2001/XMLSchema-instance",
    ...settings.namespaces,
  };
}
