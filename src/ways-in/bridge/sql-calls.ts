import { LRUCache } from "lru-cache";
import { sha256 } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import type { Calls } from "../../calls/calls.js";
import { actionInWsdl, headersFor } from "../../calls/planning/repeat.js";
import type { Answer } from "../../calls/replies/answer.js";
import { HEADER_NODES, readRequest } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { formatSize, nearest } from "../../config/values.js";
import { decompress } from "../../formats/http/compression.js";
import { charsetOf } from "../../formats/http/headers.js";
import { addBlock } from "../../formats/soap/cache-blocks.js";
import { type Envelope, readEnvelope, Unreadable } from "../../formats/soap/envelope.js";
import { faultOf } from "../../formats/soap/fault.js";
import { usernameTokenFor } from "../../formats/soap/security.js";
import { decode } from "../../formats/xml/decode.js";
import { applyEdits } from "../../formats/xml/edit.js";
import { XmlLimitExceeded } from "../../formats/xml/scan.js";
import { TypedService } from "./typed-service.js";

/** With `operation`, the input is JSON arguments. Without, it is an envelope. */
export interface SqlCall {
  service: string;
  operation?: string | null | undefined;
  action?: string | null | undefined;
  input: string;
}

export interface SqlResult {
  /** "fault" is the provider's. "error" is anything else that gave no result. */
  outcome: "fresh" | "stale" | "live" | "bypass" | "fault" | "error";
  /** XML or JSON. */
  payload?: string | undefined;
  faultCode?: string;
  fault?: string;
}

export interface SqlCallDeps {
  services: Services;
  calls: Calls;
  gatewayUrl(): string;
  log: Log;
}

const MOST_RESULT_NODES = 2_000_000;

/** Turns a call from SQL into the same request that an HTTP client would send, and its answer into a row. */
export class SqlCalls {
  private readonly actions = new LRUCache<string, { service: Service; action: string }>({ max: 10_000, ttl: 60_000 });

  constructor(private readonly deps: SqlCallDeps) {}

  /** Never rejects. */
  async call(call: SqlCall): Promise<SqlResult> {
    try {
      return await this.attempt(call);
    } catch (error) {
      const expected = error instanceof UserError || error instanceof Unreadable || error instanceof XmlLimitExceeded;
      if (!expected) this.deps.log.error({ err: error }, "a call from SQL failed inside the gateway");
      return { outcome: "error", fault: describeError(error) };
    }
  }

  private async attempt({ service: name, operation, action, input }: SqlCall): Promise<SqlResult> {
    const { services, calls, gatewayUrl } = this.deps;
    const service = services.get(name);
    if (!service) {
      throw new UserError(
        `unknown service "${name}"; did you mean "${nearest(name, Object.keys(services.config.services))}"?`,
      );
    }
    const built =
      typeof operation === "string" ? await (await TypedService.of(service)).build(operation, input) : undefined;
    const body = await withCredentials(Buffer.from(built?.xml ?? withoutDeclaration(input)), service);
    if (body.length > service.limits.request) {
      throw new UserError(`the request is larger than limits.request (${formatSize(service.limits.request)})`);
    }
    const chosen = built?.action ?? action ?? (await this.actionFor(service, body));
    if (chosen && /[^\x20-\x7e]|.".+/.test(chosen)) throw new UserError("the action must be a URI");
    const headers = [...headersFor(body, chosen, "utf-8"), ...credentialHeaders(service)];
    const answer = await calls.call(service, { path: built?.path ?? "", headers, body, gatewayUrl });
    return await resultOf(answer, service, built?.read);
  }

  /** Remembered, so that a repeated call needs no XML parsing. */
  private async actionFor(service: Service, body: Buffer): Promise<string | undefined> {
    const name = `${service.name} ${sha256(body)}`;
    const known = this.actions.get(name);
    if (known?.service === service) return known.action;
    const action = await actionInWsdl(service, body);
    if (action !== undefined) this.actions.set(name, { service, action });
    return action;
  }
}

async function resultOf(
  answer: Answer,
  { limits }: Service,
  read: ((reply: Envelope) => string) | undefined,
): Promise<SqlResult> {
  const { status, headers, verdict } = answer;
  answer.rest?.destroy();
  const bytes = answer.rest ? undefined : await decompress(answer.body, headers, limits.reply).catch(() => undefined);
  if (!bytes)
    throw new UserError(`the reply has attachments or is larger than limits.reply (${formatSize(limits.reply)})`);
  const outcome = verdict.outcome === "merged" ? "live" : verdict.outcome === "refused" ? "error" : verdict.outcome;
  if (bytes.length === 0 && status < 300) return { outcome };
  // What the cache holds is known to be an envelope with no fault.
  if (!read && (outcome === "fresh" || outcome === "stale" || verdict.parameters.endsWith("stored"))) {
    return { outcome, payload: withoutDeclaration(decode(bytes, charsetOf(headers)).text) };
  }

  const options = {
    maxDepth: limits.depth,
    bodyNodes: read ? MOST_RESULT_NODES : 200,
    faultOnly: !read,
    headerNodes: HEADER_NODES,
  };
  const reply = await readEnvelope(bytes, charsetOf(headers), options).catch((error: Error) => {
    throw new UserError(`the provider answered HTTP ${status}, and the reply cannot be read: ${error.message}`);
  });
  const fault = faultOf(reply);
  if (fault && answer.own) throw new UserError(fault.text.replace(/^soapcache: /, ""));
  if (fault) return { outcome: "fault", faultCode: fault.code, fault: fault.text };
  if (status >= 300) throw new UserError(`the provider answered HTTP ${status}`);
  if (read && !reply.wholeBody) throw new UserError("the reply is too large for JSON; use soapcache.call");
  return { outcome, payload: read ? read(reply) : withoutDeclaration(reply.text) };
}

/** Between SQL and the gateway XML is text, so a declared encoding no longer holds. */
function withoutDeclaration(xml: string): string {
  return xml.replace(/^\s*(<\?xml\s[^>]*>)?/, "");
}

function credentialHeaders({ config: { sql } }: Service): string[] {
  const headers = Object.entries(sql.headers).flat();
  if (sql.username === undefined || sql.scheme !== "basic") return headers;
  return [
    ...headers,
    "Authorization",
    `Basic ${Buffer.from(`${sql.username}:${sql.password ?? ""}`).toString("base64")}`,
  ];
}

async function withCredentials(body: Buffer, { config: { sql }, limits }: Service): Promise<Buffer> {
  if (sql.username === undefined || sql.scheme !== "wsse") return body;
  const envelope = await readRequest({ headers: [], body }, limits, 1);
  const token = usernameTokenFor(envelope, sql.username, sql.password ?? "");
  return token ? Buffer.from(applyEdits(envelope.text, [addBlock(envelope, token)])) : body;
}
