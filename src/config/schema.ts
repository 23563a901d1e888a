import { z } from "zod";
import { UserError } from "../base/errors.js";
import { LOG_LEVELS } from "../base/log.js";
import { collisionOf } from "./routes.js";
import { service } from "./service.js";
import { checkDataName, source } from "./sources.js";
import {
  address,
  choice,
  duration,
  flag,
  fraction,
  integer,
  interval,
  mapping,
  section,
  size,
  text,
  url,
} from "./values.js";

const name = z.string().regex(/^[\p{L}\d][\p{L}\d_.-]*$/u, {
  error: "must start with a letter or digit, and hold only letters, digits, dots, dashes and underscores",
});
const tls = section({ cert: text, key: text, passphrase: text.optional() });
const bridgeTls = section({ ...tls.shape, ca: text.optional() });
const largeSize = size(2 ** 20).refine((bytes) => bytes >= 2 ** 20, { error: "must be at least 1MB" });
/** Fewer bytes would hold hardly an entry, and so many megabytes are what machines have. */
const LEAST_BARE_MEMORY = 65_536;

/** What the Cache Manager can be told while it runs. The config gives the starting values. */
export const CACHE_LIMITS = {
  maxEntries: integer(1).prefault(1_000_000),
  maxBytes: size().prefault("10GB"),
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
  redis: url("redis", "rediss", "redis+sentinel", "rediss+sentinel").optional(),
  secret: text.refine((value) => value.length >= 16, { error: "must have at least 16 characters" }).optional(),
  workers: integer(1, 256).prefault(1),
  logLevel: choice(...LOG_LEVELS).default("info"),
  accessLog: flag.prefault(false),
  admin: section({ listen: address.optional(), token: text.optional(), tls: tls.optional() }).prefault({}),
  bridge: section({
    enabled: flag.optional(),
    listen: address.optional(),
    password: text.optional(),
    tls: bridgeTls.optional(),
    maxMessage: size().prefault("128MB"),
  }).prefault({}),
  cache: section({ memory: size(LEAST_BARE_MEMORY).prefault("256MB"), ...CACHE_LIMITS }).prefault({}),
  manager: section({ enabled: flag.prefault(true), ...MANAGER_TUNING }).prefault({}),
  limits: section({
    request: size().prefault("16MB"),
    decompressed: size().prefault("16MB"),
    reply: size().prefault("16MB"),
    queue: largeSize.prefault("1GB"),
    inFlight: largeSize.prefault("512MB"),
    depth: integer(8, 500).prefault(200),
    slowSender: interval.prefault("30s"),
  }).prefault({}),
  sources: mapping(source, name).prefault({}),
  services: mapping(service, name),
}).check(({ value, issues }) => {
  for (const [serviceName, { operations, path: route }] of Object.entries(value.services)) {
    const collision = collisionOf(serviceName, value);
    const message = `collides with ${collision}`;
    if (collision) issues.push({ code: "custom", input: route, path: ["services", serviceName, "path"], message });
    for (const [pattern, settings] of Object.entries(operations)) {
      for (const key of ["reads", "writes"] as const) {
        try {
          for (const given of settings[key]) checkDataName(given, value.sources);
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
export type { ServiceConfig } from "./service.js";
