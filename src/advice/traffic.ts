import { setImmediate as nextTurn } from "node:timers/promises";
import { mixed } from "../base/digest.js";
import { FACT, SIDES, type Side } from "../calls/observing/paths.js";
import { eachField, type Observation, OUTCOME } from "../storage/database/observations.js";

/** What each call had at one path. */
export interface Column {
  side: Side;
  /** From the Envelope on, such as Envelope/Body/GetRate/@id. */
  path: string;
  /** The last step. */
  name: string;
  /** The gateway's own note on a message, and no field of it. */
  isFact: boolean;
  /** By call. 0 where it was absent. */
  digests: Uint32Array;
  present: number;
  /** For each bit of TRAIT, how many calls had it. */
  traits: number[];
}

/** One operation's observed calls, in the order of time. */
export interface Traffic {
  count: number;
  at: Float64Array;
  ms: Float32Array;
  /** How many calls each one stands for. */
  weight: Float32Array;
  outcome: Uint8Array;
  columns: Column[];
}

/** Each takes four bytes a call. The rarest of more count as one field, which is keyed or compared whole. */
const MOST_COLUMNS = 150;
const TURN_MS = 10;
let turnEnds = 0;

/** Stands between passes over the calls: the dashboard's advice is worked out in a process that has callers. */
export async function pace(): Promise<void> {
  if (performance.now() < turnEnds) return;
  await nextTurn();
  turnEnds = performance.now() + TURN_MS;
}

export async function trafficOf(calls: readonly Observation[], paths: Record<string, string>): Promise<Traffic> {
  const uses = new Map<number, number>();
  await eachOf(calls, ({ fields }) => eachField(fields, (path) => uses.set(path, (uses.get(path) ?? 0) + 1)));
  const { columns, columnOf } = columnsFor(uses, paths, calls.length);
  await eachOf(calls, ({ fields }, call) =>
    eachField(fields, (path, digest, traits) => {
      for (const column of columnOf.get(path) as Column[]) {
        const before = column.digests[call] as number;
        if (before === 0) column.present++;
        column.digests[call] = column.name === FACT.rest ? (before + mixed(path, digest)) | 1 : digest;
        for (let bit = 0; traits >> bit; bit++) column.traits[bit] = (column.traits[bit] ?? 0) + ((traits >> bit) & 1);
      }
    }),
  );
  return {
    count: calls.length,
    at: Float64Array.from(calls, ({ at }) => at),
    ms: Float32Array.from(calls, ({ ms }) => ms),
    weight: Float32Array.from(calls, ({ share }) => 1 / share),
    outcome: Uint8Array.from(calls, ({ outcome }) => outcome),
    columns: columns.filter(({ present }) => present > 0),
  };
}

async function eachOf(calls: readonly Observation[], visit: (call: Observation, index: number) => void): Promise<void> {
  for (const [index, call] of calls.entries()) {
    if (index % 500 === 0) await pace();
    visit(call, index);
  }
}

function columnsFor(
  uses: ReadonlyMap<number, number>,
  paths: Record<string, string>,
  count: number,
): { columns: Column[]; columnOf: Map<number, Column[]> } {
  const columns: Column[] = [];
  const add = (text: string): Column => {
    const [side, ...steps] = text.split("/");
    const [path, name] = [steps.join("/"), steps.at(-1) as string];
    const digests = new Uint32Array(count);
    columns.push({ side: side as Side, path, name, isFact: path.includes("#"), digests, present: 0, traits: [] });
    return columns.at(-1) as Column;
  };
  const rest = new Map(SIDES.map((side) => [side, add(`${side}/${FACT.rest}`)]));
  const columnOf = new Map<number, Column[]>();
  const isNote = (path: number): number => Number(/^\w+\/#/.test(paths[path] ?? ""));
  for (const [path] of [...uses].sort((a, b) => isNote(b[0]) - isNote(a[0]) || b[1] - a[1])) {
    const text = paths[path];
    // A path that the database had no room for may be of either side.
    const sides = text ? [text.split("/")[0] as Side] : SIDES;
    const hasOwn = text && columns.length < MOST_COLUMNS && !text.endsWith(FACT.rest);
    columnOf.set(path, hasOwn ? [add(text)] : sides.map((side) => rest.get(side) as Column));
  }
  return { columns, columnOf };
}

export function resultsIn({ outcome }: Traffic): number {
  return outcome.filter((one) => one === OUTCOME.result).length;
}

/** The share of a column's values that had a trait. */
export function shareWith({ traits, present }: Column, trait: number): number {
  return (traits[Math.log2(trait)] ?? 0) / present;
}

export function isInBody({ path }: Column): boolean {
  return !path.startsWith("Envelope/Header/");
}

/** For each call, one number that is equal where all these columns are. */
export async function combined(columns: readonly Column[], count: number): Promise<Float64Array> {
  const [high, low] = [new Uint32Array(count), new Uint32Array(count)];
  for (const { digests } of columns) {
    await pace();
    for (let call = 0; call < count; call++) {
      const digest = digests[call] as number;
      high[call] = mixed(high[call] as number, digest);
      low[call] = mixed(digest, (low[call] as number) + 1);
    }
  }
  return Float64Array.from(high, (bits, call) => bits * 2 ** 20 + ((low[call] as number) >>> 12));
}

/** The calls that pass the test, as one list for each value, in the order of time. */
export function groupedBy(values: ArrayLike<number>, takes: (call: number) => boolean = () => true): number[][] {
  const groups = new Map<number, number[]>();
  for (let call = 0; call < values.length; call++) {
    const value = values[call] as number;
    if (takes(call) && !groups.get(value)?.push(call)) groups.set(value, [call]);
  }
  return [...groups.values()];
}

export function distinctIn({ digests }: Column): number {
  const values = new Set(digests);
  return values.size - (values.has(0) ? 1 : 0);
}

/** Two calls that asked the same, with none between them that did. */
export type Pair = [earlier: number, later: number];

export function pairsIn(groups: readonly number[][]): Pair[] {
  return groups.flatMap((calls) => calls.slice(1).map((later, index): Pair => [calls[index] as number, later]));
}

export function closestFirst(pairs: Pair[], { at }: Traffic): Pair[] {
  const gapOf = ([earlier, later]: Pair): number => (at[later] as number) - (at[earlier] as number);
  return pairs.sort((a, b) => gapOf(a) - gapOf(b));
}

/** Those between which the data has had the least time to change: a tenth of them, and at least `least`. */
export function closest(pairs: readonly Pair[], least: number): Pair[] {
  return pairs.slice(0, Math.max(least, pairs.length / 10));
}

export function shareDiffering(pairs: readonly Pair[], values: ArrayLike<number>): number {
  let differing = 0;
  for (const [earlier, later] of pairs) if (values[earlier] !== values[later]) differing++;
  return differing / Math.max(1, pairs.length);
}
