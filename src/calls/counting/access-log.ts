import type { Readable } from "node:stream";
import type { Clock } from "../../base/clock.js";
import type { Log } from "../../base/log.js";
import type { LogOutput } from "../../base/log-output.js";

export interface AccessLogDeps {
  isOn(): boolean;
  output: LogOutput;
  clock: Clock;
  log: Log;
}

/** What a way in knows of a call when it arrives. No path, query, key or free header text: they may hold a secret. */
export interface Arrival {
  via: "http" | "sql";
  /** The peer's IP address. */
  caller: string | undefined;
  /** Undefined unless it is a configured one. */
  service: string | undefined;
  traceId?: string | undefined;
}

/** As much of an answer as its line needs. */
interface Sent {
  status: number;
  verdict: { outcome: string; detail: string };
  body: Buffer;
  pieces?: readonly Buffer[];
  rest?: Readable | undefined;
}

/** The part of a line that calls in a row often share. */
interface Kind extends Omit<Arrival, "traceId"> {
  operation: string | undefined;
  outcome: string;
  detail: string;
  status: number | null;
}

/** One write for each line would cost more than all the rest of the log. */
const BATCH_LENGTH = 64 * 1024;
const BATCH_MS = 20;
const REPORT_MS = 1000;
const LONGEST_OPERATION = 200;

/** One call's line. The way in begins it, the call fills it in, and the answer ends it. */
export class Access {
  operation: string | undefined;
  providerMs: number | undefined;
  requestBytes: number | undefined;
  private readonly started = performance.now();
  private hasEnded = false;

  constructor(
    private readonly arrival: Arrival,
    private readonly log: AccessLog,
  ) {}

  handled({ operation }: { operation?: { name: string } }, providerMs?: number): void {
    this.operation = operation?.name;
    this.providerMs = providerMs;
  }

  /** A streamed reply gets its line when the stream ends. Only the first answer counts. */
  answered(answer: Sent): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    const { status, verdict, pieces, rest } = answer;
    // Reading the body of an answer in pieces would join them.
    let bytes = pieces ? pieces.reduce((sum, { length }) => sum + length, 0) : answer.body.length;
    if (!rest || rest.destroyed) return void this.write(verdict, status, bytes);
    rest.on("data", (chunk: Buffer) => {
      bytes += chunk.length;
    });
    rest.once("close", () => this.write(verdict, status, bytes));
  }

  /** For a call from SQL whose input gave no request. */
  refused(): void {
    if (!this.hasEnded) this.write({ outcome: "refused", detail: "" }, null, 0);
    this.hasEnded = true;
  }

  private write({ outcome, detail }: Sent["verdict"], status: number | null, bytes: number): void {
    const { via, caller, service, traceId } = this.arrival;
    const { requestBytes = null, providerMs, operation } = this;
    const kind = this.log.textOf({ via, caller, service, operation, outcome, detail, status });
    // By hand, since JSON.stringify of the whole line would be most of what the log costs a hit.
    this.log.add(
      `{"level":"info","time":"${this.log.time()}",${kind},"requestBytes":${requestBytes},"replyBytes":${bytes}` +
        `,"durationMs":${rounded(performance.now() - this.started)},"providerMs":${providerMs === undefined ? null : rounded(providerMs)}` +
        (traceId ? `,"traceId":${JSON.stringify(traceId)},"msg":"access"}\n` : ',"traceId":null,"msg":"access"}\n'),
    );
  }
}

/** Gathers lines into batches. Those that the output has no room for are dropped, counted and reported. */
export class AccessLog {
  dropped = 0;
  private reported = 0;
  private batch = "";
  private batchTimer: NodeJS.Timeout | undefined;
  private reportTimer: NodeJS.Timeout | undefined;
  private last = { at: 0, text: "" };
  private lastKind: { kind: Kind; text: string } | undefined;

  constructor(private readonly deps: AccessLogDeps) {}

  get isOn(): boolean {
    return this.deps.isOn();
  }

  begin(arrival: Arrival): Access {
    return new Access(arrival, this);
  }

  /** Takes whole lines: this process's own, or a worker's. */
  add(lines: string): void {
    this.batch += lines;
    if (this.batch.length >= BATCH_LENGTH) this.flush();
    else this.batchTimer ??= setTimeout(() => this.flush(), BATCH_MS);
  }

  /** Many hits share a millisecond, and formatting it is slow. */
  time(): string {
    const at = this.deps.clock.now();
    if (at !== this.last.at) this.last = { at, text: new Date(at).toISOString() };
    return this.last.text;
  }

  /** As members of a JSON object. */
  textOf(kind: Kind): string {
    if (this.lastKind && isSameKind(this.lastKind.kind, kind)) return this.lastKind.text;
    const { caller, service = null, operation } = kind;
    const text = JSON.stringify({
      ...kind,
      caller: caller?.replace("::ffff:", "") ?? null,
      service,
      operation: operation?.slice(0, LONGEST_OPERATION) ?? null,
    }).slice(1, -1);
    this.lastKind = { kind, text };
    return text;
  }

  stop(): void {
    this.flush();
    this.reportDrops();
  }

  private flush(): void {
    const { batch } = this;
    clearTimeout(this.batchTimer);
    this.batchTimer = undefined;
    this.batch = "";
    if (batch === "") return;
    if (this.deps.output.hasRoom) return void this.deps.output.write(batch);
    this.dropped += batch.split("\n").length - 1;
    this.reportTimer ??= setTimeout(() => this.reportDrops(), REPORT_MS);
  }

  private reportDrops(): void {
    clearTimeout(this.reportTimer);
    this.reportTimer = undefined;
    const dropped = this.dropped - this.reported;
    this.reported = this.dropped;
    if (dropped > 0) this.deps.log.warn({ dropped }, "the log is read too slowly, so access lines were dropped");
  }
}

function isSameKind(one: Kind, other: Kind): boolean {
  const isSameCall = one.caller === other.caller && one.service === other.service && one.operation === other.operation;
  const isSameAnswer = one.outcome === other.outcome && one.detail === other.detail && one.status === other.status;
  return one.via === other.via && isSameCall && isSameAnswer;
}

function rounded(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}
