import { isDeepStrictEqual } from "node:util";
import type { Clock } from "../../base/clock.js";
import type { Log } from "../../base/log.js";
import { within } from "../../base/timing.js";
import type { DataPath, SourceConfig, SourcesConfig } from "../../config/sources.js";
import type { Locks } from "../../storage/database/locks.js";
import type { Watch } from "../lookup/freshness.js";
import { type SourceDatabase, triggeredTables } from "./databases/database.js";
import { openSource } from "./databases/open.js";
import { Heartbeat } from "./heartbeat.js";
import type { Ledger } from "./ledger.js";
import { Probe } from "./probe.js";
import { SourceState } from "./state.js";
import { TriggerWatch } from "./trigger-watch.js";

export interface SourcesDeps {
  ledger: Ledger;
  locks: Locks;
  clock: Clock;
  log: Log;
}

export interface SourceStatus {
  name: string;
  tables: { name: string; watch: string }[];
  checks: number;
  failure: string | null;
}

interface Source {
  config: SourceConfig;
  database: SourceDatabase | undefined;
  probes: Map<string, Probe>;
  triggers: TriggerWatch | undefined;
  heartbeat: Heartbeat | undefined;
  /** By table, the columns that the database had when last asked. */
  columns: Map<string, string[]>;
  states: Record<"probe" | "trigger" | "push", SourceState>;
}

/** A report does not wait longer for the names of its columns. */
const COLUMNS_WAIT_MS = 2000;

/** The databases behind the providers, and what watches each of their tables. */
export class Sources {
  private sources = new Map<string, Source>();

  constructor(private readonly deps: SourcesDeps) {}

  /** Starts to watch what the config names. A source whose settings are the same goes on undisturbed. */
  async configure(config: SourcesConfig): Promise<void> {
    const before = this.sources;
    const next = new Map<string, Source>();
    for (const [name, settings] of Object.entries(config)) {
      const same = isDeepStrictEqual(before.get(name)?.config, settings);
      next.set(name, same ? (before.get(name) as Source) : await this.open(name, settings));
    }
    this.sources = next;
    for (const [name, { database, triggers }] of before) {
      if (next.get(name) !== before.get(name)) await Promise.all([database?.close(), triggers?.stop()]);
    }
  }

  stop(): Promise<void> {
    return this.configure({});
  }

  /** What must vouch for an entry that reads these, or undefined if no table among them is watched. */
  watch(reads: readonly DataPath[]): Watch | undefined {
    const watches = [...this.sources].flatMap(([name, { config, probes, triggers, heartbeat }]) =>
      Object.entries(config.tables).flatMap(([table, { watch }]): Watch | Watch[] => {
        const columns = reads.filter((path) => path[0] === name && (path[1] ?? table) === table).map((path) => path[2]);
        if (columns.length === 0) return [];
        if (watch === "push") return heartbeat ?? [];
        return (watch === "trigger" ? triggers?.watch(table) : probes.get(table)?.watch(columns)) ?? [];
      }),
    );
    if (watches.length <= 1) return watches[0];
    return {
      holds: (now, since) => watches.every((watch) => watch.holds(now, since)),
      renew: async (since) => {
        const lapses = (await Promise.all(watches.map((watch) => watch.renew(since)))).flatMap((at) => at ?? []);
        return lapses.length > 0 ? Math.min(...lapses) : undefined;
      },
    };
  }

  /** Notes a report or a heartbeat that came at this time. Rejects if other gateways cannot be told. */
  async heardFrom(name: string, at: number): Promise<void> {
    await this.sources.get(name)?.heartbeat?.beat(at);
  }

  /** A table's columns. The database is asked again if any of `expected` is new, and undefined means no answer. */
  async columnsOf(name: string, table: string, expected: readonly string[]): Promise<string[] | undefined> {
    const source = this.sources.get(name);
    const known = source?.columns.get(table);
    if (!source?.database || (known && expected.every((column) => known.includes(column)))) return known;
    const facts = await within(COLUMNS_WAIT_MS, source.database.factsOf(table)).catch(() => undefined);
    if (facts) source.columns.set(table, facts.columns);
    return facts?.columns;
  }

  status(): SourceStatus[] {
    return [...this.sources].map(([name, { config, states }]) => ({
      name,
      tables: Object.entries(config.tables).map(([table, { watch }]) => ({ name: table, watch })),
      checks: states.probe.checks,
      failure: states.probe.failure ?? states.trigger.failure ?? states.push.failure ?? null,
    }));
  }

  private async open(name: string, config: SourceConfig): Promise<Source> {
    const newState = (): SourceState => new SourceState(name, this.deps.log);
    const states = { probe: newState(), trigger: newState(), push: newState() };
    const deps = { ...this.deps, name, config };
    const { database: url, timeout, heartbeat: period } = config;
    const watchedBy = (watch: string): string[] =>
      Object.keys(config.tables).filter((table) => config.tables[table]?.watch === watch);

    const database = url ? openSource({ url, timeout, connections: 4 }) : undefined;
    const probeDeps = { ...deps, database: database as SourceDatabase, state: states.probe };
    const probes = new Map(watchedBy("probe").map((table) => [table, new Probe(table, probeDeps)]));
    const pushed = watchedBy("push").map((table) => [name, table]);
    const heartbeat = period ? new Heartbeat({ ...deps, period, pushed, state: states.push }) : undefined;
    const triggers =
      triggeredTables(config).length > 0 ? new TriggerWatch({ ...deps, state: states.trigger }) : undefined;
    await triggers?.start();
    return { config, database, probes, triggers, heartbeat, columns: new Map(), states };
  }
}
