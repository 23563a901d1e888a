import { LRUCache } from "lru-cache";
import { sha256 } from "../../base/digest.js";
import { describeError, UserError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import type { Calls } from "../../calls/calls.js";
import type { Access, AccessLog } from "../../calls/counting/access-log.js";
import { actionInWsdl, headersFor } from "../../calls/planning/repeat.js";
import type { Service } from "../../calls/service.js";
import type { Services } from "../../calls/services.js";
import { sqlHttpHeaders } from "../../config/sql.js";
import { formatSize, nearest } from "../../config/values.js";
import { Unreadable } from "../../formats/soap/envelope.js";
import { XmlLimitExceeded } from "../../formats/xml/scan.js";
import { withCredentials } from "./credentials.js";
import { withoutOwnSecrets } from "./reply/own-secrets.js";
import { type SqlResult, SqlResults, withoutDeclaration } from "./sql-result.js";
import { Turns } from "./turns.js";
import { type BuiltCall, TypedService } from "./typed-service.js";

/** With `operation`, the input is JSON arguments. Without, it is an envelope. */
export interface SqlCall {
  service: string;
  operation?: string | null | undefined;
  action?: string | null | undefined;
  input: string;
  /** The SOAP header blocks, as JSON. */
  headers?: string | null | undefined;
  /** In seconds. */
  maxAge?: number | null | undefined;
  /** Set by functions that expect arguments to be checked against the schema. */
  validate?: boolean | undefined;
}

export interface SqlCallDeps {
  services: Services;
  calls: Calls;
  accessLog?: AccessLog;
  gatewayUrl(): string;
  log: Log;
}

/** Turns a call from SQL into the same request that an HTTP client would send, and its answer into a row. */
export class SqlCalls {
  private readonly actions = new LRUCache<string, { service: Service; action: string }>({ max: 10_000, ttl: 60_000 });
  private readonly results = new SqlResults();
  private readonly turns = new Turns();

  constructor(private readonly deps: SqlCallDeps) {}

  /** Never rejects. `caller` is the calling database's address. */
  async call(call: SqlCall, caller?: string): Promise<SqlResult> {
    const { accessLog, services } = this.deps;
    const service = services.get(call.service)?.name;
    const access = accessLog?.isOn ? accessLog.begin({ via: "sql", caller, service }) : undefined;
    try {
      return await this.turns.run(() => this.attempt(call, access));
    } catch (error) {
      access?.refused();
      const expected = error instanceof UserError || error instanceof Unreadable || error instanceof XmlLimitExceeded;
      if (!expected) this.deps.log.error({ err: error }, "a call from SQL failed inside the gateway");
      return { outcome: "error", fault: describeError(error) };
    }
  }

  private async attempt(call: SqlCall, access: Access | undefined): Promise<SqlResult> {
    const { service: name, action, input, maxAge } = call;
    const { services, calls, gatewayUrl } = this.deps;
    const service = services.get(name);
    if (!service) {
      throw new UserError(
        `unknown service "${name}"; did you mean "${nearest(name, Object.keys(services.config.services))}"?`,
      );
    }
    const built = await build(call, service, this.turns);
    if (built) checkSize(built.xml, service);
    const body = await withCredentials(Buffer.from(built?.xml ?? withoutDeclaration(input)), service, {
      isBuilt: !!built,
    });
    checkSize(body, service);
    const chosen = built?.action ?? action ?? (await this.actionFor(service, body));
    if (chosen && /[^\x20-\x7e]|.".+/.test(chosen)) throw new UserError("the action must be a URI");
    const headers = [...headersFor(body, chosen, "utf-8"), ...sqlHttpHeaders(service.config.sql)];
    if (typeof maxAge === "number") headers.push("Cache-Control", `max-age=${maxAge}`);
    if (access) access.requestBytes = body.length;
    const answer = await calls.call(service, { path: built?.path ?? "", headers, body, gatewayUrl, access });
    access?.answered(answer);
    return await withoutOwnSecrets(await this.results.of(answer, service, built), service);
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

/** Undefined if the input is an envelope already. */
async function build(
  { operation, input, headers, validate }: SqlCall,
  service: Service,
  turns: Turns,
): Promise<BuiltCall | undefined> {
  if (typeof operation !== "string") return undefined;
  const typed = await TypedService.of(service);
  const options = { headers, validate: !!validate && service.config.sql.validate };
  return await turns.run(() => typed.build(operation, input, options));
}

function checkSize({ length }: string | Buffer, { limits: { request } }: Service): void {
  if (length > request) throw new UserError(`the request is larger than limits.request (${formatSize(request)})`);
}
