import { describeError } from "../base/errors.js";
import { readConnectionSettings } from "../config/postgres/settings.js";
import { readRedisSettings } from "../config/redis.js";
import type { Config } from "../config/schema.js";
import { warningsOf } from "./queue/redis/options.js";

/** Reads every connection setting in a config, and connects to nothing. */
export function inspectSettings({ database, redis, sources }: Config): { errors: string[]; warnings: string[] } {
  const findings = { errors: [] as string[], warnings: [] as string[] };
  const inspect = (key: string, read: () => string[]): void => {
    try {
      findings.warnings.push(...read().map((warning) => `${key}: ${warning}`));
    } catch (error) {
      findings.errors.push(`${key}: ${describeError(error)}`);
    }
  };
  if (database) inspect("database", () => readConnectionSettings(database).warnings);
  if (redis) inspect("redis", () => warningsOf(readRedisSettings(redis)));
  for (const [name, { database: url }] of Object.entries(sources)) {
    if (url && !/^(?!postgres)\w+:\/\//i.test(url)) {
      inspect(`sources.${name}.database`, () => readConnectionSettings(url).warnings);
    }
  }
  return findings;
}
