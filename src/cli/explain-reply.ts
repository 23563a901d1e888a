import type { Plan } from "../calls/planning/plan.js";
import { planCall } from "../calls/planning/planner.js";
import { headersFor } from "../calls/planning/repeat.js";
import { explainReason } from "../calls/reasons.js";
import { repeatsIn } from "../calls/replies/advice.js";
import { echoesOf } from "../calls/replies/echoes.js";
import { type Call, shareable } from "../calls/replies/gate.js";
import { judge } from "../calls/replies/judge.js";
import { classify } from "../calls/replies/meaning.js";
import { type ReadReply, readReply } from "../calls/replies/reading.js";
import { volatileIn } from "../calls/replies/version.js";
import type { CallRequest } from "../calls/request.js";
import { readUserFile } from "../config/load.js";
import { formatDuration, integer } from "../config/values.js";
import { headerValue } from "../formats/http/headers.js";
import { faultOf } from "../formats/soap/fault.js";
import { pathTo } from "../formats/xml/leaves.js";
import { XPathError } from "../formats/xml/xpath.js";
import { type Facts, parseFlag, withHeaderLines } from "./common.js";

export interface ReplyOptions {
  status?: string;
  replyHeader?: string[];
}

const CONSEQUENCES = {
  result: "the answer that was asked for",
  refusal: "the caller gets it; no stale copy stands in",
  failure: "a stale copy stands in",
  throttled: "a stale copy stands in",
};

/** What the gateway would make of a saved reply to this request. It goes the way that a live one does. */
export async function explainReply(
  file: string,
  plan: Plan,
  request: CallRequest,
  options: ReplyOptions,
): Promise<Facts> {
  const read = await readFile(file, plan, options);
  const now = Date.now();
  const { key } = plan.cached ?? {};
  const lease = key && plan.service.config.subscribe ? { ...key, expires: Number.POSITIVE_INFINITY } : undefined;
  const live = await judge(read, { plan, request, lease, sentAt: now, now });

  const reason = live.kind === "storable" ? undefined : live.result.reason;
  const why = reason && explainReason(reason);
  const end =
    live.kind === "storable"
      ? Math.min(now + live.ttl, live.freshUntil ?? Infinity, live.notAfter ?? Infinity)
      : undefined;
  return {
    status: String(read.original.status),
    ...(await contentFacts(read, { plan: await planCall(plan.service, request), request })),
    stored: live.kind === "storable",
    reason,
    why: why?.meaning,
    setting: why?.setting,
    lifetime: end === undefined ? undefined : formatDuration(Math.round((end - now) / 1000) * 1000),
    expiresAt: end !== undefined && Number.isFinite(end) ? new Date(end).toISOString() : undefined,
  };
}

/** With no status given, a fault has the 500 that SOAP gives it. */
async function readFile(file: string, plan: Plan, options: ReplyOptions): Promise<ReadReply> {
  const body = readUserFile(file, "reply file");
  const usual = ["Content-Type", headerValue(headersFor(body), "content-type") as string];
  const headers = withHeaderLines(usual, options.replyHeader, "--reply-header");
  // At 500 a reply is parsed whether or not its call is cacheable.
  const read = await readReply({ status: 500, headers, body }, plan);
  const isFault = !!read.message && !!faultOf(read.message);
  const status = parseFlag("--status", integer(200, 599), options.status) ?? (isFault ? 500 : 200);
  return { ...read, original: { ...read.original, status }, reply: { ...read.reply, status } };
}

async function contentFacts(read: ReadReply, call: Call): Promise<Facts> {
  const { message } = read;
  const { plan, request } = call;
  try {
    const { meaning, when } = classify(read, plan.rule);
    const facts = { meaning, decidedBy: when ?? "the defaults", consequence: CONSEQUENCES[meaning] };
    if (!message || !plan.rule) return facts;
    const echoes = await echoesOf(message, plan, request.body);
    const shared = await shareable(read, meaning, call);
    const nameOf = (id: string): string => id.replace(/^Envelope\/|#1$/g, "");
    const mended = echoes.found.map(({ of, start, end }) => {
      const line = message.text.slice(0, start).split("\n").length;
      return `${of ? nameOf(of) : "wsa:RelatesTo"} ("${message.text.slice(start, end)}" on line ${line})`;
    });
    return {
      ...facts,
      mended,
      secret: "secret" in shared ? shared.secret : undefined,
      volatile: volatileIn(message, plan.rule).map((node) => nameOf(pathTo(node))),
      warnings: repeatsIn(message, echoes, plan).map(({ field, warning }) => `${field}: ${warning}`),
    };
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    return { warnings: [`an expression fails on this reply: ${error.message}`] };
  }
}
