import { execFileSync } from "node:child_process";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { parse } from "yaml";
import { client, test } from "../support/fixtures.js";
import { post } from "../support/http.js";
import { envelope, invalidate, track } from "../support/messages.js";
import { ROOT } from "../support/tools.js";

// .ci/image-check builds the image, and runs this.

const IMAGE = process.env.SOAPCACHE_IMAGE;
const buildah = (...args) => execFileSync("buildah", args, { encoding: "utf8" }).trim();

/** A container with `configFile` mounted. Gives a function that runs the entry point in it, by default as CMD says. */
function container(world, configFile, environment = {}) {
  if (!IMAGE) throw new Error("run .ci/image-check, which builds the image");
  const { Entrypoint, Cmd } = JSON.parse(buildah("inspect", "--type", "image", IMAGE)).OCIv1.config;
  const name = buildah("from", "--pull-never", IMAGE);
  world.cleanups.push(() => buildah("rm", name));
  const options = [
    ...["--volume", `${configFile}:/data/soapcache.yaml:ro`],
    ...Object.entries(environment).flatMap(([key, value]) => ["--env", `${key}=${value}`]),
  ];
  return async (command = Cmd) => {
    // Under chroot isolation process ids are the machine's, so a signal can go straight to the entry point.
    const announced = ["sh", "-c", 'echo "pid $$" >&2; exec "$@"', "sh", ...Entrypoint, ...command];
    const running = world.run("buildah", ["run", ...options, name, "--", ...announced]);
    const pid = Number((await running.printed(/pid (\d+)\n/))[1]);
    const kill = () => {
      if (running.child.exitCode === null) process.kill(pid, "SIGTERM");
      return running.exited;
    };
    return Object.assign(running, { pid, kill });
  };
}

test("the image serves as its own user on Node 24, and keeps its embedded database over a restart", async ({
  world,
  provider,
}) => {
  const run = container(world, world.writeConfig({ database: undefined, dataDir: undefined, workers: 2 }));
  const first = client(await (await run()).ready());
  expect(statSync(`/proc/${first.pid}`).uid).toBe(1000);
  expect(execFileSync(`/proc/${first.pid}/exe`, ["--version"], { encoding: "utf8" })).toMatch(/^v24\./);
  expect(await first.value(track(1))).toBe("1#1");
  expect((await first.api("/")).text).toContain("Calls by outcome");

  const sql = world.connect((await (await run(["db-url"])).exited).stdout.trim());
  await expect.poll(() => sql`select from soapcache.current_cache`).toHaveLength(1);
  const [{ reply }] = await sql`select soapcache.call('tracking', ${track(2)}::text::xml, '')::text as reply`;
  expect(reply).toContain("2#2");
  expect((await (await run(["backup", "cache.backup"])).exited).code).toBe(0);
  expect((await first.kill()).code).toBe(0);

  const second = client(await (await run()).ready());
  expect([await second.value(track(1)), provider.calls]).toEqual(["1#1", 2]);
});

test("the compose file's containers share entries and invalidations, and pass its health check", async ({
  world,
  provider,
}) => {
  const { services } = parse(readFileSync(join(ROOT, "docker-compose.yml"), "utf8"), { merge: true });
  const environment = {
    DATABASE_URL: world.url,
    REDIS_URL: (await world.redis()).url,
    SOAPCACHE_SECRET: "0123456789abcdef",
    UPSTREAM: provider.url,
    LISTEN: "0",
    ADMIN_LISTEN: "0",
  };
  const containerOf = (name) => container(world, join(ROOT, services[name].volumes[0].split(":")[0]), environment);
  const gateway = async (name) => client(await (await containerOf(name)(services[name].command)).ready());
  const [one, two, manager] = [await gateway("gateway-1"), await gateway("gateway-2"), containerOf("manager")];
  const token = (await (await manager(["token", "tracking"])).exited).stdout.trim();
  await manager(services.manager.command);

  expect(await one.value(track(1))).toBe("1#1");
  await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
  expect(await two.value(track(1))).toBe("1#1");
  await post(`${two.url}/_soapcache/invalidate/tracking?token=${token}`, envelope(invalidate("1")));
  await expect.poll(() => one.value(track(1))).toBe("1#2");

  const check = services["gateway-1"].healthcheck.test.at(-1).replace("http://127.0.0.1:8081", one.adminUrl);
  expect((await world.run(`/proc/${one.pid}/exe`, ["-e", check]).exited).code).toBe(0);
});
