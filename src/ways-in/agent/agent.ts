import { z } from "zod";
import { digestOf } from "../../base/digest.js";
import { UserError } from "../../base/errors.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import type { Question } from "../../cache/lookup/question.js";
import { changeLabels, type DataUse, readerLabels, withKeyChange } from "../../cache/sources/labels.js";
import type { Sources } from "../../cache/sources/sources.js";
import { spellingOf } from "../../cache/sources/spellings.js";
import { type DataPath, dataPathOf, type SourcesConfig } from "../../config/sources.js";
import { duration, integer, list, mainProblem, section, text } from "../../config/values.js";
import { AGENT_SERVICE, type Invalidation, makeKey } from "../../storage/database/entry.js";
import type { Memo } from "./memo.js";
import { keyOfParameters } from "./parameters.js";
import { FORMAT, unpack } from "./results.js";

export type RowKey = string | number | bigint;

/** A table, column or label, or only the rows of it with these keys. */
export type DataName = string | { name: string; row?: RowKey | readonly RowKey[] | null | undefined };

export interface RememberOptions {
  /** How long the result is fresh, such as "1h" or "forever". */
  ttl: string;
  /** The tables, columns or labels behind the result. */
  reads?: readonly DataName[];
  /** How long past its ttl the result stands in when the function throws. Default: not at all. */
  staleIfError?: string;
  /** How long to wait for another process that computes the same result. Default: "5m". */
  wait?: string;
  /** How many versions the history keeps. Default: none. */
  history?: number;
}

/** One entry, for a program that does the steps itself. */
export interface AgentEntry<T> {
  /** Whether a fresh result is cached. Call it, or `read`, before computing one. */
  check(): Promise<boolean>;
  /** The fresh result, or undefined. */
  read(): Promise<T | undefined>;
  /** Says whether the result was stored: not if its data has changed since the check, or another process is at it. */
  write(result: T): Promise<boolean>;
}

export interface Agent {
  /** The cached result for this name and these parameters, or else the function's. */
  remember<T>(name: string, parameters: unknown, compute: () => T | Promise<T>, options: RememberOptions): Promise<T>;
  entry<T>(name: string, parameters: unknown, options: RememberOptions): AgentEntry<T>;
  /** Drops one result, or with no parameters all of that name. Rejects if that cannot be made durable now. */
  invalidate(name: string, parameters?: unknown): Promise<void>;
  /** Outdates every reader of these tables, columns, labels or rows. Rejects if that cannot be made durable now. */
  changed(...names: DataName[]): Promise<void>;
  close(): Promise<void>;
}

export interface Connected {
  memo: Memo;
  sources: Sources;
  invalidations: Invalidations;
}

export interface AgentDeps {
  sources: SourcesConfig;
  /** Rejects if a source lacks this column. */
  requireColumn(path: DataPath): Promise<void>;
  /** Undefined until the database has been reached. */
  connected(): Connected | undefined;
  close(): Promise<void>;
}

const rowKey = z.union([z.string(), z.number(), z.bigint()], { error: "must be a key: a text, number or bigint" });
const dataNames = list(
  z.preprocess(
    (input: unknown) => (typeof input === "object" ? input : { name: input }),
    section({ name: text, row: list(rowKey).nullish() }),
  ),
);

const optionsSchema = section({
  ttl: duration,
  reads: dataNames.prefault([]),
  staleIfError: duration.prefault(0),
  wait: duration.prefault("5m"),
  history: integer(0, 1_000_000).prefault(0),
});

export function buildAgent({ sources, requireColumn, connected, close }: AgentDeps): Agent {
  const usesOf = (names: z.output<typeof dataNames>): DataUse[] =>
    names.map(({ name, row }) => ({ path: dataPathOf(name, sources), rows: row?.map(spellingOf) }));

  const checked = new Map<string, Promise<void>>();
  /** A misspelt column would never be seen to change. Each name is looked up in its source once. */
  async function requireColumns(names: readonly DataName[] = []): Promise<void> {
    for (const { name } of dataNames.parse(names)) {
      const path = dataPathOf(name, sources);
      if (path.length < 3 || !Object.hasOwn(sources, path[0] as string)) continue;
      if (!checked.has(name)) checked.set(name, requireColumn(path));
      await checked.get(name);
    }
  }

  function prepare(name: string, parameters: unknown, given: RememberOptions): { question: Question; wait: number } {
    const parsed = z.safeParse(optionsSchema, given ?? {});
    if (!parsed.success) throw new UserError(`soapcache: the option ${mainProblem(parsed.error).text}`);
    const { wait, reads, ...policy } = parsed.data;
    const uses = usesOf(reads);
    const labels = readerLabels(uses);
    const key = makeKey({
      service: AGENT_SERVICE,
      operation: name,
      serviceKey: name,
      messageKey: keyOfParameters(parameters),
      variant: digestOf([FORMAT, labels]),
      reach: "named",
      reads: labels.length > 0 ? labels : undefined,
    });
    const watch = connected()?.sources.watch(uses.map(({ path }) => path));
    return { question: { key, policy: { ...policy, staleWhileRevalidate: 0 }, demand: {}, watch }, wait };
  }

  async function invalidate(invalidation: Invalidation): Promise<void> {
    const invalidations = connected()?.invalidations;
    if (!invalidations) throw new Error("soapcache: the cache's database is down, so nothing was invalidated");
    await invalidations.invalidate([invalidation]);
  }

  return {
    async remember(name, parameters, compute, options) {
      const { question, wait } = prepare(name, parameters, options);
      await requireColumns(options.reads);
      const memo = question.policy.ttl === 0 ? undefined : connected()?.memo;
      return await (memo ? memo.remember(question, compute, wait) : compute());
    },
    entry: (name, parameters, options) =>
      stepsOf(connected()?.memo, prepare(name, parameters, options).question, () => requireColumns(options.reads)),
    invalidate: async (name, parameters) => {
      const messageKey = parameters === undefined ? undefined : keyOfParameters(parameters);
      await invalidate({ service: AGENT_SERVICE, serviceKey: name, messageKey });
    },
    changed: async (...names) => {
      const parsed = section({ names: dataNames }).safeParse({ names });
      if (!parsed.success) throw new UserError(`soapcache: in changed(), ${mainProblem(parsed.error).text}`);
      const changes = usesOf(parsed.data.names).map((use) => withKeyChange(use, sources));
      await invalidate({ labels: changeLabels(changes) });
    },
    close,
  };
}

function stepsOf<T>(memo: Memo | undefined, question: Question, validate: () => Promise<void>): AgentEntry<T> {
  let write = memo?.beginWrite(question);
  const look = async (): ReturnType<Memo["fresh"]> => {
    await validate();
    const entry = await memo?.fresh(question);
    write = memo?.beginWrite(question);
    return entry;
  };
  return {
    check: async () => (await look()) !== undefined,
    read: async () => {
      const entry = await look();
      return entry && unpack<T>(entry);
    },
    write: async (result) => {
      const once = write;
      write = undefined;
      return (await once?.(result)) ?? false;
    },
  };
}
