import { escapeXml } from "../xml/edit.js";
import { childElements, childNamed, type Element, textOf } from "../xml/tree.js";
import type { Envelope } from "./envelope.js";
import { codeIn, isServerCode } from "./fault-side.js";
import { CONTENT_TYPE, ENVELOPE_NS, type SoapVersion, versionOfNamespace } from "./names.js";

/** Whose fault: `Server` in SOAP 1.1 and `Receiver` in 1.2 are "server". Every other code is "client". */
export type FaultSide = "client" | "server";

export function faultOf(envelope: Envelope): (Fault & { code: string; element: Element }) | undefined {
  const element = childElements(envelope.body).find(isFault);
  if (!element) return undefined;
  const code = codeIn(element);
  const text = childNamed(element, "faultstring") ?? childNamed(childNamed(element, "Reason"), "Text");
  const side = isServerCode(code) ? "server" : "client";
  return { side, code: textOf(code).trim(), text: textOf(text).trim(), element };
}

/** Some providers leave Fault unqualified. Taking a result for a fault costs a miss; the reverse is a wrong answer. */
function isFault(element: Element): boolean {
  if (element.localName !== "Fault") return false;
  return !element.namespaceURI || !!versionOfNamespace(element.namespaceURI) || !!childNamed(element, "faultcode");
}

export interface Fault {
  side: FaultSide;
  text: string;
  /** The HTTP status, where SOAP's own would hide the cause. */
  status?: number;
  /** When to try again, for a call that was not sent. */
  retryAfterMs?: number;
}

export interface RenderedFault {
  status: number;
  contentType: string;
  body: Buffer;
}

export function renderFault(version: SoapVersion, fault: Fault, headerXml = ""): RenderedFault {
  const text = escapeXml(`soapcache: ${fault.text}`);
  const client = fault.side === "client";
  const content =
    version === "1.1"
      ? `<faultcode>soap:${client ? "Client" : "Server"}</faultcode><faultstring>${text}</faultstring>`
      : `<soap:Code><soap:Value>soap:${client ? "Sender" : "Receiver"}</soap:Value></soap:Code>` +
        `<soap:Reason><soap:Text xml:lang="en">${text}</soap:Text></soap:Reason>`;
  return {
    // SOAP 1.1, section 6.2, and SOAP 1.2 part 2, section 7.5.2.2. Many clients read a fault at no other status.
    status: fault.status ?? (client && version === "1.2" ? 400 : 500),
    contentType: CONTENT_TYPE[version],
    body: Buffer.from(renderEnvelope(version, `<soap:Fault>${content}</soap:Fault>`, headerXml)),
  };
}

export function renderEnvelope(version: SoapVersion, bodyXml: string, headerXml = ""): string {
  const header = headerXml && `<soap:Header>${headerXml}</soap:Header>`;
  return (
    `<?xml version="1.0" encoding="utf-8"?><soap:Envelope xmlns:soap="${ENVELOPE_NS[version]}">` +
    `${header}<soap:Body>${bodyXml}</soap:Body></soap:Envelope>`
  );
}

/** The SOAP version of a message that was not or could not be parsed. */
export function guessVersion(contentType: string | undefined, body?: Buffer): SoapVersion {
  const start = body?.toString("latin1", 0, 2048).replaceAll("\0", "") ?? "";
  const is12 = start.includes(ENVELOPE_NS["1.2"]);
  if (is12 !== start.includes(ENVELOPE_NS["1.1"])) return is12 ? "1.2" : "1.1";
  return contentType?.toLowerCase().includes("application/soap+xml") ? "1.2" : "1.1";
}
