import type { RequestListener } from "node:http";
import { sendText } from "../http/exchange.js";

export function adminHandler(): RequestListener {
  return (request, response) => {
    if (request.url === "/healthz") sendText(response, 200, "text/plain", "ok\n");
    else sendText(response, 404, "text/plain", "not found\n");
  };
}
