import { isDeepStrictEqual } from "node:util";
import type { Clock } from "../../base/clock.js";
import type { Log } from "../../base/log.js";
import type { DataPath, SourceConfig, SourcesConfig } from "../../config/sources.js";
import type { Sql } from "../../storage/database/database.js";
import type { Locks } from "../../storage/database/locks.js";
import type { Watch } from "../lookup/freshness.js";
import { connectSource } from "./catalog.js";
import type { Ledger } from "./ledger.js";
import { Probe } from "./probe.js";
import { SourceState } from "./state.js";
import { TriggerWatch } from "./trigger-watch.js";
import { triggeredTables } from "./triggers.js";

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
  sql: Sql | undefined;
  probes: Map<string, Probe>;
  triggers: TriggerWatch | undefined;
  /** Of the probes, and of the triggers. */
  states: [SourceState, SourceState];
}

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
    for (const [name, { sql, triggers }] of before) {
      if (next.get(name) !== before.get(name)) await Promise.all([sql?.end({ timeout: 0 }), triggers?.stop()]);
    }
  }

  stop(): Promise<void> {
    return this.configure({});
  }

  /** What must vouch for an entry that reads these, or undefined if no table among them is watched. */
  watch(reads: readonly DataPath[]): Watch | undefined {
    const watches = [...this.sources].flatMap(([name, { config, probes, triggers }]) =>
      Object.entries(config.tables).flatMap(([table, { watch }]) => {
        const columns = reads.filter((path) => path[0] === name && (path[1] ?? table) === table).map((path) => path[2]);
        if (columns.length === 0) return [];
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

  status(): SourceStatus[] {
    return [...this.sources].map(([name, { config, states }]) => ({
      name,
      tables: Object.entries(config.tables).map(([table, { watch }]) => ({ name: table, watch })),
      checks: states[0].checks,
      failure: states[0].failure ?? states[1].failure ?? null,
    }));
  }

  private async open(name: string, config: SourceConfig): Promise<Source> {
    const states: Source["states"] = [new SourceState(name, this.deps.log), new SourceState(name, this.deps.log)];
    const deps = { ...this.deps, name, config };
    const probed = Object.keys(config.tables).filter((table) => config.tables[table]?.watch === "probe");
    const sql = probed.length > 0 ? connectSource(config, 4) : undefined;
    const probes = new Map(
      probed.map((table) => [table, new Probe(table, { ...deps, sql: sql as Sql, state: states[0] })]),
    );
    const triggers = triggeredTables(config).length > 0 ? new TriggerWatch({ ...deps, state: states[1] }) : undefined;
    await triggers?.start();
    return { config, sql, probes, triggers, states };
  }
}
