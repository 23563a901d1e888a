import { randomBytes } from "node:crypto";
import { existsSync, linkSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { keyedDigestOf } from "../base/digest.js";
import { describeError, errorCode, UserError } from "../base/errors.js";
import type { Config } from "./schema.js";

/** The value of a secret file in the data directory. It is generated on first use. */
export function storedSecret(dataDir: string, name: string): string {
  const file = join(dataDir, name);
  try {
    if (!existsSync(file)) {
      mkdirSync(dataDir, { recursive: true, mode: 0o700 });
      // Linked into place, so that two processes that start at once agree and neither reads half a file.
      const draft = `${file}.${randomBytes(6).toString("hex")}`;
      writeFileSync(draft, `${randomBytes(32).toString("hex")}\n`, { mode: 0o600, flush: true });
      try {
        linkSync(draft, file);
      } catch (error) {
        if (errorCode(error) !== "EEXIST") throw error;
      } finally {
        rmSync(draft);
      }
    }
    return readFileSync(file, "utf8").trim();
  } catch (error) {
    throw new UserError(`cannot use dataDir ${dataDir}: ${describeError(error)}`);
  }
}

/** Tokens that the config leaves out, derived from one root secret, which never enters the database. */
export class Secrets {
  private root: string | undefined;

  constructor(private readonly config: Pick<Config, "secret" | "dataDir">) {}

  derive(...purpose: string[]): string {
    this.root ??= this.config.secret ?? storedSecret(this.config.dataDir, "secret");
    return keyedDigestOf(this.root, purpose);
  }
}

export function adminToken(config: Config): string {
  return config.admin.token ?? new Secrets(config).derive("admin");
}

export function bridgePassword(config: Config): string {
  return config.bridge.password ?? new Secrets(config).derive("bridge");
}

export function invalidationToken(config: Config, service: string): string {
  return config.services[service]?.invalidationToken ?? new Secrets(config).derive("invalidation", service);
}

export function sourceToken(config: Config, source: string): string {
  return config.sources[source]?.token ?? new Secrets(config).derive("source", source);
}
