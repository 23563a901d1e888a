import { remembered } from "../../base/remembered.js";
import { DESCRIBING_BYTES, withoutHeaders } from "../../formats/http/headers.js";
import { addressingBlocks } from "../../formats/soap/addressing.js";
import { addBlock, INVALIDATE_ACTION, writeSubscription } from "../../formats/soap/cache-blocks.js";
import { editMessage } from "../../formats/soap/message.js";
import { type Edit, escapeXml, replaceContent } from "../../formats/xml/edit.js";
import { GIVEN_PREFIX, type Target, targetBelow } from "../../upstream/addresses.js";
import type { Outgoing } from "../../upstream/connections.js";
import { PORT_PREFIX } from "../../upstream/wsdl/snapshot.js";
import type { Plan } from "../planning/plan.js";
import { LEASE_MARGIN_MS, type Lease } from "../replies/judge.js";
import { type CallRequest, Refusal, readRequest } from "../request.js";
import type { Service } from "../service.js";

export type Prepared = Outgoing & Target & { lease?: Lease | undefined };

const LONGEST_LEASE_MS = 366 * 86_400_000;
/** How long a reply with attachments is held, in case it may be cached, for a call that is not known to be cacheable. */
const BRIEF_HOLD_MS = 1000;

export function invalidationPath(service: string): string {
  return `/_soapcache/invalidate/${encodeURIComponent(service)}`;
}

/**
 * The request for the provider: the caller's own bytes, but for the edits that the config asks for. Not a promise if
 * there is nothing to look up or to edit. Throws Refusal.
 */
export function outgoingFor(plan: Plan, request: CallRequest, now: number): Prepared | Promise<Prepared> {
  const { service } = plan;
  const { path } = request;
  const prepare = (target: Target): Prepared | Promise<Prepared> => {
    const plain = plainRequest(plan, request, target);
    const mustEdit = plan.operation && (service.config.rewriteTo || (service.config.subscribe && plan.cached));
    return mustEdit ? edited(plain, plan, request, now) : plain;
  };
  const isNamed = path.startsWith(PORT_PREFIX) || path.startsWith(GIVEN_PREFIX);
  return isNamed ? namedTarget(service, path).then(prepare) : prepare(usualTarget(service, path));
}

function plainRequest({ service, cached }: Plan, request: CallRequest, { url, path }: Target): Prepared {
  return {
    url,
    path,
    method: "POST",
    headers: request.headers,
    body: request.stream ?? request.body,
    pinned: request.pinned,
    holdMs: cached ? service.config.timeout / 2 : Math.min(BRIEF_HOLD_MS, service.config.timeout / 2),
  };
}

async function edited(
  plain: Prepared,
  { service, cached }: Plan,
  request: CallRequest,
  now: number,
): Promise<Prepared> {
  const envelope = await readRequest(request, service.limits, 1);
  if (!envelope.editable) return plain;
  const address = escapeXml(plain.url.origin + plain.path);
  const edits: Edit[] = service.config.rewriteTo
    ? addressingBlocks(envelope, "To").map((to) => replaceContent(to, address))
    : [];

  let lease: Lease | undefined;
  if (service.config.subscribe && cached) {
    const key = { serviceKey: cached.key.serviceKey, messageKey: cached.key.messageKey };
    const expires = now + service.config.timeout + Math.min(cached.rule.ttl, LONGEST_LEASE_MS) + LEASE_MARGIN_MS;
    const serviceUri = `${request.gatewayUrl()}${invalidationPath(service.name)}?token=${encodeURIComponent(service.invalidationToken)}`;
    // A broad entry answers for other keys too, so a change to any of them concerns it.
    const watched = cached.key.reach === "broad" ? { serviceKey: key.serviceKey } : key;
    edits.push(addBlock(envelope, writeSubscription({ expires, serviceUri, action: INVALIDATE_ACTION, key: watched })));
    lease = { ...key, expires };
  }
  if (edits.length === 0) return plain;
  const body = editMessage(envelope, edits);
  return { ...plain, body, headers: withoutHeaders(request.headers, ...DESCRIBING_BYTES), lease };
}

const targets = new WeakMap<Service, (path: string) => Target>();

/** The provider's URL for a path suffix and query. Throws Refusal. */
function usualTarget(service: Service, path: string): Target {
  let targetOf = targets.get(service);
  if (!targetOf) {
    targetOf = remembered((given) => targetBelow(service.upstream, ...partsOf(given)));
    targets.set(service, targetOf);
  }
  return targetOf(path);
}

/** `/_port/<name>` stands for that WSDL port's own address, and `/_at/<token>` for one that the provider gave. */
async function namedTarget(service: Service, path: string): Promise<Target> {
  const isPort = path.startsWith(PORT_PREFIX);
  const [name = "", rest = ""] = path.slice((isPort ? PORT_PREFIX : GIVEN_PREFIX).length).split(/([/?].*)/s);
  const parts = partsOf(rest);
  const url = isPort ? await portUrl(service, name) : service.addresses.given(name);
  if (!url) throw badPath("the address in the path is not one that this gateway gave; log in again");
  return targetBelow(url, ...parts);
}

/** Throws Refusal. */
function partsOf(path: string): [suffix: string, query: string | undefined] {
  const [suffix = "", query] = path.split(/\?(.*)/s);
  // Servers differ in what they take for "..", so any form of it is refused.
  if (/(^|[/\\]|%2f|%5c)(\.|%2e|%252e){2}([/\\;#]|%2f|%5c|%3b|$)/i.test(suffix))
    throw badPath('the path may not hold ".."');
  return [suffix, query];
}

function badPath(text: string): Refusal {
  return new Refusal("bad-path", { side: "client", status: 400, text });
}

async function portUrl(service: Service, name: string): Promise<URL> {
  const url = await service.wsdl.endpoint(name).catch((error: Error) => {
    throw new Refusal("no-wsdl", { side: "server", text: `the port's address is in the WSDL: ${error.message}` });
  });
  if (url) return url;
  throw new Refusal("unknown-port", {
    side: "client",
    status: 404,
    text: `the WSDL of "${service.name}" has no port "${name}"`,
  });
}
