import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { createPool, openDatabase } from "../../../src/storage/database/database.js";
import { Cluster } from "../../../src/storage/database/embedded/cluster.js";
import { client, test } from "../../support/fixtures.js";
import { track } from "../../support/messages.js";
import { ROOT } from "../../support/tools.js";

describe("migrations", () => {
  test("are safe to run twice at once, and older code refuses a newer schema", async ({ world }) => {
    const { url, sql } = await world.createDatabase("template0");
    for (const pool of await Promise.all([1, 2, 3].map(() => openDatabase(url, "test")))) await pool.end();
    await sql`insert into soapcache_private.migrations values (999)`;
    await expect(openDatabase(url, "test")).rejects.toThrow(/version 999.*upgrade soapcache/);
  });

  test("a reader sees the views and nothing else", async ({ gateway, world }) => {
    await gateway.call(track(1));
    await gateway.settle();
    const reader = await world.sql.reserve();
    await reader`set role soapcache_reader`;
    for (const view of [
      "current_cache",
      "historical_cache",
      "as_of(now())",
      "change_rates",
      "call_stats",
      "message_expressions",
    ]) {
      expect(await reader.unsafe(`select * from soapcache.${view}`), view).toHaveLength(1);
    }
    for (const statement of [
      "select * from soapcache_private.entries",
      "select soapcache_private.invalidate('[]')",
      "delete from soapcache.historical_cache",
    ]) {
      await expect(reader.unsafe(statement), statement).rejects.toThrow("permission denied");
    }
    await reader.release();
  });
});

describe("with the database down", () => {
  test("a lone gateway answers from memory and live, and stores again afterwards", async ({ world, provider }) => {
    const link = await world.link();
    const gateway = await world.gateway({ database: link.url });
    await gateway.call(track(1));
    await link.cut();
    const { follower } = gateway.core.cache;
    const lastContact = follower.trustedUntil;
    await expect.poll(() => performance.now() > lastContact).toBe(true);
    for (const number of [1, 2, 2]) expect(await gateway.value(track(number))).toBe(`${number}#${number}`);
    await link.open();
    await expect.poll(() => world.rows("current_cache")).toHaveLength(2);
    expect(provider.calls).toBe(2);
  });
});

describe("the embedded database", () => {
  const embedded = (world) => {
    world.writeConfig({ database: undefined });
    return new Cluster(join(world.dir, "data"));
  };

  test("keeps its data, is taken over after kill -9, comes back if it dies, and stops with the gateway", async ({
    world,
  }) => {
    const cluster = embedded(world);
    const first = await world.serve();
    await first.call(track(1));
    expect((await first.kill()).code).toBe(0);
    expect(cluster.server()).toBeUndefined();
    expect((await world.cli("db-url")).stderr).toContain("not running");

    const second = await world.serve();
    const { pid } = cluster.server();
    await second.kill("SIGKILL");
    const third = await world.serve();
    expect(cluster.server().pid).toBe(pid);
    expect(await third.value(track(1))).toBe("1#1");

    const { stdout: url } = await world.cli("db-url");
    const sql = world.connect(url.trim());
    expect(await sql`show listen_addresses`).toEqual([{ listen_addresses: "127.0.0.1" }]);
    await expect(createPool(url.trim().replace(/:\w+@/, ":password@"), "test")`select`).rejects.toThrow(
      "authentication failed",
    );
    process.kill(pid, "SIGKILL");
    await third.call(track(2));
    await expect.poll(() => sql`select from soapcache.current_cache`).toHaveLength(2);
    expect((await third.kill()).code).toBe(0);
    expect(cluster.server()).toBeUndefined();
  });

  test("a second gateway shares it, and takes over when the first stops", async ({ world }) => {
    embedded(world);
    const [first, second] = [await world.serve(), await world.serve()];
    await first.call(track(1));
    await first.kill();
    const cached = { headers: { "Cache-Control": "only-if-cached" } };
    await expect.poll(() => second.value(track(1), cached)).toBe("1#1");
  });

  describe.runIf(process.getuid?.() === 0)("for root's other cases", () => {
    /** A copy of the built package. Hard links, where the file system allows them, make it quick. */
    function install(target) {
      mkdirSync(target, { recursive: true });
      for (const name of ["dist", "sql", "wsdl", "package.json"])
        cpSync(join(ROOT, name), join(target, name), { recursive: true });
      execFileSync("sh", [
        "-c",
        'cp -al "$0" "$1" 2>/dev/null || { rm -rf "$1"; cp -a "$0" "$1"; }',
        join(ROOT, "node_modules"),
        join(target, "node_modules"),
      ]);
      return join(target, "dist/cli/main.js");
    }

    test("it runs for root from a private folder, and not as root", async ({ world }) => {
      const cluster = embedded(world);
      const gateway = client(await world.run(process.execPath, [install(join(world.dir, "package")), "serve"]).ready());
      expect(await gateway.value(track(1))).toBe("1#1");
      expect(readFileSync(`/proc/${cluster.server().pid}/status`, "utf8")).not.toMatch(/Uid:\s+0\s/);
    });

    test("it runs for an ordinary user", async ({ world }) => {
      embedded(world);
      chmodSync(world.dir, 0o777);
      const args = [install(join(world.dir, "package")), "serve"];
      const gateway = client(await world.run(process.execPath, args, { uid: 65534, gid: 65534 }).ready());
      expect(await gateway.value(track(1))).toBe("1#1");
    });
  });
});
