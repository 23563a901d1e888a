import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import iconv from "iconv-lite";
import {
  type Document,
  isMap,
  isNode,
  isPair,
  isScalar,
  isSeq,
  LineCounter,
  parseDocument,
  visit,
  type YAMLMap,
} from "yaml";
import { describeError, errorCode, UserError } from "../base/errors.js";
import { markedEncoding } from "../formats/xml/decode.js";
import { type Config, configSchema } from "./schema.js";
import { mainProblem } from "./values.js";

type Path = readonly PropertyKey[];
type Environment = Record<string, string | undefined>;

const REFERENCE = /\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}\n]*))?\}/g;
const LINE = /[^\r\n]+/g;
const PLACEHOLDER = /\uE000(\d+)\uE001/g;
/** The keys under which a name counts with no value. */
const NAME_LISTS = ["services", "operations", "tables"];

/** The cache agent can do without services. */
interface Needs {
  needsServices?: boolean;
}

export function loadConfig(file: string, environment: Environment = process.env, needs: Needs = {}): Config {
  return parseConfig(readConfigText(file).text, { file, environment, ...needs });
}

/** From a file's name, or from settings in code. */
export function configFrom(given: object | string, needs: Needs = {}): Config {
  return typeof given === "string"
    ? loadConfig(given, process.env, needs)
    : checkConfig(given, process.cwd(), () => "config", needs);
}

export function readUserFile(file: string, what: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    const cause = errorCode(error) === "ENOENT" ? "there is no such file" : describeError(error);
    throw new UserError(`cannot read the ${what} ${file}: ${cause}`);
  }
}

export interface ConfigText {
  /** With "\n" for line ends. */
  text: string;
  /** Gives an edited text the file's own encoding and line ends. */
  encode(text: string): Buffer;
}

/** Notepad saves UTF-8 with or without a byte-order mark, UTF-16, or "ANSI", which in the West is Windows-1252. */
export function readConfigText(file: string): ConfigText {
  const bytes = readUserFile(file, "config file");
  const marked = markedEncoding(bytes);
  const saved = new Map<string, string>();
  // Each line is judged alone, or one comment added in another editor would garble every name in the file.
  const decodeLine = (latin1: string): string => {
    const own = Buffer.from(latin1, "latin1");
    const line = iconv.decode(own, isUtf8(own) ? "utf-8" : "windows-1252");
    saved.set(line, latin1);
    return line;
  };
  const encodeLine = (line: string): string => saved.get(line) ?? Buffer.from(line).toString("latin1");

  const whole = marked
    ? iconv.decode(bytes, marked, { stripBOM: false })
    : bytes.toString("latin1").replace(LINE, decodeLine);
  const [, mark = "", lineEnd = "\n"] = /^(\ufeff?)[^\r\n]*(\r\n?|\n)?/.exec(whole) ?? [];
  const encode = (edited: string): Buffer => {
    const text = mark + edited.replaceAll("\n", lineEnd);
    return marked ? iconv.encode(text, marked) : Buffer.from(text.replace(LINE, encodeLine), "latin1");
  };
  return { text: whole.slice(mark.length).replace(/\r\n?/g, "\n"), encode };
}

export function parseConfig(
  source: string,
  { file, environment, ...needs }: { file: string; environment: Environment } & Needs,
): Config {
  // References are set aside while YAML is parsed: their braces would end a { flow mapping }, and a value that went
  // through the parser could change the document's shape.
  const references: RegExpExecArray[] = [...source.matchAll(REFERENCE)];
  let next = 0;
  const lines = new LineCounter();
  const document = parseDocument(
    source.replace(REFERENCE, () => `\uE000${next++}\uE001`),
    { lineCounter: lines, prettyErrors: false, merge: true },
  );
  const at = (offset: number): string => `${file}:${lines.linePos(offset).line}`;

  const [problem] = document.errors;
  if (problem)
    throw new UserError(`${at(problem.pos[0])}: not valid YAML: ${describeError(problem)}${spacingHint(source)}`);
  visit(document, {
    Alias(_key, node) {
      if (node.resolve(document)) return;
      throw new UserError(
        `${at(node.range?.[0] ?? 0)}: put quotes around *${node.source}, or YAML takes it for an alias`,
      );
    },
    Map(_key, node, path) {
      const stray = strayWordIn(node, path.at(-1));
      if (stray === undefined) return;
      // It is not quoted, since it may be the tail of a password.
      throw new UserError(
        `${at(stray)}: column ${lines.linePos(stray).col} is not "key: value"; ` +
          "between { and }, put a space after each colon, and quotes around a value that has a comma",
      );
    },
    Scalar(_key, node) {
      // A token such as 007 or 1e3 must stay as it was typed. The schema reads numbers from text.
      if (typeof node.value === "number" && node.source) node.value = node.source;
      if (typeof node.value !== "string") return;
      node.value = node.value.replace(PLACEHOLDER, (_placeholder, index: string) => {
        const [, name, fallback] = references[Number(index)] ?? [];
        const value = name ? (fallback === undefined ? environment[name] : environment[name] || fallback) : "${";
        if (value !== undefined) return value;
        throw new UserError(`${at(node.range?.[0] ?? 0)}: the environment variable ${name} is not set`);
      });
    },
  });
  return checkConfig(document.toJS() ?? {}, dirname(resolve(file)), (path) => at(offsetOf(document, path)), needs);
}

/** Where an entry has no colon. YAML reads `{ perDay: 5,000 }` as 5 and a key 000, and `{ttl:5m}` as one key. */
function strayWordIn({ flow, items }: YAMLMap, parent: unknown): number | undefined {
  const name = isPair(parent) && isScalar(parent.key) ? String(parent.key.value) : "";
  if (!flow || NAME_LISTS.includes(name) || name === "columns") return undefined;
  const stray = items.find(({ value }) => value === null)?.key;
  return isNode(stray) ? stray.range?.[0] : undefined;
}

/** Text copied from a web page has these, and they look like spaces. */
function spacingHint(source: string): string {
  const line = source.split("\n").findIndex((text) => /^[ -]*\u00a0|^[^#]*:\u00a0/.test(text)) + 1;
  return line > 0 ? `; line ${line} has a no-break space where YAML needs a plain one` : "";
}

/** Validates settings, fills in the defaults, and resolves file names against `base`. */
export function checkConfig(
  input: unknown,
  base: string,
  locate: (path: Path) => string,
  { needsServices = true }: Needs = {},
): Config {
  const given = withoutBlanks(input);
  const result = configSchema.safeParse(needsServices ? given : { services: {}, ...(given as object) });
  if (result.success) {
    if (!needsServices || Object.keys(result.data.services).length > 0) return resolveFiles(result.data, base);
    throw new UserError(`${locate(["services"])}: services needs at least one service`);
  }

  const { path, text } = mainProblem(result.error);
  throw new UserError(`${locate(path)}: ${text}`);
}

/** A key with no value counts as left out, except where the key is itself the point, as with an operation. */
function withoutBlanks(value: unknown, parentKey = ""): unknown {
  if (Array.isArray(value)) return value.map((item) => withoutBlanks(item));
  if (typeof value !== "object" || value === null) return value;
  const named = NAME_LISTS.includes(parentKey);
  return Object.fromEntries(
    Object.entries(value)
      .filter(([, item]) => item !== undefined && (item !== null || named))
      .map(([key, item]) => [key, withoutBlanks(item ?? {}, named ? undefined : key)]),
  );
}

function resolveFiles(config: Config, base: string): Config {
  const fix = <K extends string>(holder: { [key in K]?: string } | undefined, ...keys: K[]): void => {
    for (const key of keys) {
      const file = holder?.[key];
      if (holder && file && !/^https?:\/\//i.test(file)) holder[key] = resolve(base, file);
    }
  };
  fix(config, "dataDir");
  fix(config.tls, "cert", "key");
  fix(config.admin.tls, "cert", "key");
  fix(config.bridge.tls, "ca", "cert", "key");
  for (const service of Object.values(config.services)) {
    fix(service, "wsdl", "wsdlRoot");
    fix(service.tls, "ca", "cert", "key", "pfx");
    for (const request of service.preload) fix(request, "file");
  }
  return config;
}

/** Where the deepest key of the path that the file has stands. */
function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
    const item: unknown = isSeq(node) ? node.items[Number(step)] : undefined;
    const marker = pair ? pair.key : item;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
    node = pair ? pair.value : item;
  }
  return offset;
}
