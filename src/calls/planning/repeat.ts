import { randomUUID } from "node:crypto";
import { readUserFile } from "../../config/load.js";
import { filterHeaders, withoutHeaders } from "../../formats/http/headers.js";
import { guessVersion } from "../../formats/soap/fault.js";
import { editMessage } from "../../formats/soap/message.js";
import { markedEncoding } from "../../formats/xml/decode.js";
import { type Edit, escapeXml } from "../../formats/xml/edit.js";
import { valueSpan } from "../../formats/xml/leaves.js";
import { credentialsOf } from "../keys/credentials.js";
import { MESSAGE_ID, perCallValuesOf } from "../keys/per-call.js";
import { operationOf } from "../keys/request-key.js";
import { UUID } from "../keys/secret-names.js";
import { type CallRequest, readRequest } from "../request.js";
import type { Service } from "../service.js";
import type { Cached } from "./plan.js";

// Requests that no caller sends: the manager's refreshes, and those read from files.

/** It is stored, so fields are only ever added. */
interface StoredRequest {
  path: string;
  headers: string[];
  /** Base64. */
  body: string;
  gatewayUrl: string;
}

const STORED_HEADERS = ["content-type", "content-encoding", "soapaction", "accept", "accept-encoding"];

export function storedRequestOf({ keyedHeaders }: Cached, request: CallRequest): StoredRequest {
  const kept = (name: string): boolean =>
    STORED_HEADERS.includes(name) || (name !== "cookie" && keyedHeaders.includes(name));
  const headers = filterHeaders(request.headers, kept);
  return { path: request.path, headers, body: request.body.toString("base64"), gatewayUrl: request.gatewayUrl() };
}

/** The stored request, asking for a new reply. Providers refuse an id that they have seen, so each UUID is renewed. */
export async function repeatOf(service: Service, stored: unknown): Promise<CallRequest> {
  const { path, headers, body, gatewayUrl } = stored as StoredRequest;
  const request = { path, headers, body: Buffer.from(body, "base64"), gatewayUrl: () => gatewayUrl };
  const message = await readRequest(request, service.limits);
  const rule = service.rules.of(operationOf(message));
  const perCall = perCallValuesOf(message, rule.perCall, credentialsOf(headers, message, rule.credentials));
  const isKeyed = (name: string): boolean =>
    typeof rule.key === "object" && rule.key.expressions.some(({ names }) => names.has(name));
  const uuids = new Map<string, string>();
  const renew = (uuid: string): string => uuids.set(uuid, uuids.get(uuid) ?? randomUUID()).get(uuid) as string;
  const edits = perCall.flatMap(({ field, value, leaf }): Edit[] => {
    const renewed =
      field.id === MESSAGE_ID && !UUID.test(value) ? `urn:uuid:${randomUUID()}` : value.replace(UUID, renew);
    if (renewed === value || field.noise || isKeyed(field.name)) return [];
    return [{ ...valueSpan(message.text, leaf), text: escapeXml(renewed) }];
  });
  if (edits.length === 0 || !message.editable) return request;
  return { ...request, headers: withoutHeaders(headers, "content-encoding"), body: editMessage(message, edits) };
}

/** The headers that a client would send with this envelope. */
export function headersFor(body: Buffer, action = "", charset = markedEncoding(body)?.replace(/[lb]e$/, "")): string[] {
  const quoted = `"${action.replace(/^"|"$/g, "")}"`;
  const parameter = charset ? `; charset=${charset}` : "";
  if (guessVersion(undefined, body) === "1.1") return ["Content-Type", `text/xml${parameter}`, "SOAPAction", quoted];
  return ["Content-Type", `application/soap+xml${parameter}${action && `; action=${quoted}`}`];
}

/** A request from a file. With no action given, the WSDL's for the operation is used, as a client would. */
export async function requestFromFile(
  service: Service,
  file: string,
  given: string | undefined,
  gatewayUrl: string,
): Promise<CallRequest> {
  const body = readUserFile(file, "request file");
  const action = given ?? (await actionInWsdl(service, body));
  return { path: "", headers: headersFor(body, action), body, gatewayUrl: () => gatewayUrl };
}

export async function actionInWsdl(service: Service, body: Buffer): Promise<string | undefined> {
  try {
    const envelope = await readRequest({ headers: headersFor(body), body }, service.limits, 4);
    const { name } = operationOf(envelope);
    const operations = (await service.wsdl.operations()).filter((operation) => operation.element === name);
    return (operations.find((operation) => operation.version === envelope.version) ?? operations[0])?.action;
  } catch {
    // With no WSDL the action stays empty, and planning says what is wrong with an unreadable request.
    return undefined;
  }
}
