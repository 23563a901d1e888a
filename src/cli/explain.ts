import { createLog } from "../base/log.js";
import { describeClause } from "../calls/containment/predicates.js";
import { authenticatesConnection } from "../calls/keys/header-roles.js";
import type { Plan } from "../calls/planning/plan.js";
import { planCall } from "../calls/planning/planner.js";
import { requestFromFile } from "../calls/planning/repeat.js";
import { explainReason } from "../calls/reasons.js";
import { type CallRequest, readRequest } from "../calls/request.js";
import { LearntRules } from "../calls/rules/learnt-rules.js";
import { loadConfig } from "../config/load.js";
import type { Config } from "../config/schema.js";
import type { DataName } from "../config/sources.js";
import { formatDuration } from "../config/values.js";
import { headerValue, parseMediaType, unquote } from "../formats/http/headers.js";
import { createPool } from "../storage/database/database.js";
import { runningUrl } from "../storage/database/embedded/server.js";
import { RuleTable } from "../storage/database/rules.js";
import { PinnedConnection } from "../upstream/pools.js";
import { type CommonOptions, type Facts, factRows, report, requireService, table, withHeaderLines } from "./common.js";
import { explainReply, type ReplyOptions } from "./explain-reply.js";
import { offlineService } from "./offline.js";

interface ExplainOptions extends CommonOptions, ReplyOptions {
  reply?: string | undefined;
  action?: string;
  header?: string[];
  path: string;
}

const KEY_KINDS = {
  value: "the one value that the expression selects",
  list: "the values that the expression selects",
  digest: "a digest of what the expression selects",
  default: "the default key: a digest of the canonical Body",
  exact: "a digest of the exact Body, which is too large to analyse",
};

export async function explain(name: string, file: string, options: ExplainOptions): Promise<void> {
  const config = loadConfig(options.config);
  requireService(config, name);
  const service = offlineService(config, name, await learntRules(config));
  const request = withOptions(await requestFromFile(service, file, options.action, ""), options);
  const plan = await planCall(service, request);
  const cause = plan.operation
    ? undefined
    : await readRequest(request, config.limits).then(
        () => undefined,
        (error: Error) => error.message,
      );
  const reply = options.reply === undefined ? undefined : await explainReply(options.reply, plan, request, options);
  service.close();

  const facts = factsOf(plan, request, cause);
  const rows = factRows(facts, { predicates: "; AND " });
  const replyRows = reply ? [["", ""], ["The reply:", ""], ...factRows(reply, { warnings: "; " })] : [];
  report(options, { ...facts, reply }, table([...rows, ...replyRows]));
}

function withOptions(request: CallRequest, { header, path }: ExplainOptions): CallRequest {
  const headers = withHeaderLines(request.headers, header, "--header");
  const pinned = authenticatesConnection(headerValue(headers, "authorization")) ? new PinnedConnection() : undefined;
  return { ...request, headers, path, pinned };
}

function factsOf(plan: Plan, { headers }: CallRequest, cause: string | undefined): Facts {
  const { cached, bypass } = plan;
  const why = bypass && explainReason(bypass);
  const action =
    headerValue(headers, "soapaction") ?? parseMediaType(headerValue(headers, "content-type")).parameters.get("action");
  const settings = cached?.rule.settings;
  const key = cached?.rule.key;
  const variesBy = typeof key === "object" ? [...new Set([...key.vary, ...key.keyHeaders])] : [];
  const perCall = plan.fields.map(({ id }) => id.replace(/^Envelope\/|#1$/g, ""));
  const query = cached?.derivation?.query;
  const fellBack = cached?.keyKind === "default" && (settings?.messageKey || cached.rule.provider?.messageKey);
  return {
    operation: plan.operation?.name,
    cached: !!cached,
    reason: bypass,
    why: why
      ? `${why.meaning}${cause ? ` (${cause})` : ""}`
      : `The ${settings?.ttl === undefined ? "provider" : "config"} gives it a ttl.`,
    setting: why?.setting,
    ttl: cached && formatDuration(cached.rule.ttl),
    serviceKey: cached?.key.serviceKey,
    messageKey: cached?.key.messageKey,
    keyedBy:
      cached && KEY_KINDS[cached.keyKind] + (fellBack ? ", as the expression selects nothing that it can trust" : ""),
    variant: cached?.key.variant,
    soapVersion: plan.version,
    action: unquote(action ?? ""),
    variesBy: variesBy.length > 0 ? variesBy : undefined,
    perCall: perCall.length > 0 ? perCall : undefined,
    credentials: settings?.credentials,
    reads: settings?.reads.length ? settings.reads.map(describeUse) : undefined,
    writes: plan.writes ? plan.rule?.settings.writes.map(describeUse) : undefined,
    predicates: query && (query.clauses.length > 0 ? query.clauses.map(describeClause) : ["none"]),
    fields: query?.fields,
    notDerived: cached?.underived,
  };
}

function describeUse(given: DataName): string {
  return typeof given === "string" ? given : `${given.name} (row ${given.row})`;
}

/** What gateways have learnt from the provider, if the database is there to ask. */
async function learntRules(config: Config): Promise<LearntRules | undefined> {
  const url = config.database ?? runningUrl(config.dataDir);
  if (!url) return undefined;
  const sql = createPool(url, "explain", { connect_timeout: 2 });
  const rules = new LearntRules(new RuleTable(sql), createLog("silent"));
  await rules.sync(0);
  await sql.end({ timeout: 0 });
  return rules;
}
