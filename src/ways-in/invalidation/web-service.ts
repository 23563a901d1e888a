import { readFileSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { sameSecret } from "../../base/digest.js";
import { describeError } from "../../base/errors.js";
import { packagePath } from "../../base/files.js";
import type { Invalidations } from "../../cache/lookup/invalidations.js";
import { invalidationsFor } from "../../calls/keys/provider-keys.js";
import { invalidationPath } from "../../calls/live/outgoing.js";
import { Refusal, readRequest } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import {
  type InvalidatedKey,
  invalidateElements,
  ProtocolError,
  readInvalidate,
} from "../../formats/soap/cache-blocks.js";
import { type Envelope, Unreadable } from "../../formats/soap/envelope.js";
import { renderEnvelope } from "../../formats/soap/fault.js";
import { CACHE_NS, CONTENT_TYPE } from "../../formats/soap/names.js";
import { escapeXml } from "../../formats/xml/edit.js";
import { childElements } from "../../formats/xml/tree.js";
import { readBody } from "../http/bodies.js";
import { bearerToken, refusalAnswer, sendAnswer, sendRefusal, sendText } from "../http/exchange.js";

export interface InvalidationRoute {
  service: Service;
  /** The query, with its "?". */
  path: string;
  gatewayUrl: string;
}

/** About 10,000 keys. */
const MOST_NODES = 80_000;

/** The invalidation Web Service of one service, and its WSDL. */
export class InvalidationService {
  private readonly wsdl = readFileSync(packagePath("wsdl/invalidation.wsdl"), "utf8");
  private readonly schema = readFileSync(packagePath("wsdl/soapcache.xsd"), "utf8");

  constructor(private readonly invalidations: Invalidations) {}

  async handle(request: IncomingMessage, response: ServerResponse, route: InvalidationRoute): Promise<void> {
    // A "+" in a token is a plus: nobody puts a space in one.
    const query = new URLSearchParams(route.path.replace(/^[^?]*/, "").replaceAll("+", "%2B"));
    if (request.method !== "POST") return this.describe(request, response, route, query);

    const tokens = [bearerToken(request), query.get("token")];
    if (!tokens.some((token) => token && sameSecret(token, route.service.invalidationToken))) {
      const text = "the token is missing or wrong; send it as Authorization: Bearer, or as ?token=";
      const refusal = new Refusal("token", { side: "client", status: 401, text });
      return sendRefusal(request, response, refusal, ["WWW-Authenticate", 'Bearer realm="soapcache"']);
    }

    const body = await new Promise<Buffer>((resolve) => readBody(request, response, route.service, resolve));
    try {
      const { version } = await this.invalidate(route.service, request, body);
      sendText(
        response,
        200,
        CONTENT_TYPE[version],
        renderEnvelope(version, `<invalidateResponse xmlns="${CACHE_NS}"/>`),
      );
    } catch (error) {
      sendAnswer(response, refusalAnswer(request, refusalFor(error), body));
    }
  }

  private async invalidate(service: Service, request: IncomingMessage, body: Buffer): Promise<Envelope> {
    const envelope = await readRequest({ headers: request.rawHeaders, body }, service.limits, MOST_NODES);
    await this.invalidations.invalidate(invalidationsFor(service, keysIn(envelope))).catch((error: unknown) => {
      const text = `the invalidation could not be stored, so send it again: ${describeError(error)}`;
      throw new Refusal("not-durable", { side: "server", text });
    });
    return envelope;
  }

  private describe(
    request: IncomingMessage,
    response: ServerResponse,
    route: InvalidationRoute,
    query: URLSearchParams,
  ): void {
    const words = [...query.keys()].map((word) => word.toLowerCase());
    const url = route.gatewayUrl + invalidationPath(route.service.name);
    // A client built from "?wsdl&token=..." then needs nothing more. The token is only echoed, so none is revealed.
    const token = query.get("token");
    const address = escapeXml(token ? `${url}?token=${encodeURIComponent(token)}` : url);
    const wsdl = this.wsdl
      .replace('"soapcache.xsd"', () => `"${escapeXml(url)}?xsd"`)
      .replace(/(?<=address location=")[^"]*/g, () => address);
    if (words.includes("wsdl") || words.includes("xsd")) {
      sendText(response, 200, CONTENT_TYPE["1.1"], words.includes("wsdl") ? wsdl : this.schema);
    } else {
      const text = `POST invalidations here; the WSDL is at ${url}?wsdl`;
      sendRefusal(request, response, new Refusal("method", { side: "client", status: 405, text }), ["Allow", "POST"]);
    }
  }
}

function keysIn({ body, blocks, wholeBody }: Envelope): InvalidatedKey[] {
  if (!wholeBody) throw new ProtocolError("the message has too many keys; send at most 10,000 at a time");
  const elements = invalidateElements([...blocks, ...childElements(body)]);
  if (elements.length === 0) throw new ProtocolError("the Body has no invalidate element");
  return elements.flatMap(readInvalidate);
}

function refusalFor(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof ProtocolError) return new Refusal("malformed", { side: "client", text: error.message });
  if (!(error instanceof Unreadable)) throw error;
  return new Refusal("malformed", { side: "client", text: `the message cannot be read: ${error.message}` });
}
