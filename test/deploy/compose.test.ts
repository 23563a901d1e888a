import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { parse } from "yaml";
import { client, test } from "../support/fixtures.js";
import { post } from "../support/http.js";
import { envelope, invalidate, track } from "../support/messages.js";
import { CLI } from "../support/processes.js";
import { has, ROOT } from "../support/tools.js";

const { services } = parse(readFileSync(join(ROOT, "docker-compose.yml"), "utf8"), { merge: true });

test.skipIf(!has("redis-server", "--version"))(
  "the compose file's commands and config, as plain processes, share entries and invalidations",
  async ({ world, provider }) => {
    const redis = await world.redis();
    const values = {
      DATABASE_URL: world.url,
      REDIS_URL: redis.url,
      SOAPCACHE_SECRET: "0123456789abcdef",
      UPSTREAM: provider.url,
    };
    const start = (name, command = services[name].command) => {
      const { environment, volumes } = services[name];
      const env = {
        ...Object.fromEntries(Object.keys(environment).map((key) => [key, values[key]])),
        LISTEN: "0",
        ADMIN_LISTEN: "0",
      };
      world.write("soapcache.yaml", readFileSync(join(ROOT, volumes[0].split(":")[0])));
      return world.run(process.execPath, [CLI, ...command], { env });
    };
    const [one, two] = [client(await start("gateway-1").ready()), client(await start("gateway-2").ready())];
    expect(await one.value(track(1))).toBe("1#1");
    const token = (await start("manager", ["token", "tracking"]).exited).stdout.trim();
    expect(await world.rows("current_cache")).toHaveLength(0);

    start("manager");
    await expect.poll(() => world.rows("current_cache")).toHaveLength(1);
    expect(await two.value(track(1))).toBe("1#1");
    expect(
      (await post(`${two.url}/_soapcache/invalidate/tracking?token=${token}`, envelope(invalidate("1")))).status,
    ).toBe(200);
    await expect.poll(() => one.value(track(1))).toBe("1#2");
    expect(existsSync(join(world.dir, ".soapcache"))).toBe(false);
  },
);
