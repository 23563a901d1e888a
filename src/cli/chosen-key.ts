import { UserError } from "../base/errors.js";
import { createLog } from "../base/log.js";
import { planCall } from "../calls/planning/planner.js";
import { requestFromFile } from "../calls/planning/repeat.js";
import { explainReason } from "../calls/reasons.js";
import { LearntRules } from "../calls/rules/learnt-rules.js";
import type { Config } from "../config/schema.js";
import type { Sql } from "../storage/database/database.js";
import { RuleTable } from "../storage/database/rules.js";
import { requireService } from "./common.js";
import { offlineService } from "./offline.js";

export interface KeyOptions {
  operation?: string;
  key?: string;
  request?: string;
  action?: string;
}

/** A part that is left out matches anything. */
export interface ChosenKey {
  operation?: string | undefined;
  serviceKey?: string | undefined;
  messageKey?: string | undefined;
}

/** For commands that must not be taken to mean every key. */
export function requireKey({ key, request }: KeyOptions): void {
  if (key === undefined && request === undefined) throw new UserError("name the key, with --key or --request");
}

/** The key that the flags name: as it is given, or as a gateway would work it out from a request. */
export async function chosenKey(config: Config, name: string, options: KeyOptions, sql: Sql): Promise<ChosenKey> {
  const { operation, key, request: file, action } = options;
  if (file === undefined) {
    if (action !== undefined) throw new UserError("--action goes with --request");
    return { operation, messageKey: key };
  }
  requireService(config, name);
  const rules = new LearntRules(new RuleTable(sql), createLog("silent"));
  await rules.sync(0);
  const service = offlineService(config, name, rules);
  try {
    const { cached, bypass } = await planCall(service, await requestFromFile(service, file, action, ""));
    if (!cached) {
      const why = bypass ? ` (${bypass}). ${explainReason(bypass)?.meaning}` : ".";
      throw new UserError(`${file} has no key, since it would not be cached${why} Name the key with --key`);
    }
    return { operation: cached.key.operation, serviceKey: cached.key.serviceKey, messageKey: cached.key.messageKey };
  } finally {
    service.close();
  }
}
