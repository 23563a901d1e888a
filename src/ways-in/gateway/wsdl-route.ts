import type { IncomingMessage, ServerResponse } from "node:http";
import { UserError } from "../../base/errors.js";
import { Refusal } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import { namedPath } from "../../config/routes.js";
import { endToEnd, filterHeaders } from "../../formats/http/headers.js";
import type { PinnedConnection } from "../../upstream/pools.js";
import { Unauthorised } from "../../upstream/wsdl/fetcher.js";
import { sendRefusal, sendText } from "../http/exchange.js";

export interface WsdlRoute {
  service: Service;
  path: string;
  gatewayUrl: string;
  base: string;
  pinned?: PinnedConnection | undefined;
}

/** The gateway's own words, and what clients add to get past a cache. */
const NOT_FOR_PROVIDER = /^((wsdl|singlewsdl|xsd|_|t|ts|nocache)(=|$)|$)/i;

/** Answers a GET. Only the WSDL and its imports are served: nothing that the caller names is fetched. */
export async function serveWsdl(request: IncomingMessage, response: ServerResponse, route: WsdlRoute): Promise<void> {
  const { service, path, gatewayUrl, base, pinned } = route;
  const refuse = (status: number, text: string, extra?: string[]): void =>
    sendRefusal(
      request,
      response,
      new Refusal("wsdl", { side: status < 500 ? "client" : "server", status, text }),
      extra,
    );
  const serviceUrl = gatewayUrl + (base === service.config.path && base !== "/" ? base : namedPath(service.name));
  const [, word, id] = /[?&](wsdl|singlewsdl|xsd)(?:=([^&]*))?(?:&|$)/i.exec(path) ?? [];
  if (!word) return refuse(405, `POST calls here; the WSDL is at ${serviceUrl}?wsdl`, ["Allow", "POST"]);

  try {
    const single = word.toLowerCase() === "singlewsdl";
    const headers = filterHeaders(endToEnd(request.rawHeaders), (name) =>
      service.rules.scope.headers.isSensitive(name),
    );
    const caller = headers.length > 0 || pinned ? { headers, pinned } : undefined;
    const query = path
      .replace(/^[^?]*\??/, "")
      .split("&")
      .filter((pair) => !NOT_FOR_PROVIDER.test(pair))
      .join("&");
    const text = await service.wsdl.document({ id: id || undefined, single, query, serviceUrl, caller });
    if (text === undefined) refuse(404, `the WSDL of "${service.name}" has no such import`);
    else sendText(response, 200, "text/xml; charset=utf-8", text);
  } catch (error) {
    if (error instanceof Unauthorised) {
      refuse(
        error.status,
        "the provider wants credentials for its WSDL",
        error.challenges.flatMap((value) => ["WWW-Authenticate", value]),
      );
    } else if (error instanceof UserError) refuse(502, error.message);
    else throw error;
  }
}
