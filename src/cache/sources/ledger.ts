import type { Clock } from "../../base/clock.js";
import { digestOf } from "../../base/digest.js";
import type { DataPath } from "../../config/sources.js";
import type { SourceVersion, VersionTable } from "../../storage/database/versions.js";
import type { Follower } from "../lookup/follower.js";
import type { Invalidations } from "../lookup/invalidations.js";
import { changeLabels, type DataUse } from "./labels.js";

/** A table's rows, or one column: the thing that has a version. */
export interface Unit {
  id: string;
  path: DataPath;
}

export interface Sighting extends Unit {
  version: string;
  checkedAt: number;
  /** What a new version outdates, if that is known to be less than all of the path. */
  changes?: readonly DataUse[] | undefined;
}

export interface LedgerDeps {
  table: VersionTable;
  follower: Follower;
  invalidations: Invalidations;
  clock: Clock;
}

/** `method` is whatever must be equal for two versions to be comparable. */
export function unitOf(path: DataPath, method: unknown): Unit {
  return { id: digestOf([path, method]), path };
}

/**
 * The versions that this process may rely on. A new version becomes an invalidation of its readers, so an entry that
 * still stands read the present versions, and a hit has nothing to compare.
 */
export class Ledger {
  private readonly known = new Map<string, SourceVersion>();

  constructor(private readonly deps: LedgerDeps) {}

  get(id: string): SourceVersion | undefined {
    return this.known.get(id);
  }

  /** Takes over what other processes have seen. */
  async load(units: readonly Unit[]): Promise<void> {
    this.requireDatabase();
    const { epoch, versions } = await this.deps.table.find(units.map(({ id }) => id));
    await this.adopt(versions, epoch);
  }

  async record(sightings: readonly Sighting[]): Promise<void> {
    const { table, invalidations, clock } = this.deps;
    try {
      this.requireDatabase();
      const rows = sightings.map(({ path, changes = [{ path }], ...seen }) => ({
        ...seen,
        labels: changeLabels(changes),
      }));
      await this.adopt(sightings, await table.record(rows, clock.now()));
    } catch (error) {
      // What is known to be outdated must not even stand in as a stale copy.
      const changed = sightings.filter(({ id, version }) => this.known.get(id)?.version !== version);
      // With no rows, since each try would add to those that wait for the database.
      const paths = changed.flatMap(({ path, changes }) => changes?.map((change) => change.path) ?? [path]);
      const labels = changeLabels(paths.map((path) => ({ path })));
      if (labels.length > 0) await invalidations.invalidateSoon([{ labels }]);
      throw error;
    }
  }

  private requireDatabase(): void {
    if (!this.deps.follower.reachable) throw new Error("the cache's database does not answer");
  }

  private async adopt(versions: readonly SourceVersion[], epoch: number): Promise<void> {
    const { follower } = this.deps;
    if (follower.epoch < epoch) await follower.catchUp();
    if (follower.epoch < epoch) throw new Error("the invalidation log cannot be read");
    for (const { id, version, checkedAt } of versions) this.known.set(id, { id, version, checkedAt });
  }
}
