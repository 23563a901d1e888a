import { type Repeating, repeat } from "../../base/timing.js";
import { writeInvalidate, writeInvalidationRequest } from "../../formats/soap/cache-blocks.js";
import { renderEnvelope } from "../../formats/soap/fault.js";
import { CONTENT_TYPE } from "../../formats/soap/names.js";
import type { Backoff, Notice, SubscriptionStore } from "./store.js";

export interface CallbackOptions {
  store: SubscriptionStore;
  isAllowed(serviceUri: string): boolean;
  delayMs: number;
  now(): number;
  onError(error: Error): void;
}

const BACKOFF: Backoff = { first: 500, longest: 60_000 };
const TIMEOUT_MS = 10_000;
const PRUNE_MS = 60_000;

/** Calls subscribers back with the invalidations that no reply carried in time, until they answer or the lease ends. */
export class Callbacks {
  private readonly loops: Repeating[];
  private readonly calling = new Map<string, Promise<void>>();

  constructor(private readonly options: CallbackOptions) {
    const { store, delayMs, now, onError } = options;
    this.loops = [
      repeat(
        () => Math.min(Math.max(delayMs / 2, 20), 250),
        () => this.sendDue().catch(onError),
      ),
      repeat(
        () => PRUNE_MS,
        () => store.prune(now()).catch(onError),
      ),
    ];
  }

  /** Makes a last try for what is owed, since a store in memory is about to forget it. */
  async stop(): Promise<void> {
    await Promise.all(this.loops.map((loop) => loop.stop()));
    await Promise.all(this.calling.values());
    await this.sendDue(this.options.delayMs).catch(this.options.onError);
    await Promise.all(this.calling.values());
  }

  /** One subscriber that hangs does not hold up the others. */
  private async sendDue(aheadMs = 0): Promise<void> {
    const bySubscriber = new Map<string, Notice[]>();
    for (const notice of await this.options.store.claimDue(this.options.now() + aheadMs, BACKOFF)) {
      bySubscriber.set(notice.serviceUri, [...(bySubscriber.get(notice.serviceUri) ?? []), notice]);
    }
    for (const [uri, notices] of bySubscriber) {
      if (this.calling.has(uri)) continue;
      const call = this.send(notices as [Notice, ...Notice[]]).catch(this.options.onError);
      this.calling.set(
        uri,
        call.finally(() => this.calling.delete(uri)),
      );
    }
  }

  private async send(notices: [Notice, ...Notice[]]): Promise<void> {
    const [{ serviceUri, action, key }] = notices;
    // A stored subscription may be older than the list of allowed origins.
    if (this.options.isAllowed(serviceUri)) {
      const message =
        notices.length === 1 ? writeInvalidate(key) : writeInvalidationRequest(notices.map((notice) => notice.key));
      const response = await fetch(serviceUri, {
        method: "POST",
        headers: { "Content-Type": CONTENT_TYPE["1.1"], SOAPAction: `"${action.replace(/[^!#-~]/g, "")}"` },
        body: renderEnvelope("1.1", message),
        // A redirect could lead to an origin that is not allowed.
        redirect: "error",
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      await response.body?.cancel();
      if (!response.ok) throw new Error(`the callback to ${new URL(serviceUri).origin} got HTTP ${response.status}`);
    }
    await this.options.store.remove(notices.map(({ id }) => id));
  }
}
