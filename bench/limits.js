import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as delay } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { startGateway } from "../dist/index.js";
import { median, row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { envelope } from "./support/messages.js";
import { SHAPES } from "./support/shapes.js";

export const title = "The cost of large and awkward messages, and the longest that one holds the event loop";

/** Just under a megabyte, the most is done in one piece. The others are steps of ten. */
const [SIZES, WORST_SIZE, RUNS] = [[15_000, 150_000, 1_500_000, 15_000_000], 1_000_000, 3];

/** By the part that is enlarged, the service to call and the request. */
const PARTS = {
  Body: (number, content) => ["s", envelope(`<Get><v>${number}</v>${content()}</Get>`)],
  Header: (number, content) => ["s", envelope(`<Get><v>${number}</v></Get>`, `<Note>${content()}</Note>`)],
  reply: (number, _content, shape, bytes) => [
    "shaped",
    envelope(`<Get><v>${number}</v><shape>${shape}</shape><bytes>${bytes}</bytes></Get>`),
  ],
  "reply, under rules and with a secret": (number, _content, shape, bytes) => [
    "ruled",
    envelope(
      `<Get><v>${number}</v><shape>${shape}</shape><bytes>${bytes}</bytes><Txn>order-${number}</Txn><Key>hunter2-9f8e</Key></Get>`,
    ),
  ],
};

export async function run(lab) {
  const { url } = await lab.provider();
  const operations = { Get: { ttl: "1h", messageKey: "//v", credentials: "partition", history: 0 } };
  const rules = { credentialFields: "//Key", perCallFields: "//Txn", volatileFields: "//At", lenient: true };
  const services = {
    s: { upstream: `${url}/0/2048`, operations },
    shaped: { upstream: `${url}/0/shaped`, operations },
    ruled: { upstream: `${url}/0/shaped`, operations, ...rules },
  };
  // In this process, so that its event loop can be watched.
  const database = (await lab.database()).url;
  const gateway = await startGateway({
    listen: 0,
    admin: { listen: 0 },
    logLevel: "error",
    secret: "0123456789abcdef",
    database,
    services,
  });
  lab.cleanups.push(gateway.stop);

  let [number, worstRatio, worstStall] = [0, 0, 0];
  const measure = async (part, shape, bytes) => {
    const isPacked = shape === "gzip";
    const [service, text] = PARTS[part](
      ++number,
      () => SHAPES[isPacked ? "small elements" : shape](bytes),
      shape,
      bytes,
    );
    const [body, headers] = isPacked ? [gzipSync(text), { "Content-Encoding": "gzip" }] : [Buffer.from(text), {}];
    const stalls = monitorEventLoopDelay({ resolution: 1 });
    stalls.enable();
    await delay(5);
    const { ms, cache } = await post(`${gateway.url}/${service}`, body, { headers, discard: true });
    // Storing the reply is part of its cost.
    await delay(bytes / 50_000);
    stalls.disable();
    if (!/stored|header-too-large/.test(cache)) throw new Error(`${part}, ${shape}: ${cache}`);
    return { ms, stall: stalls.max / 1e6 };
  };

  for (const part of Object.keys(PARTS)) {
    console.log(`  ${part}`);
    for (const shape of [...Object.keys(SHAPES), ...(part === "Body" ? ["gzip"] : [])]) {
      const times = {};
      let stall = 0;
      for (const bytes of [...SIZES, WORST_SIZE]) {
        const runs = [];
        for (let run = 0; run < RUNS; run++) runs.push(await measure(part, shape, bytes));
        if (bytes !== WORST_SIZE) times[`${bytes / 1000} KB`] = median(runs.map(({ ms }) => ms));
        stall = Math.max(stall, ...runs.map((one) => one.stall));
      }
      const values = Object.values(times);
      worstRatio = Math.max(worstRatio, ...values.slice(1).map((ms, index) => ms / values[index]));
      worstStall = Math.max(worstStall, stall);
      row(`  ${shape}`, times, `ms; longest stall ${Math.round(stall)} ms`);
    }
  }
  target("the worst cost of ten times the size", worstRatio, { most: 15 });
  target("the longest stall", worstStall, { most: 100, unit: " ms" });
}
