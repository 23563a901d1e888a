import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import { expect } from "vitest";
import { client, test } from "../support/fixtures.js";
import { track } from "../support/messages.js";
import { CLI } from "../support/processes.js";

/** A long name makes long lines, so that fewer calls fill the backlog. */
const NAME = "n".repeat(2000);
const CALLS = 3200;

async function withStoppedReader(world, workers) {
  const { services } = world.config();
  world.writeConfig({ accessLog: true, workers, services: { ...services, [NAME]: services.tracking } });
  const gateway = await world.serve();
  gateway.child.stdout.pause();
  const agent = new http.Agent({ keepAlive: true });
  const caller = async () => {
    for (let call = 0; call < CALLS / 8; call++) {
      expect((await gateway.call(track(1), { path: `/../${NAME}`, agent })).status).toBe(200);
    }
  };
  await Promise.all(Array.from({ length: 8 }, caller));
  agent.destroy();
  return gateway;
}

test.for([1, 2])(
  "with %i worker(s), a reader that stops stalls no call, and learns what it lost",
  async (workers, { world }) => {
    const gateway = await withStoppedReader(world, workers);
    // A new connection needs the primary.
    expect((await gateway.call(track(1))).status).toBe(200);
    expect((await gateway.api("/metrics")).text).toMatch(/^soapcache_access_log_dropped_total [1-9]/m);

    gateway.child.stdout.resume();
    const { code, stdout } = await gateway.kill();
    const lines = stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    const written = lines.filter(({ msg }) => msg === "access").length;
    const dropped = lines.reduce((sum, line) => sum + (line.dropped ?? 0), 0);
    expect([code, written + dropped]).toEqual([0, CALLS + 1]);
    expect(stdout.length).toBeLessThan(5 * 2 ** 20);
  },
);

test("a reader that never comes back does not keep the gateway from stopping", async ({ world }) => {
  const { child } = await withStoppedReader(world, 1);
  child.kill();
  expect(await once(child, "exit")).toEqual([0, null]);
  child.stdout.resume();
});

test("a log that goes to a file is complete when the gateway has stopped", async ({ world }) => {
  world.writeConfig({ accessLog: true });
  const file = world.write("log", "");
  const running = world.run("sh", ["-c", 'exec "$@" > log', "sh", process.execPath, CLI, "serve"]);
  const logged = () => readFileSync(file, "utf8");
  await expect.poll(logged).toContain("soapcache is ready");
  await client(JSON.parse(/^.*is ready.*$/m.exec(logged())[0])).call(track(1));
  await running.kill();
  expect(logged()).toMatch(/"msg":"access".*has stopped/s);
});
