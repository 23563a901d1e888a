import { randomUUID } from "node:crypto";
import { type Repeating, repeat } from "../../base/timing.js";
import { renderEnvelope } from "../../formats/soap/fault.js";
import { CONTENT_TYPE } from "../../formats/soap/names.js";

const NAMESPACE = "http://example.com/tracking/";
const STATUSES = ["in transit", "at the depot", "out for delivery", "delivered"];
const PARCELS = 40;
const DESTINATIONS = 40;

export function sampleCall(operation: string, content: string): { action: string; body: string } {
  const body = renderEnvelope("1.1", `<${operation} xmlns="${NAMESPACE}">${content}</${operation}>`);
  return { action: `"${NAMESPACE}${operation}"`, body: body.replace(/^<\?.*?\?>/, "") };
}

export function post(
  gatewayUrl: string,
  { action, body }: ReturnType<typeof sampleCall>,
  more = {},
  service = "tracking",
): Promise<Response> {
  const headers = { "Content-Type": CONTENT_TYPE["1.1"], SOAPAction: action, ...more };
  return fetch(`${gatewayUrl}/${service}`, { method: "POST", headers, body });
}

export function rateCall(): ReturnType<typeof sampleCall> {
  const destination = Math.floor(DESTINATIONS * Math.random() ** 2);
  return sampleCall(
    "GetRate",
    `<TransactionId>${randomUUID()}</TransactionId><Destination>${destination}</Destination>`,
  );
}

/** One call as a shop might make it: mostly reads of a few popular parcels, some with a login, and some changes. */
export async function callAtRandom(gatewayUrl: string): Promise<void> {
  const parcel = `<TrackingNumber>${7000 + Math.floor(PARCELS * Math.random() ** 2)}</TrackingNumber>`;
  const status = `<Status>${STATUSES[Math.floor(Math.random() * STATUSES.length)]}</Status>`;
  const draw = Math.random();
  const call = draw < 0.05 ? sampleCall("SetStatus", parcel + status) : sampleCall("GetTrackingInfo", parcel);
  await (await post(gatewayUrl, call, draw > 0.97 ? { Cookie: "user=demo" } : {})).text();
}

/** A few calls a second, so that the dashboard has something to show. */
export function keepCalling(gatewayUrl: string): Repeating {
  return repeat(
    () => 250,
    () => callAtRandom(gatewayUrl).catch(() => undefined),
  );
}
