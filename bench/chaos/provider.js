// The fault run's provider. Each key has a version. Every call that is not a read goes into a file before it is
// answered, so the state outlives a kill and the checker can count them.
import { appendFileSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { setTimeout as delay } from "node:timers/promises";
import { envelope } from "../support/messages.js";
import { invalidationOf, PRICES } from "./model.js";

const [port, file] = process.argv.slice(2);
const versions = new Map();
const change = (key) => versions.set(key, (versions.get(key) ?? 0) + 1);
for (const line of readFileSync(file, "utf8").split("\n")) change(line.split(" ")[0]);

const XML = { "Content-Type": "text/xml" };
function* endless(start) {
  yield start;
  for (let chunks = 0; chunks < 100_000; chunks++) yield "<more/>".repeat(10_000);
}
const MANNERS = {
  good: (response, body) => response.writeHead(200, XML).end(body),
  "cut-off": (response, body) => {
    if (Math.random() < 0.5) response.writeHead(200, XML).end(body.slice(0, -30));
    else
      response
        .writeHead(200, { ...XML, "Content-Length": body.length })
        .write(body.slice(0, -30), () => response.destroy());
  },
  endless: (response, body) => Readable.from(endless(body.slice(0, -30))).pipe(response.writeHead(200, XML)),
  slow: (response, body) => {
    const letters = [...body];
    const dripping = setInterval(() => (letters.length > 0 ? response.write(letters.shift()) : response.end()), 100);
    response.writeHead(200, XML).on("close", () => clearInterval(dripping));
  },
  throttling: (response) => response.writeHead(429, { "Retry-After": 1 }).end("Slow down"),
  hanging: () => undefined,
  HTML: (response) =>
    response
      .writeHead(Math.random() < 0.5 ? 200 : 502, { "Content-Type": "text/html" })
      .end("<html><body>Sorry</body></html>"),
};
let manner = "good";
/** Since the manner last changed. */
let reads = 0;

/** By name. Whichever side comes first waits for the other. */
const meetings = new Map();
function meet(name) {
  return new Promise((resolve) => {
    const other = meetings.get(name);
    if (!other) return meetings.set(name, resolve);
    other();
    resolve();
  });
}

async function answer(request, response) {
  if (request.method === "GET") {
    await meet(request.url.slice(1));
    response.end();
    return;
  }
  if (request.method === "PUT") {
    manner = request.url.slice(1);
    response.end(String(reads));
    reads = 0;
    return;
  }
  const text = Buffer.concat(await request.toArray()).toString();
  const [, id, operation, key] = /MessageID>([^<]*).*<(\w+)><key>([^<]*)/.exec(text);
  if (operation.startsWith("Get")) reads++;
  else {
    appendFileSync(file, `${key} ${id}\n`);
    change(key);
  }
  const header = `<a:RelatesTo>${id}</a:RelatesTo>${operation === "Ship" ? `<InvalidationRequest>${invalidationOf(key)}</InvalidationRequest>` : ""}`;
  const most = Number(/<most>(\d+)/.exec(text)?.[1] ?? 0);
  const books = PRICES.filter((price) => price <= most).map((price) => `<book><price>${price}</price></book>`);
  const result = `<Result>${key} ${request.headers.cookie} ${versions.get(key) ?? 0}</Result>`;
  const padding = key.startsWith("large") ? `<Scan>${"x".repeat(3.5 * 2 ** 20)}</Scan>` : "";
  const body = envelope(most ? `<Shelf>${result}<books>${books.join("")}</books></Shelf>` : result + padding, header);
  // A reply that was read before a change may so arrive after that change's invalidation.
  if (operation.startsWith("Get")) await delay(20 * Math.random());
  if (key.startsWith("held") && !versions.has(key)) {
    await meet(`arrived/${key}`);
    await meet(`release/${key}`);
  }
  MANNERS[manner](response, body);
}

createServer({ keepAliveTimeout: 60_000 }, (request, response) =>
  answer(request, response).catch(() => response.destroy()),
).listen(Number(port), "127.0.0.1");
