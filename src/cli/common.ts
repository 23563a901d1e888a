import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { ZodType } from "zod";
import { describeError, UserError } from "../base/errors.js";
import { createLog, type Log } from "../base/log.js";
import { checkConfig, loadConfig } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { nearest, suggestion } from "../config/values.js";
import { type RawHeaders, withHeader } from "../formats/http/headers.js";
import { AGENT_SERVICE } from "../storage/database/entry.js";

export interface CommonOptions {
  config: string;
  json?: boolean;
}

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** Progress and warnings go to standard error, so that standard output stays data. */
export function note(text: string): void {
  process.stderr.write(`${text}\n`);
}

export function report(options: { json?: boolean }, data: unknown, text: string): void {
  print(options.json ? JSON.stringify(data, null, 2) : text);
}

export function table(rows: readonly (readonly string[])[]): string {
  const widths = (rows[0] ?? []).map((_cell, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join("  ")
        .trimEnd(),
    )
    .join("\n");
}

export type Facts = Record<string, string | string[] | boolean | undefined>;

/** One row for each fact that is known, with its name in plain words. */
export function factRows(facts: Facts, separators: Record<string, string> = {}): string[][] {
  return Object.entries(facts).flatMap(([name, value]) => {
    if (value === undefined || (Array.isArray(value) && value.length === 0)) return [];
    const label = name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
    if (typeof value === "boolean") return [[label, value ? "yes" : "no"]];
    return [[label, [value].flat().join(separators[name] ?? ", ")]];
  });
}

export function withHeaderLines(given: RawHeaders, lines: readonly string[] | undefined, flag: string): string[] {
  let headers = [...given];
  for (const line of lines ?? []) {
    const [, name, value = ""] = /^([\w-]+):\s*(.*)$/.exec(line) ?? [];
    if (!name) throw new UserError(`${flag} takes a line such as "X-API-Key: 123"`);
    headers = withHeader(headers, name, value);
  }
  return headers;
}

/** For commands that only need the database. A gateway started with `serve --upstream` or `demo` has no config file. */
export function loadOrDefault({ config }: CommonOptions): Config {
  if (config !== "soapcache.yaml" || existsSync(config) || !existsSync(".soapcache")) {
    return loadConfig(config, process.env, { needsServices: false });
  }
  return checkConfig({ services: { default: { upstream: "http://localhost" } } }, resolve(), () => config);
}

export function requireService(config: Config, name: string): void {
  const names = Object.keys(config.services);
  if (!names.includes(name))
    throw new UserError(`there is no service "${name}" in the config; did you mean "${nearest(name, names)}"?`);
}

/** For commands on stored entries, which may be the cache agent's. */
export function requireStoredService(config: Config, name: string): void {
  if (name !== AGENT_SERVICE) requireService(config, name);
}

export function parseFlag<T>(flag: string, kind: ZodType<T>, given: string | undefined): T | undefined {
  const parsed = given === undefined ? undefined : kind.safeParse(given);
  if (parsed?.error) throw new UserError(`${flag} ${parsed.error.issues[0]?.message}`);
  return parsed?.data;
}

export function commandLog(): Log {
  return createLog("warn", process.stderr);
}

/** Listens from now on, so that a signal during start-up also ends in a clean stop. A second one ends the process. */
export function stopSignal(): Promise<void> {
  return new Promise((done) => {
    let firstAt: number | undefined;
    const onSignal = (): void => {
      // npm passes on the Ctrl-C that the terminal has already sent to the whole group.
      if (firstAt !== undefined && Date.now() - firstAt > 1000) process.exit(1);
      firstAt ??= Date.now();
      done();
    };
    process.on("SIGTERM", onSignal).on("SIGINT", onSignal);
  });
}

/** Listens from now on, since SIGHUP would end the process. The function returned says what a reload does. */
export function reloadSignal(log: Log): (reload: () => Promise<void>) => void {
  let begin: (reload: () => Promise<void>) => void = () => undefined;
  const ready = new Promise<() => Promise<void>>((resolve) => {
    begin = resolve;
  });
  let last: Promise<unknown> = ready;
  process.on("SIGHUP", () => {
    last = last
      .then(async () => await (await ready)())
      .then(() => log.info("the config was reloaded"))
      .catch((error: unknown) =>
        log.error({ cause: describeError(error) }, "the new config was refused; the old one stays"),
      );
  });
  return begin;
}

export function requireSource({ sources }: Config, name: string): void {
  if (Object.hasOwn(sources, name)) return;
  throw new UserError(`there is no source "${name}" in the config${suggestion(name, Object.keys(sources))}`);
}
