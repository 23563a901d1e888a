import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { deferred, listen } from "./http.js";
import { result, textIn } from "./messages.js";

/** A provider that follows a script and counts its calls. By default each reply is "<tracking number>#<call number>". */
export class ScriptedProvider {
  requests = [];
  gets = [];
  /** By path and query, what GET serves. */
  documents = {};
  port = 0;
  holds = [];

  constructor(tls) {
    this.scheme = tls ? "https" : "http";
    this.server = (tls ? https : http).createServer(tls ?? {}, (request, response) => {
      this.handle(request, response).catch(() => response.destroy());
    });
    this.answer();
  }

  get calls() {
    return this.requests.length;
  }

  get last() {
    return this.requests.at(-1);
  }

  get url() {
    return `${this.scheme}://127.0.0.1:${this.port}/svc`;
  }

  /** A reply, or a function that gives one: a body, or { status, headers, body }. Undefined leaves the response to it. */
  answer(script = ({ text, number }) => result(`${textIn(text, "TrackingNumber")}#${number}`)) {
    this.script = typeof script === "function" ? script : () => script;
  }

  /** The next call's reply is made when it arrives, and sent on release. */
  holdNextReply() {
    const [arrived, released] = [deferred(), deferred()];
    this.holds.push({ arrived, released });
    return { arrived: arrived.promise, release: released.resolve };
  }

  async start() {
    this.port = await listen(this.server, this.port);
    return this;
  }

  async stop() {
    if (!this.server.listening) return;
    this.server.close();
    this.server.closeAllConnections();
    await once(this.server, "close");
  }

  async handle(request, response) {
    if (request.method === "GET") {
      this.gets.push(request.url);
      const document = this.documents[request.url];
      return write(response, (typeof document === "function" ? document(request) : document) ?? { status: 404 });
    }
    const bytes = Buffer.concat(await request.toArray());
    const { url, headers, rawHeaders, socket } = request;
    const call = { url, headers, rawHeaders, socket, bytes, text: bytes.toString(), number: this.calls + 1 };
    this.requests.push(call);
    const hold = this.holds.shift();
    const reply = await this.script(call, response);
    hold?.arrived.resolve();
    await hold?.released.promise;
    if (reply !== undefined) write(response, reply);
  }
}

function write(response, reply) {
  const { status = 200, headers, body } = typeof reply === "string" || Buffer.isBuffer(reply) ? { body: reply } : reply;
  response.writeHead(status, { "Content-Type": "text/xml; charset=utf-8", ...headers }).end(body);
}
