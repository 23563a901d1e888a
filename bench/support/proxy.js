// The least that a proxy on node:http does: it holds each request and each reply, and looks at neither.

import { Agent, createServer, request } from "node:http";

const [port, providerPort] = process.argv.slice(2).map(Number);
const agent = new Agent({ keepAlive: true });

function whenWhole(message, done) {
  const chunks = [];
  message.on("data", (chunk) => chunks.push(chunk)).on("end", () => done(Buffer.concat(chunks)));
}

createServer((call, response) => {
  const options = {
    host: "127.0.0.1",
    port: providerPort,
    method: "POST",
    path: call.url,
    headers: call.rawHeaders,
    agent,
  };
  const relay = (reply) => whenWhole(reply, (body) => response.writeHead(reply.statusCode, reply.rawHeaders).end(body));
  whenWhole(call, (body) =>
    request(options, relay)
      .on("error", () => response.destroy())
      .end(body),
  );
}).listen(port, "127.0.0.1");
