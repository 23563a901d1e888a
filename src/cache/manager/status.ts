import type { Totals, UpkeepTable } from "../../storage/database/upkeep.js";
import type { CacheQueue, QueueStatus } from "../../storage/queue/queue.js";
import type { ManagerSettings, Variable } from "./settings.js";

export interface ManagerStatus extends Totals {
  paused: boolean;
  queue: QueueStatus;
  variables: Variable[];
}

export async function managerStatus(
  settings: ManagerSettings,
  table: UpkeepTable,
  queue: CacheQueue,
): Promise<ManagerStatus> {
  const [{ paused, variables }, totals, queueStatus] = await Promise.all([
    settings.describe(),
    table.totals(),
    queue.status(),
  ]);
  return { paused, queue: queueStatus, ...totals, variables };
}
