import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as delay } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { startGateway } from "../dist/index.js";
import { median, row, target } from "./support/figures.js";
import { post } from "./support/lab.js";
import { envelope } from "./support/messages.js";

export const title = "The cost of large and awkward requests, and the longest that one holds the event loop";

const fill = (piece) => (bytes) => piece.repeat(bytes / piece.length);
const SHAPES = {
  "small elements": fill("<v>1</v>"),
  "one text": (bytes) => `<v>${fill("x")(bytes)}</v>`,
  attributes: fill(`<v ${Array.from({ length: 900 }, (_, n) => `a${n}="1"`).join(" ")}/>`),
  namespaces: fill('<p:v xmlns:p="urn:p">p:x</p:v>'),
  references: (bytes) => `<v>${fill("&#233;&amp;")(bytes)}</v>`,
  nesting: fill("<v>".repeat(190) + "</v>".repeat(190)),
  gzip: fill("<v>1</v>"),
};

export async function run(lab) {
  const upstream = `${(await lab.provider()).url}/0/2048`;
  const services = { s: { upstream, operations: { Get: { ttl: "1h", messageKey: "//v" } } } };
  // In this process, so that its event loop can be watched.
  const gateway = await startGateway({
    listen: 0,
    admin: { listen: 0 },
    logLevel: "error",
    database: (await lab.database()).url,
    services,
  });
  lab.cleanups.push(gateway.stop);

  let [number, worstRatio, worstStall] = [0, 0, 0];
  for (const [shape, content] of Object.entries(SHAPES)) {
    const times = {};
    let stall = 0;
    for (const bytes of [15_000, 150_000, 1_500_000, 15_000_000]) {
      const runs = [];
      for (let run = 0; run < 5; run++) {
        const plain = Buffer.from(envelope(`<Get><v>${++number}</v>${content(bytes)}</Get>`));
        const [body, headers] = shape === "gzip" ? [gzipSync(plain), { "Content-Encoding": "gzip" }] : [plain, {}];
        const stalls = monitorEventLoopDelay({ resolution: 1 });
        stalls.enable();
        await delay(5);
        const { ms, cache } = await post(`${gateway.url}/s`, body, { headers });
        stalls.disable();
        if (!cache.includes("stored")) throw new Error(`${shape}: ${cache}`);
        runs.push(ms);
        stall = Math.max(stall, stalls.max / 1e6);
      }
      times[`${bytes / 1000} KB`] = median(runs);
    }
    const values = Object.values(times);
    worstRatio = Math.max(worstRatio, ...values.slice(1).map((ms, index) => ms / values[index]));
    worstStall = Math.max(worstStall, stall);
    row(shape, times, `ms; longest stall ${Math.round(stall)} ms`);
  }
  target("the worst cost of ten times the size", worstRatio, { most: 15 });
  target("the longest stall", worstStall, { most: 100, unit: " ms" });
}
