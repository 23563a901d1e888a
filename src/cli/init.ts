import { existsSync, writeFileSync } from "node:fs";
import { dirname, parse, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "yaml";
import { looksLikeRead } from "../advice/names.js";
import { describeError, redactUrl, UserError } from "../base/errors.js";
import { parseConfig } from "../config/load.js";
import { fitsPattern } from "../config/patterns.js";
import { nearest } from "../config/values.js";
import { Connections } from "../upstream/connections.js";
import { locationOf } from "../upstream/wsdl/catalog.js";
import { LARGEST_DOCUMENT } from "../upstream/wsdl/fetcher.js";
import { type OperationSummary, summaryOf } from "../upstream/wsdl/model/summary.js";
import { crawl, firstAddress, type Snapshot } from "../upstream/wsdl/snapshot.js";
import { type CommonOptions, note, print } from "./common.js";
import { type Hints, hintsIn } from "./init-hints.js";
import { withoutSecretsOf, withReferences } from "./url-secrets.js";

interface InitOptions extends CommonOptions {
  cache?: string[];
  ttl: string;
  name?: string;
  upstream?: string;
  force?: boolean;
}

type Addresses = { upstream: string; wsdl?: string | undefined; wsdlRoot?: string | undefined };

const NO_ADDRESS = "http://localhost/set-the-providers-address";

export async function init(source: string, options: InitOptions): Promise<void> {
  if (existsSync(options.config) && !options.force)
    throw new UserError(`${options.config} exists; use --force to overwrite it, or --config for another name`);
  const root = locationOf(source);
  note(`Reading ${redactUrl(source)} ...`);
  const { snapshot, files } = await read(root, options);
  for (const problem of snapshot.problems) note(`warning: an import was not read: ${problem}`);

  const operations = await operationsIn(snapshot);
  const elements = operations.map(({ element }) => element);
  for (const pattern of options.cache ?? []) {
    if (elements.some((element) => fitsPattern(element, pattern))) continue;
    const hint = `did you mean "${nearest(pattern, elements)}"?`;
    throw new UserError(`--cache ${pattern} matches no operation in the WSDL; ${hint}`);
  }

  const name = options.name ?? serviceName(snapshot);
  const { settings, environment } = addressesOf({ name, root, snapshot, files }, options);
  const hints = await hintsIn(snapshot, settings.upstream);
  const text = render({ name, settings, operations, hints }, options);
  parseConfig(text, { file: options.config, environment });
  writeFileSync(options.config, text);
  const cached = elements.filter((element) => isChosen(element, options)).length;
  print(`Wrote ${options.config}: ${operations.length} operations, ${cached} cached.`);
  for (const variable of Object.keys(environment)) {
    print(`Set the environment variable ${variable} to that part of the URL, as it is written there.`);
  }
  print(`Run "soapcache serve", and point clients at http://127.0.0.1:8080/${name}?wsdl`);
}

/** Throws UserError if there are none. */
async function operationsIn(snapshot: Snapshot): Promise<OperationSummary[]> {
  const { operations, problems } = await summaryOf(snapshot);
  if (operations.length > 0) return operations;
  const [unread] = snapshot.problems;
  if (unread === undefined)
    throw new UserError(`the WSDL has no SOAP operations: ${problems[0] ?? "it has no SOAP binding"}`);
  throw new UserError(
    `the WSDL has no SOAP operations without an import that was not read (${unread}). ` +
      "Give init the provider's own ?wsdl URL, or its address with --upstream, or save the whole WSDL " +
      "(WCF serves it as ?singleWsdl)",
  );
}

/** The settings as the config holds them. A login in the WSDL's URL is for fetching that, and is lent to no caller. */
function addressesOf(
  { name, root, snapshot, files }: { name: string; root: URL; snapshot: Snapshot; files: string[] },
  options: InitOptions,
): { settings: Addresses; environment: Record<string, string> } {
  const isOwn = root.protocol !== "file:" && /^\?(single)?wsdl$/i.test(root.search);
  const ownUrl = isOwn ? root.href.replace(/\?.*/, "") : undefined;
  const address = options.upstream ?? withoutSecretsOf(root, ownUrl ?? firstAddress(snapshot) ?? NO_ADDRESS);
  if (address === NO_ADDRESS) note("warning: the WSDL has no usable address; set upstream in the config");
  const upstream = withReferences(address, name);

  if (files.length > 0) {
    const local = (path: string): string => literal(relative(dirname(resolve(options.config)), path) || ".");
    const [file, folder] = [fileURLToPath(root), commonFolder(files)];
    const wsdlRoot = folder === dirname(file) ? undefined : local(folder);
    return { settings: { upstream: upstream.text, wsdl: local(file), wsdlRoot }, environment: upstream.environment };
  }
  const wsdl = address === ownUrl ? undefined : withReferences(root.href, `${name}_wsdl`);
  return {
    settings: { upstream: upstream.text, wsdl: wsdl?.text },
    environment: { ...upstream.environment, ...wsdl?.environment },
  };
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

/** Text that the config must not take for a reference to the environment. */
function literal(text: string): string {
  return text.replaceAll("${", () => "$${");
}

function scalar(text: string): string {
  return stringify(text, { lineWidth: 0, blockQuote: false }).trim();
}

interface Findings {
  name: string;
  settings: Addresses;
  operations: OperationSummary[];
  hints: Hints;
}

function render({ name, settings, operations, hints }: Findings, options: InitOptions): string {
  const caching = [`ttl: ${scalar(literal(options.ttl))}`];
  if (hints.credentialFields.length > 0) caching.push("credentials: partition");
  const linesOf = ({ element: operation, parameters }: OperationSummary): string[] => {
    const key = `      ${scalar(literal(operation))}:`;
    if (isChosen(operation, options)) return [key, ...caching.map((line) => `        ${line}`)];
    if (!looksLikeRead(operation, parameters)) return [key];
    return [`${key} # looks like a read`, ...caching.map((line) => `        # ${line}`)];
  };
  const lines = [
    "# Check this file with `soapcache check`, and run it with `soapcache serve`.",
    "listen: 127.0.0.1:8080",
    "",
    "services:",
    `  ${scalar(literal(name))}:`,
    ...Object.entries(settings).flatMap(([key, value]) => (value ? `    ${key}: ${scalar(value)}` : [])),
    ...hintLines(hints).map((line) => line && `    ${line}`),
    "",
    "    # Only operations with a ttl are cached. Give one only to operations that change nothing.",
    "    operations:",
    ...operations.flatMap(linesOf),
  ];
  return `${lines.join("\n")}\n`;
}

function hintLines({ credentialFields, addressing, asmx }: Hints): string[] {
  const lines: string[] = [];
  if (addressing) lines.push("", "# The WSDL's policy asks for WS-Addressing.", "rewriteTo: true");
  if (credentialFields.length > 0) {
    const why =
      "# These look like passwords. With `credentials: partition`, only callers with the same ones share replies.";
    lines.push("", why, `credentialFields: [${credentialFields.join(", ")}]`);
  }
  if (asmx) {
    const why = "# ASMX marks every reply private, so none is cached without this. Set it if replies are not per user.";
    lines.push("", why, "# storePrivate: true");
  }
  return lines;
}
