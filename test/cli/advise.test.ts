import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { loadConfig } from "../../src/config/load.js";
import { test } from "../support/fixtures.js";
import { post } from "../support/http.js";
import { answerRates, RATE_SETTINGS, rate, sendRates } from "../support/observing.js";
import { CLI } from "../support/processes.js";

const answering = (world, input, ...args) => {
  const running = world.run(process.execPath, [CLI, ...args], { stdio: "pipe" });
  running.child.stdin.end(input);
  return running.exited;
};

test("advise explains, and writes only what is named or confirmed", { timeout: 120_000 }, async ({
  world,
  provider,
}) => {
  answerRates(world);
  await sendRates(world, await world.gateway({ service: { observe: true } }));
  const text = (operations) =>
    `# Café\ndatabase: ${world.url}\nservices:\n  tracking:\n    upstream: ${provider.url} # theirs\n${operations}`;
  const file = world.write("soapcache.yaml", text(""));

  const { stdout } = await world.cli("advise");
  expect(stdout).toMatch(
    /GetRate: cache\n.*95% confidence.*<- advised.*perCallFields:\n +- \/\/Txn.*Poke: do not cache/s,
  );
  const { operations } = JSON.parse((await world.cli("advise", "tracking", "--json", "--max-wrong", "5%")).stdout);
  expect(operations[0]).toMatchObject({
    service: "tracking",
    verdict: "cache",
    settings: RATE_SETTINGS,
    wrongRatio: 0,
  });

  for (const [args, message] of [
    [["trackin"], 'did you mean "tracking"'],
    [["tracking", "GetRates"], 'did you mean "GetRate"'],
    [["--max-wrong", "1"], "write 1%"],
    [["--write"], "name the operations"],
    [["tracking", "GetRate", "Poke", "--write"], "Poke is not advised"],
  ]) {
    expect(await world.cli("advise", ...args)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  }
  expect(await answering(world, "n\n", "advise", "--write")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^\+ +GetRate:/m),
  });
  expect(readFileSync(file, "utf8")).toBe(text(""));

  // As Notepad saves it, with a pattern whose settings the new entry must keep.
  const saved = (content) => Buffer.from(`\ufeff${content.replaceAll("\n", "\r\n")}`, "utf16le");
  const pattern = text("    operations:\n      Get*: { history: 3, perCallFields: //Nonce } # all reads\n");
  world.write("soapcache.yaml", saved(pattern));
  expect((await answering(world, "y\n", "advise", "--write")).stdout).toContain("with GetRate cached");
  const written = readFileSync(file);
  expect(written.subarray(0, saved(pattern).length)).toEqual(saved(pattern));
  expect(written.toString("utf16le")).not.toMatch(/[^\r]\n/);
  expect(loadConfig(file).services.tracking.operations.GetRate).toMatchObject({
    history: 3,
    credentials: "partition",
    perCallFields: [{ request: "//Nonce" }, { request: "//Txn" }],
  });
  expect((await world.cli("advise", "--write", "--yes")).stdout).toContain("it has a ttl already");
  expect(readFileSync(file)).toEqual(written);

  const shared = text("    operations: &both {}\n  other:\n    upstream: http://127.0.0.1:1/\n    operations: *both\n");
  world.write("soapcache.yaml", shared);
  expect((await world.cli("advise", "--operation", "GetRate", "--write")).stderr).toContain("an anchor");
  expect(readFileSync(file, "utf8")).toBe(shared);
});

test("from serve --observe with no config to a config that caches", { timeout: 120_000 }, async ({
  world,
  provider,
}) => {
  answerRates(world);
  const gateway = await world.serve("--upstream", provider.url, "--observe", "--listen", "127.0.0.1:0");
  expect(await world.cli("advise")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("Nothing has been observed"),
  });
  const verdict = async () => {
    for (let call = 0; call < 600; call++) await post(gateway.url, rate(call % 23));
    return JSON.parse((await world.cli("advise", "--json", "--max-wrong", "5%")).stdout).operations[0].verdict;
  };
  await expect.poll(verdict, { timeout: 40_000 }).toBe("cache");
  await gateway.kill();
  expect(existsSync(join(world.dir, "soapcache.yaml"))).toBe(false);

  expect((await world.cli("advise", "--write", "--yes", "--max-wrong", "5%")).stdout).toContain("Wrote soapcache.yaml");
  const cached = await world.serve("--listen", "127.0.0.1:0");
  expect((await post(cached.url, rate(1))).cache).toContain("stored");
});
