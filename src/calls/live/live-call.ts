import type { Readable } from "node:stream";
import type { Clock } from "../../base/clock.js";
import type { InFlight } from "../../base/in-flight.js";
import type { Live } from "../../cache/lookup/flights.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import type { Reply } from "../../upstream/connections.js";
import { ProviderFailure } from "../../upstream/failure.js";
import { NotSent } from "../../upstream/guard/not-sent.js";
import type { Permit } from "../../upstream/guard/own-calls.js";
import type { Reason } from "../reasons.js";
import { mayNameProvider, pointedHeaders } from "../replies/addresses.js";
import { type Exchange, judge, judgeStreamed, judgeUnread } from "../replies/judge.js";
import { piggybacked } from "../replies/provider-control.js";
import { type CacheBlocks, readReply, watchStream } from "../replies/reading.js";
import { notSentRefusal, Refusal } from "../request.js";
import { admit, holdOff, type LiveCall } from "./admission.js";
import type { DesertedCalls } from "./deserted.js";
import { outgoingFor, type Prepared } from "./outgoing.js";
import { asWrite } from "./writes.js";

export interface LiveDeps {
  invalidations: Invalidations;
  inFlight: InFlight;
  deserted: DesertedCalls;
  clock: Clock;
  /** Told of every call that went out, also those that no caller waits for. */
  onProviderCall(ms: number, failure: Reason | undefined): void;
}

/** What a call's sockets, timers and plan take, roughly. */
const CALL_BYTES = 32 * 1024;

/** One call to the provider, if it is let out, and the verdict on its reply. */
export async function callLive(call: LiveCall, deps: LiveDeps): Promise<Live<Exchange>> {
  const { plan, request } = call;
  const { inFlight, invalidations } = deps;
  // The call may outlast its caller.
  const letGo = inFlight.hold(request.body);
  inFlight.count(CALL_BYTES);
  try {
    const admitted = admit(call, inFlight);
    const permit = admitted instanceof Promise ? await admitted : admitted;
    const send = (): Promise<Live<Exchange>> => callOnce(call, permit, deps);
    const live = await (plan.writes ? asWrite(plan, invalidations, send) : send());

    const { reply } = live.result;
    const mayRepeat = plan.cached && reply instanceof ProviderFailure && reply.onReusedConnection;
    return mayRepeat ? await callOnce(call, await admit(call, inFlight), deps, true) : live;
  } catch (error) {
    if (!(error instanceof NotSent)) throw error;
    const { reason, forCallerAlone } = error;
    const result = { reply: notSentRefusal(error), reason };
    return { kind: "provider-failed", result, cause: reason, byGateway: true, forCallerAlone };
  } finally {
    inFlight.count(-CALL_BYTES);
    letGo();
  }
}

async function callOnce(
  call: LiveCall,
  permit: Permit,
  deps: LiveDeps,
  onNewConnection = false,
): Promise<Live<Exchange>> {
  const { plan, request, audience } = call;
  const { clock, inFlight, deserted } = deps;
  const [started, sentAt] = [performance.now(), clock.now()];
  let [wasBrokenOff, isOver] = [false, false];
  let cancel: () => void;
  const watch = (): void =>
    deserted.watch(audience, () => {
      wasBrokenOff = true;
      plan.service.warnOnce("calls whose callers have left are too many, so some are broken off before their reply");
      cancel();
    });
  // An uncached call may be a payment, so the provider gets all of it first, as from a caller who left by itself.
  const onOpen = (given: () => void): void => {
    cancel = given;
    if (plan.cached) watch();
  };
  const onSent = (): void => {
    permit.sent();
    if (!plan.cached && !isOver) watch();
  };

  let outgoing: Prepared | undefined;
  let reply: Reply;
  try {
    const prepared = outgoingFor(plan, request, sentAt);
    outgoing = prepared instanceof Promise ? await prepared : prepared;
    reply = await plan.service.connections.send(outgoing, { onOpen, onSent, onNewConnection, inFlight });
  } catch (error) {
    const neverArrived = !outgoing || (error instanceof ProviderFailure && error.neverConnected);
    if (neverArrived) permit.giveBack();
    else permit.release();
    const live = failed(error);
    if (live.kind !== "provider-failed") return live;
    const tookMs = performance.now() - started;
    deps.onProviderCall(tookMs, live.result.reason);
    return { ...live, tookMs, byGateway: wasBrokenOff };
  } finally {
    isOver = true;
    deserted.forget(audience);
  }

  const ms = performance.now() - started;
  try {
    const live = judgeUnread(reply, plan) ?? (await verdictOn(reply, call, { outgoing, sentAt }, deps));
    pointAtGateway(live.result, call, outgoing);
    deps.onProviderCall(ms, live.kind === "provider-failed" ? live.result.reason : undefined);
    live.tookMs = ms;
    return live;
  } finally {
    // After the hold-off that the reply may begin, so that no waiting call slips out before it.
    if (reply.rest && !reply.rest.closed) reply.rest.once("close", permit.release);
    else permit.release();
  }
}

async function verdictOn(
  reply: Reply,
  call: LiveCall,
  { outgoing, sentAt }: { outgoing: Prepared; sentAt: number },
  { clock, invalidations, inFlight }: LiveDeps,
): Promise<Live<Exchange>> {
  const { plan, request } = call;
  const invalidate = async (blocks: CacheBlocks): Promise<void> => {
    const found = blocks.length > 0 ? await piggybacked(plan, blocks) : [];
    if (found.length > 0) await invalidations.invalidateSoon(found);
  };
  const letGo = inFlight.hold(reply.body);
  let live: Live<Exchange>;
  try {
    if (reply.rest) live = judgeStreamed(watchStream(reply as Reply & { rest: Readable }, plan.service, invalidate));
    else {
      const read = await readReply(reply, plan);
      if (read.blocks.length > 0) await invalidate(read.blocks);
      live = await judge(read, { plan, request, lease: outgoing.lease, sentAt, now: clock.now() });
    }
  } finally {
    letGo();
  }

  if (live.result.reason === "provider-throttled") await holdOff(call, reply.headers, clock.now());
  return live;
}

function pointAtGateway(exchange: Exchange, { plan, request }: LiveCall, outgoing: Prepared): void {
  const reply = exchange.reply as Reply;
  if (!request.callerUrl || !mayNameProvider(reply.headers)) return;
  const gateway = { url: request.callerUrl, base: request.base };
  exchange.reply = { ...reply, headers: pointedHeaders(reply.headers, outgoing, plan.service.addresses, gateway) };
}

function failed(error: unknown): Live<Exchange> {
  if (error instanceof Refusal && error.fault.side === "client")
    return { kind: "unstorable", result: { reply: error } };
  if (!(error instanceof ProviderFailure || error instanceof Refusal)) throw error;
  const reason: Reason = `provider-${error instanceof Refusal ? "unreachable" : error.kind}`;
  const ofKeyAlone = reason === "provider-malformed";
  return { kind: "provider-failed", result: { reply: error, reason }, cause: reason, ofKeyAlone };
}
