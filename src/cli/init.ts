import { existsSync, writeFileSync } from "node:fs";
import { dirname, parse, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "yaml";
import { describeError, redactUrl, UserError } from "../base/errors.js";
import { parseConfig } from "../config/load.js";
import { fitsPattern } from "../config/patterns.js";
import { nearest } from "../config/values.js";
import { Connections } from "../upstream/connections.js";
import { locationOf } from "../upstream/wsdl/catalog.js";
import { LARGEST_DOCUMENT } from "../upstream/wsdl/fetcher.js";
import { crawl, firstAddress, operationsOf, type Snapshot } from "../upstream/wsdl/snapshot.js";
import { type CommonOptions, note, print } from "./common.js";

interface InitOptions extends CommonOptions {
  cache?: string[];
  ttl: string;
  name?: string;
  upstream?: string;
  force?: boolean;
}

const READ_VERBS =
  /^(get|find|search|list|query|read|fetch|lookup|retrieve|describe|check|track|count|consult[a-z]*|obter|is|has)(?![a-z])/;
/** Words that make a "get" or "check" more than a read. */
const NOT_READS =
  /token|session|login|ticket|nonce|next|random|create|update|delete|lock|check_?(in|out)|_?and_?[A-Z]/i;
const NO_ADDRESS = "http://localhost/set-the-providers-address";

export async function init(source: string, options: InitOptions): Promise<void> {
  if (existsSync(options.config) && !options.force)
    throw new UserError(`${options.config} exists; use --force to overwrite it, or --config for another name`);
  const root = locationOf(source);
  note(`Reading ${redactUrl(source)} ...`);
  const { snapshot, files } = await read(root, options);
  for (const problem of snapshot.problems) note(`warning: an import was not read: ${problem}`);

  const operations = [...new Set(operationsOf(snapshot).map(({ element }) => element))];
  for (const pattern of options.cache ?? []) {
    if (operations.some((operation) => fitsPattern(operation, pattern))) continue;
    const hint = operations.length > 0 ? `; did you mean "${nearest(pattern, operations)}"?` : "";
    throw new UserError(`--cache ${pattern} matches no operation in the WSDL${hint}`);
  }

  const ownUrl =
    root.protocol !== "file:" && /^\?(single)?wsdl$/i.test(root.search) ? root.href.replace(/\?.*/, "") : undefined;
  const upstream = options.upstream ?? ownUrl ?? firstAddress(snapshot) ?? NO_ADDRESS;
  if (upstream === NO_ADDRESS) note("warning: the WSDL has no usable address; set upstream in the config");
  const name = options.name ?? serviceName(snapshot);
  const local = (path: string): string => relative(dirname(resolve(options.config)), path) || ".";
  const folder = files.length > 0 ? commonFolder(files) : undefined;
  const wsdl = folder ? local(fileURLToPath(root)) : upstream === ownUrl ? undefined : root.href;
  const wsdlRoot = folder && folder !== dirname(fileURLToPath(root)) ? local(folder) : undefined;

  const text = render({ name, settings: { upstream, wsdl, wsdlRoot }, operations }, options);
  parseConfig(text, { file: options.config, environment: {} });
  writeFileSync(options.config, text);
  const cached = operations.filter((operation) => isChosen(operation, options)).length;
  print(`Wrote ${options.config}: ${operations.length} operations, ${cached} cached.`);
  print(`Run "soapcache serve", and point clients at http://127.0.0.1:8080/${name}?wsdl`);
}

/** A WSDL file may import from any folder here, so that the config can name the one that holds them all. */
async function read(root: URL, options: InitOptions): Promise<{ snapshot: Snapshot; files: string[] }> {
  const upstream = URL.parse(options.upstream ?? "") ?? undefined;
  const connections = new Connections({ timeout: 30_000 }, LARGEST_DOCUMENT);
  const folder = root.protocol === "file:" ? parse(fileURLToPath(root)).root : undefined;
  const files: string[] = [];
  const onFetch = (url: URL): unknown => url.protocol === "file:" && files.push(fileURLToPath(url));
  try {
    const origins = upstream ? [root, upstream] : [root];
    return { snapshot: await crawl(root, upstream, { connections, origins, folder, onFetch }), files };
  } catch (error) {
    throw new UserError(`cannot read the WSDL: ${describeError(error)}`);
  } finally {
    connections.close();
  }
}

function commonFolder(files: string[]): string {
  let folder = dirname(files[0] as string);
  while (files.some((file) => relative(folder, file).split(sep)[0] === "..")) folder = dirname(folder);
  return folder;
}

function serviceName({ documents }: Snapshot): string {
  const given = documents.flatMap(({ services }) => services)[0] ?? "";
  return (
    given
      .replace(/(?<=.)_?(Web)?Service$/, "")
      .toLowerCase()
      .replace(/[^a-z0-9]+/g, "_")
      .replace(/^_|_$/g, "") || "service"
  );
}

function isChosen(operation: string, { cache = [] }: InitOptions): boolean {
  return cache.some((pattern) => fitsPattern(operation, pattern));
}

function looksLikeRead(operation: string): boolean {
  const name = operation.replace(/^[A-Z]+(?=_)|^[A-Z]/, (start) => start.toLowerCase());
  return (
    (READ_VERBS.test(name) || /(Search|Lookup|Query)(Request)?$/.test(name)) &&
    !NOT_READS.test(name.replace(/and(?![A-Z_])/g, ""))
  );
}

function render(
  service: { name: string; settings: Record<string, string | undefined>; operations: string[] },
  options: InitOptions,
): string {
  const quote = (value: string): string =>
    stringify(
      value.replaceAll("${", () => "$${"),
      { lineWidth: 0, blockQuote: false },
    ).trim();
  const lines = [
    "# Check this file with `soapcache check`, and run it with `soapcache serve`.",
    "listen: 127.0.0.1:8080",
    "",
    "services:",
    `  ${quote(service.name)}:`,
    ...Object.entries(service.settings).flatMap(([key, value]) => (value ? `    ${key}: ${quote(value)}` : [])),
    "",
    "    # Only operations with a ttl are cached. Give one only to operations that change nothing.",
    "    operations:",
  ];
  for (const operation of service.operations) {
    const suggested = !isChosen(operation, options) && looksLikeRead(operation);
    lines.push(`      ${quote(operation)}:${suggested ? " # looks like a read" : ""}`);
    if (isChosen(operation, options)) lines.push(`        ttl: ${quote(options.ttl)}`);
    else if (suggested) lines.push(`        # ttl: ${quote(options.ttl)}`);
  }
  return `${lines.join("\n")}\n`;
}
