import type { ServerResponse } from "node:http";
import { ProtocolError, type Subscription } from "../../formats/soap/cache-blocks.js";
import { parseDateTime } from "../../formats/soap/security.js";

// What touches the `soap` package. Its own addSoapHeader cannot wait for a store, and leaves faults without headers.

/** The part of a `soap` server that is used. */
export interface SoapServer {
  services: unknown;
}

export interface IncomingCall {
  operation: string;
  /** The header blocks, as `soap` parses them. */
  headers: unknown;
}

export interface Decoration {
  headerXml: string;
  /** The reply has gone out with the header. */
  onSent(): void;
}

type Method = (
  args: unknown,
  callback: unknown,
  headers: unknown,
  request: unknown,
  response: ServerResponse,
) => unknown;
type Services = Record<string, Record<string, Record<string, Method>>>;

/** Runs `before` ahead of every operation, and puts the header blocks that it gives into the reply. */
export function intercept(server: SoapServer, before: (call: IncomingCall) => Promise<Decoration>): void {
  const wrap = (operation: string, method: Method): Method =>
    async function (this: unknown, ...given: Parameters<Method>): Promise<unknown> {
      const [, , headers, , response] = given;
      decorate(response, await before({ operation, headers }));
      const result = method.apply(this, given);
      // A method that returns nothing answers through its callback, so this promise must not answer for it.
      return result === undefined ? new Promise(() => undefined) : result;
    };
  server.services = mapValues(server.services as Services, (ports) =>
    mapValues(
      ports,
      (port) =>
        // A proxy, because a port may be an instance of a class.
        new Proxy(port, {
          get: (target, name: string) => (typeof target[name] === "function" ? wrap(name, target[name]) : target[name]),
        }),
    ),
  );
}

function mapValues<T>(record: Record<string, T>, change: (value: T) => T): Record<string, T> {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value)]));
}

/** `soap` hands over the whole envelope as one string, to write() or to end(). */
function decorate(response: ServerResponse, { headerXml, onSent }: Decoration): void {
  if (headerXml === "") return;
  for (const name of ["write", "end"] as const) {
    const original = response[name].bind(response) as (...args: unknown[]) => never;
    response[name] = (chunk: unknown, ...rest: unknown[]): never => {
      const decorated = typeof chunk === "string" ? withHeader(chunk, headerXml) : chunk;
      if (decorated !== chunk && !response.destroyed) response.once?.("finish", onSent);
      return original(decorated, ...rest);
    };
  }
}

function withHeader(envelope: string, xml: string): string {
  return envelope.replace(
    /(<([\w.-]+):Envelope\b[^>]*>)(<\2:Header>)?/,
    (_all, start: string, prefix: string, header?: string) =>
      header ? `${start}${header}${xml}` : `${start}<${prefix}:Header>${xml}</${prefix}:Header>`,
  );
}

/** Throws ProtocolError if the header is there but lacks a part. */
export function subscriptionIn(headers: unknown): Subscription | undefined {
  const block = child(headers, "InvalidationSubscription");
  if (block === undefined) return undefined;
  const message = child(child(block, "message"), "invalidate");
  const required = (parent: unknown, name: string): string => {
    const value = textIn(parent, name);
    if (!value) throw new ProtocolError(`InvalidationSubscription has no ${name}`);
    return value;
  };
  const expires = parseDateTime(required(block, "expires"));
  if (expires === undefined) throw new ProtocolError("InvalidationSubscription's expires is not a date and time");
  const key = { serviceKey: required(message, "serviceKey"), messageKey: textIn(message, "messageKey") || undefined };
  return { expires, serviceUri: required(block, "serviceURI"), action: required(block, "action"), key };
}

function child(parent: unknown, name: string): unknown {
  return (parent as Record<string, unknown> | null | undefined)?.[name];
}

/** An element with attributes comes as `{ attributes, $value }`, and a typed time as a Date. */
function textIn(parent: unknown, name: string): string | undefined {
  const element = child(parent, name);
  const value = child(element, "$value") ?? element;
  return value instanceof Date ? value.toISOString() : typeof value === "string" ? value.trim() : undefined;
}
