// The benchmarks' provider, and the bare node:http server. The path says how it answers: /<delay in ms>/<reply bytes>.

import { createServer } from "node:http";
import { bookReply, denseReply, envelope, reply } from "./messages.js";
import { SHAPES } from "./shapes.js";

const [port, kind] = process.argv.slice(2);
const fixed = new Map();
let calls = 0;

function bare(request, response) {
  if (!fixed.has(request.url)) fixed.set(request.url, Buffer.from(reply(Number(request.url.split("/")[2]), "1")));
  const body = fixed.get(request.url);
  const send = () =>
    response.writeHead(200, ["Content-Type", "text/xml; charset=utf-8", "Content-Length", `${body.length}`]).end(body);
  request.resume().on("end", send);
}

function replyFor(size, textOf) {
  if (size === "shaped") return envelope(`<Result>${SHAPES[textOf("shape")](Number(textOf("bytes")))}</Result>`);
  if (size === "dense") return denseReply(textOf("TrackingNumber"));
  if (size.startsWith("books")) return bookReply(Number(size.slice(5)), textOf("genre"), textOf("maxPrice"));
  return reply(Number(size), textOf("TrackingNumber"), textOf("MessageID"), textOf("TransactionId"));
}

function provider(request, response) {
  if (request.method === "GET") return response.end(String(calls));
  const [, delay, size] = request.url.split("/");
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    calls++;
    const text = Buffer.concat(chunks).toString();
    const textOf = (name) => new RegExp(`${name}>([^<]*)`).exec(text)?.[1];
    const body = replyFor(size, textOf);
    const send = () =>
      response
        .writeHead(200, { "Content-Type": "text/xml; charset=utf-8", "Content-Length": Buffer.byteLength(body) })
        .end(body);
    if (delay === "0") send();
    else setTimeout(send, Number(delay));
  });
}

createServer({ keepAliveTimeout: 600_000 }, kind ? bare : provider).listen(Number(port), "127.0.0.1");
