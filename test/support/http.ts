import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";

/** One HTTP exchange, with nothing decoded or added. */
export function send(url, { body, headers = {}, method = body === undefined ? "GET" : "POST", ...options } = {}) {
  return new Promise((resolve, reject) => {
    const request = (url.startsWith("https") ? https : http).request(url, {
      method,
      headers,
      agent: false,
      ...options,
    });
    request.on("error", reject).on("response", async (response) => {
      try {
        const bytes = Buffer.concat(await response.toArray());
        const { statusCode: status, headers, rawHeaders } = response;
        resolve({ status, headers, rawHeaders, bytes, text: bytes.toString(), cache: headers["cache-status"] });
      } catch (error) {
        reject(error);
      }
    });
    request.end(body);
  });
}

export function post(url, body, { headers, ...options } = {}) {
  return send(url, { body, headers: { "Content-Type": "text/xml; charset=utf-8", ...headers }, ...options });
}

export async function listen(server, port = 0) {
  await once(server.listen(port, "127.0.0.1"), "listening");
  return server.address().port;
}

export async function freePort() {
  const server = net.createServer();
  const port = await listen(server);
  await once(server.close(), "close");
  return port;
}

export function connect(url) {
  return net.connect(Number(new URL(url).port), "127.0.0.1");
}

export function deferred() {
  const result = {};
  result.promise = new Promise((resolve) => {
    result.resolve = resolve;
  });
  return result;
}
