import { setTimeout as delay, setImmediate as nextTurn } from "node:timers/promises";
import type { Clock } from "../../base/clock.js";
import { describeError } from "../../base/errors.js";
import { type Log, Outage } from "../../base/log.js";
import { type Repeating, repeat, within } from "../../base/timing.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { ObservationTable } from "../../storage/database/observations.js";
import type { Plan } from "../planning/plan.js";
import type { Exchange } from "../replies/judge.js";
import type { CallRequest } from "../request.js";
import type { Service } from "../service.js";
import type { Forwarded } from "./describe.js";
import { QuestionCounts } from "./sampler.js";
import { observingKey, Watched } from "./watched.js";

export interface ObserverDeps {
  table: ObservationTable;
  clock: Clock;
  log: Log;
}

export interface ObserverStatus {
  observed: number;
  /** They came faster than they could be read, or the database did not take them. */
  dropped: number;
}

/** The calls that wait to be read, and the observations that wait for the database. */
const [MOST_WAITING_BYTES, MOST_UNSAVED_BYTES] = [16 * 2 ** 20, 4 * 2 ** 20];
/** What a waiting call holds beside its two bodies: headers, its plan, and the rest of a socket's buffer. */
const CALL_BYTES = 4096;
const MOST_OPERATIONS = 200;
/** A caller who calls again at once is by then waiting for the provider. */
const REST_MS = 3;
const SLICE_MS = 2;
const SAVE_MS = 250;
const STOP_LIMIT_MS = 3000;

/** Learns from the calls that have no ttl, after their callers have been answered. */
export class Observer {
  readonly status: ObserverStatus = { observed: 0, dropped: 0 };
  private readonly operations = new Map<string, Map<string, Watched>>();
  private readonly keys = new WeakMap<Service, string>();
  private readonly touched = new Set<Watched>();
  private readonly outage: Outage;
  private counts: QuestionCounts | undefined;
  private waiting: Forwarded[] = [];
  private waitingBytes = 0;
  private unsavedBytes = 0;
  private reading: Promise<void> | undefined;
  private saving: Repeating | undefined;
  private hasStopped = false;
  private saved = Promise.resolve();

  constructor(private readonly deps: ObserverDeps) {
    this.outage = new Outage(deps.log, "saving observations");
  }

  /** For each call that was forwarded. It costs the caller next to nothing. */
  note(plan: Plan, { path, headers, body, pinned }: CallRequest, live: Live<Exchange>): void {
    const { service, operation, rule, bypass } = plan;
    const isWanted = service.config.observe && bypass === "no-ttl" && rule?.settings.ttl === undefined;
    if (!isWanted || this.hasStopped || !operation?.name || operation.name.length > 200 || live.tookMs === undefined)
      return;
    const given = live.result.reply instanceof Error ? undefined : live.result.reply;
    const call: Forwarded = {
      plan: plan as Forwarded["plan"],
      request: { path, headers, body, pinned },
      reply: given && { status: given.status, headers: given.headers, body: given.body },
      isStreamed: !!given?.rest,
      at: this.deps.clock.now() - live.tookMs,
      ms: live.tookMs,
    };
    if (this.waitingBytes > MOST_WAITING_BYTES || this.unsavedBytes > MOST_UNSAVED_BYTES) {
      this.status.dropped++;
      return;
    }
    this.waiting.push(call);
    this.waitingBytes += sizeOf(call);
    this.reading ??= this.readAll();
    this.saving ??= repeat(
      () => SAVE_MS,
      () => this.save(),
    );
  }

  /** Resolves once all that was noted has been offered to the database. */
  async flush(): Promise<void> {
    await this.reading;
    await this.save();
  }

  async stop(): Promise<void> {
    this.hasStopped = true;
    await within(STOP_LIMIT_MS, Promise.all([this.saving?.stop(), this.flush()]));
  }

  private async readAll(): Promise<void> {
    await delay(REST_MS);
    let until = performance.now() + SLICE_MS;
    while (this.waiting.length > 0) {
      for (const call of this.waiting.splice(0)) {
        await this.read(call);
        this.waitingBytes -= sizeOf(call);
        if (performance.now() < until) continue;
        await nextTurn();
        until = performance.now() + SLICE_MS;
      }
    }
    this.reading = undefined;
  }

  private async read(call: Forwarded): Promise<void> {
    const { service, operation } = call.plan;
    const name = operation?.name as string;
    const known = this.operations.get(service.name) ?? new Map<string, Watched>();
    this.operations.set(service.name, known);
    if (!known.has(name) && known.size >= MOST_OPERATIONS) {
      return service.warnOnce(`only ${MOST_OPERATIONS} of a service's operations are observed`);
    }
    try {
      this.counts ??= new QuestionCounts();
      const watched =
        known.get(name) ?? new Watched({ service: service.name, operation: name }, this.keyOf(service), this.counts);
      await watched.observe(call);
      if (!watched.hasAnswered) return;
      known.set(name, watched);
      this.touched.add(watched);
      this.unsavedBytes = [...this.touched].reduce((sum, { bytes }) => sum + bytes, 0);
      this.status.observed++;
    } catch (error) {
      this.status.dropped++;
      service.warnOnce("a call could not be observed", { operation: name, cause: describeError(error).slice(0, 200) });
    }
  }

  private keyOf(service: Service): string {
    const key = this.keys.get(service) ?? observingKey(service.rules.scope.config, service.name);
    this.keys.set(service, key);
    return key;
  }

  /** One round at a time. */
  private save(): Promise<void> {
    this.saved = this.saved.then(async () => {
      const batches = [...this.touched].map((watched) => ({ watched, batch: watched.take() }));
      this.touched.clear();
      this.unsavedBytes = 0;
      for (const { watched, batch } of batches) {
        try {
          watched.share = await this.deps.table.add(batch);
          this.outage.recovered();
        } catch (error) {
          this.status.dropped += batch.calls.length;
          this.outage.failed(describeError(error));
        }
      }
    });
    return this.saved;
  }
}

function sizeOf({ request, reply }: Forwarded): number {
  return request.body.length + (reply?.body.length ?? 0) + CALL_BYTES;
}
