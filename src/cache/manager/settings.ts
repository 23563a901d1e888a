import { z } from "zod";
import { UserError } from "../../base/errors.js";
import { CACHE_LIMITS, type Config, MANAGER_TUNING } from "../../config/schema.js";
import { formatDuration, formatSize } from "../../config/values.js";
import type { UpkeepTable } from "../../storage/database/upkeep.js";

const VARIABLES = { ...MANAGER_TUNING, ...CACHE_LIMITS };
type Name = keyof typeof VARIABLES;
const VARIABLE_NAMES = Object.keys(VARIABLES) as Name[];

export type Settings = { [name in Name]: z.output<(typeof VARIABLES)[name]> } & { paused: boolean };

export interface Variable {
  name: string;
  value: string;
  /** "set" if it was changed at run time. */
  from: "config" | "set";
}

const FORMATS: Partial<Record<Name, (value: number) => string>> = {
  sweepInterval: formatDuration,
  refreshInterval: formatDuration,
  maxIdle: formatDuration,
  historyMaxAge: formatDuration,
  maxBytes: formatSize,
};

/** The managers' variables: the config's values, overridden by those set in the database. */
export class ManagerSettings {
  constructor(
    private readonly table: UpkeepTable,
    private readonly config: () => Config,
  ) {}

  async read(): Promise<Settings> {
    return this.merge(await this.table.settings());
  }

  async describe(): Promise<{ paused: boolean; variables: Variable[] }> {
    const stored = await this.table.settings();
    const settings = this.merge(stored);
    const variables = VARIABLE_NAMES.map((name): Variable => {
      const value = FORMATS[name]?.(settings[name] as number) ?? String(settings[name]);
      return { name, value, from: name in stored ? "set" : "config" };
    });
    return { paused: settings.paused, variables };
  }

  setPaused(paused: boolean): Promise<void> {
    return this.table.set("paused", paused ? "true" : undefined);
  }

  /** The value "default" goes back to the config's. Throws UserError for a bad name or value. */
  async set(given: string, value: string): Promise<void> {
    const bare = (name: string): string => name.toLowerCase().replace(/^(cache|manager)\.|[-_]/g, "");
    const name = VARIABLE_NAMES.find((known) => bare(known) === bare(given));
    if (!name) throw new UserError(`there is no variable "${given}"; the variables are ${VARIABLE_NAMES.join(", ")}`);
    if (value === "default") return await this.table.set(name, undefined);
    const problem = z.safeParse(VARIABLES[name], value).error?.issues[0];
    if (problem) throw new UserError(`${name} ${problem.message}`);
    await this.table.set(name, value);
  }

  private merge(stored: Record<string, string>): Settings {
    const { cache, manager } = this.config();
    const settings: Record<string, unknown> = { ...cache, ...manager, paused: stored.paused === "true" };
    for (const name of VARIABLE_NAMES) {
      // What is stored has been accepted, and an earlier version took any bare number for bytes.
      const value = name === "maxBytes" ? stored[name]?.replace(/^\d+$/, "$&B") : stored[name];
      if (name in stored) settings[name] = z.safeParse(VARIABLES[name], value).data ?? settings[name];
    }
    return settings as Settings;
  }
}
