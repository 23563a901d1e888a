import {
  accessSync,
  chmodSync,
  chownSync,
  constants,
  existsSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { createInterface } from "node:readline";
import { isDeepStrictEqual } from "node:util";
import { createTwoFilesPatch } from "diff";
import { stringify } from "yaml";
import type { OperationAdvice } from "../advice/shapes.js";
import { describeError, errorCode, UserError } from "../base/errors.js";
import { CannotEdit, settingsAt, withSettings } from "../config/edit.js";
import { type ConfigText, parseConfig, readConfigText } from "../config/load.js";
import { bestPattern } from "../config/patterns.js";
import type { Config } from "../config/schema.js";
import { DEFAULT_OPERATION, type OperationConfig } from "../config/service.js";
import type { ObservedOperation } from "../storage/database/observations.js";
import { type CommonOptions, note, print } from "./common.js";
import { withReferences } from "./url-secrets.js";

export interface WriteOptions extends CommonOptions {
  yes?: boolean;
  upstream?: string;
}

interface Job extends WriteOptions {
  /** The user has named these operations, so nothing is asked. */
  areNamed: boolean;
  observed: readonly Pick<ObservedOperation, "service" | "upstream">[];
}

/** Puts the advice into the config, for the operations that the user has named or confirms. All of it, or nothing. */
export async function writeAdvice(operations: readonly OperationAdvice[], job: Job): Promise<void> {
  const { config: file, areNamed } = job;
  const show = job.json ? note : print;
  const refused = areNamed ? operations.find(({ verdict }) => verdict !== "cache") : undefined;
  if (refused) throw new UserError(`${refused.operation} is not advised for caching, so nothing was written`);
  const advised = operations.filter(({ verdict }) => verdict === "cache");
  if (advised.length === 0) return show("\nNo operation is advised for caching, so nothing was written.");

  const isNew = !existsSync(file);
  const original = isNew ? newConfig(advised, job) : readConfigText(file);
  const answers = areNamed || job.yes ? undefined : new Answers();
  let { text } = original;
  const written: string[] = [];
  try {
    for (const advice of advised) {
      const next = edited(text, advice, file);
      if (typeof next !== "string" && areNamed && next.isError) throw new UserError(next.why);
      show(
        typeof next === "string"
          ? `\n${diffOf(file, isNew && written.length === 0 ? "" : text, next)}`
          : `\n${next.why}`,
      );
      if (typeof next !== "string" || (answers && !(await answers.confirm(`Cache ${advice.operation}?`)))) continue;
      text = next;
      written.push(advice.operation);
    }
  } finally {
    answers?.close();
  }

  if (written.length === 0) return show("Nothing was written.");
  if (!isNew && readConfigText(file).text !== original.text)
    throw new UserError(`${file} has changed meanwhile; run this again`);
  save(file, original.encode(text));
  const next = isNew
    ? 'Stop the gateway, and start it with "soapcache serve".'
    : "Reload the gateway (SIGHUP), or restart it.";
  show(`Wrote ${file}, with ${written.join(", ")} cached. ${next}`);
}

/** For a gateway that was started with `--upstream`. */
function newConfig(advised: readonly OperationAdvice[], { observed, upstream: given }: Job): ConfigText {
  const services = [...new Set(advised.map(({ service }) => service))].map((service) => {
    const url = given ?? observed.find((one) => one.service === service && one.upstream)?.upstream;
    if (!url) throw new UserError("the provider's URL may hold a secret, so it was not kept; give it with --upstream");
    const { text: upstream, environment } = withReferences(url, service);
    for (const [name, value] of Object.entries(environment)) {
      process.env[name] ??= value;
      note(`Set the environment variable ${name} to that part of the URL, as it is written there.`);
    }
    return [service, { upstream, observe: true }];
  });
  return {
    text: stringify({ services: Object.fromEntries(services) }, { lineWidth: 0 }),
    encode: (text) => Buffer.from(text),
  };
}

type Skipped = { why: string; isError: boolean };

function edited(text: string, { service, operation, settings }: OperationAdvice, file: string): string | Skipped {
  const read = (source: string): Config => parseConfig(source, { file, environment: process.env });
  const skip = (why: string, isError = true): Skipped => ({ why: `${operation} is left as it is: ${why}`, isError });
  const before = read(text);
  const operations = before.services[service]?.operations;
  if (!operations) return skip(`${file} has no service "${service}"`);
  const pattern = bestPattern(operation, Object.keys(operations));
  const known = pattern === undefined ? DEFAULT_OPERATION : (operations[pattern] as OperationConfig);
  if (known.ttl !== undefined) return skip("it has a ttl already", false);
  if (known.messageKey || known.containment || known.credentials === "shared") {
    return skip("its settings let more calls share an entry than the advice allows for; add the ttl yourself");
  }

  const path = ["services", service, "operations"];
  const byHand = "paste the settings yourself";
  try {
    // An entry of its own takes the place of the pattern's.
    const inherited = pattern === undefined || pattern === operation ? {} : settingsAt(text, [...path, pattern]);
    if (settings.credentials) delete inherited.credentials;
    const own = withSettings(text, [...path, operation], inherited);
    const next = withSettings(own, [...path, operation], settings);
    const after = read(next);
    const result = after.services[service]?.operations[operation];
    if (settings.credentials && result?.credentials !== settings.credentials)
      return skip(`it sets credentials itself; ${byHand}`);
    // An anchor can make one edit apply in several places, and a merge key can make it hide other settings.
    const isExact =
      result &&
      keepsAll(known, result) &&
      isDeepStrictEqual(without(before, service, operation), without(after, service, operation));
    return isExact ? next : skip(`an anchor or a merge key would carry the change further; ${byHand}`);
  } catch (error) {
    if (!(error instanceof CannotEdit || error instanceof UserError)) throw error;
    return skip(`${error.message}; ${byHand}`);
  }
}

function without({ services, ...top }: Config, name: string, operation: string): unknown {
  const { [operation]: _edited, ...operations } = services[name]?.operations ?? {};
  return { ...top, services: { ...services, [name]: { ...services[name], operations } } };
}

/** Each setting that was not at its default is still there, and each item of a list. */
function keepsAll(before: OperationConfig, after: OperationConfig): boolean {
  return Object.entries(before).every(([name, value]) => {
    const [now, usual] = [after, DEFAULT_OPERATION].map((settings) => settings[name as keyof OperationConfig]);
    if (Array.isArray(value)) return isDeepStrictEqual(value, (now as unknown[]).slice(0, value.length));
    return isDeepStrictEqual(value, now) || isDeepStrictEqual(value, usual);
  });
}

/** With no lines around the change, which may hold secrets. */
function diffOf(file: string, before: string, after: string): string {
  const patch = createTwoFilesPatch(file, file, before, after, "", "", { context: 0 });
  return patch
    .replace(/^(Index.*\n)?=+\n/, "")
    .replace(/\t$/gm, "")
    .trimEnd();
}

function save(file: string, bytes: Buffer): void {
  try {
    if (existsSync(file)) replace(realpathSync(file), bytes);
    else writeFileSync(file, bytes, { flag: "wx" });
  } catch (error) {
    throw new UserError(`cannot write ${file}: ${describeError(error)}`);
  }
}

/** A reader never sees half of it. A file that is mounted alone cannot be replaced, and is written in place. */
function replace(file: string, bytes: Buffer): void {
  accessSync(file, constants.W_OK);
  const { mode, uid, gid } = statSync(file);
  const draft = `${file}.${process.pid}`;
  try {
    writeFileSync(draft, bytes, { mode, flush: true });
    chmodSync(draft, mode);
    chownSync(draft, uid, gid);
    renameSync(draft, file);
  } catch (error) {
    rmSync(draft, { force: true });
    // With no room for a copy, writing in place could lose the file.
    if (errorCode(error) === "ENOSPC" || errorCode(error) === "EDQUOT") throw error;
    writeFileSync(file, bytes);
  }
}

/** The user's answers, from a terminal or a pipe. */
class Answers {
  private readonly reader = createInterface({ input: process.stdin, terminal: false });
  private readonly lines = this.reader[Symbol.asyncIterator]();
  private hasAnswered = false;

  async confirm(question: string): Promise<boolean> {
    process.stderr.write(`${question} [y/N] `);
    const { value, done } = await this.lines.next();
    if (done || !process.stdin.isTTY) note("");
    if (done && !this.hasAnswered) {
      throw new UserError("nothing was written; name the operations, as in: advise <service> <operation> --write");
    }
    this.hasAnswered = true;
    return !done && /^\s*y(es)?\s*$/i.test(value);
  }

  close(): void {
    this.reader.close();
  }
}
