// The gateway's listener, lane and provider connections with nothing between them: what is left once all caching, planning
// and counting is taken away. Without a provider, it answers every call with one reply of /<delay>/<bytes>.

import { afterReads } from "../../dist/base/turns.js";
import { Connections } from "../../dist/upstream/connections.js";
import { Listener } from "../../dist/ways-in/http/listener.js";
import { reply } from "./messages.js";

const [port, provider] = process.argv.slice(2);
const listener = await Listener.open({
  address: { host: "127.0.0.1", port: Number(port) },
  headersTimeout: 10_000,
  hasLane: true,
});
const answer = provider ? relayTo(new URL(provider)) : fixedReply();

function relayTo(url) {
  const connections = new Connections({ timeout: 30_000 }, 2 ** 20);
  return ({ url: path, rawHeaders: headers }, body, send) =>
    connections.send({ method: "POST", url, path, headers, body }).then(send);
}

function fixedReply() {
  const byPath = new Map();
  return ({ url }, _body, send) => {
    if (!byPath.has(url)) {
      const body = Buffer.from(reply(Number(url.split("/")[2]), "1"));
      const headers = ["Content-Type", "text/xml; charset=utf-8", "Content-Length", `${body.length}`];
      byPath.set(url, { status: 200, headers, body });
    }
    send(byPath.get(url));
  };
}

function respond(response, { status, headers, body }) {
  response?.writeHead(status, headers).end(body);
}

listener.serve(
  (request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", () => {
      listener.lane.invite(request);
      answer(request, Buffer.concat(chunks), (whole) => respond(response, whole));
    });
  },
  (request, body, take) => {
    const call = take();
    afterReads(() => answer(request, body, (whole) => call.send(whole) || respond(call.response(), whole)));
  },
);
