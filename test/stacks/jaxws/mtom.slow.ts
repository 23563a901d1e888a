import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { MINUTE, test } from "../../support/fixtures.js";
import { Running } from "../../support/processes.js";
import { has } from "../../support/tools.js";

const run = promisify(execFile);
const source = (name) => join(import.meta.dirname, name);
const classPath = (folder) => `/usr/share/java/jaxws-rt.jar:/usr/share/java/jaxws-tools.jar:${folder}`;
/** Java's Arrays.hashCode. */
const hashOf = (bytes) => String(Int8Array.from(bytes).reduce((hash, byte) => (Math.imul(hash, 31) + byte) | 0, 1));

describe.skipIf(!has("wsimport", "-version"))("JAX-WS with MTOM", () => {
  const built = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  let server = null;
  let origin = "";

  beforeAll(async () => {
    await run("javac", ["-cp", classPath(built), "-d", built, source("Archive.java")]);
    await run("wsgen", ["-cp", built, "-d", built, "archive.Archive"]);
    server = new Running("java", ["-cp", classPath(built), "archive.Archive"]);
    origin = `http://127.0.0.1:${(await server.printed(/listening on (\d+)\n/))[1]}`;
  });
  afterAll(async () => {
    await server?.kill();
    rmSync(built, { recursive: true });
  });

  /** A client generated from the gateway's WSDL. */
  async function startClient(world, wsdl) {
    const classes = join(world.dir, "classes");
    mkdirSync(classes);
    await run("wsimport", ["-quiet", "-extension", "-p", "generated", "-d", classes, wsdl]);
    await run("javac", ["-cp", classPath(classes), "-d", classes, source("Client.java")]);
    const { child } = world.run("java", ["-cp", classPath(classes), "Client", wsdl], { stdio: "pipe" });
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    return async (line) => {
      child.stdin.write(`${line}\n`);
      const [result, cache, contentType] = (await lines.next()).value.split("\t");
      return { result, how: /detail=(\S+)/.exec(cache)?.[1] ?? /hit|stored/.exec(cache)?.[0], contentType };
    };
  }

  test.for(["soap11", "soap12"])(
    "%s gets hits, attachments, the declared fault and a stale copy",
    async (port, { world }) => {
      const operations = { title: { ttl: "5m" }, scan: { ttl: "5m" }, checksum: { ttl: "5m" } };
      const gateway = await world.gateway({ service: { upstream: `${origin}/${port}`, operations } });
      const call = await startClient(world, `${gateway.url}/tracking?wsdl`);
      const contentType = expect.stringMatching(/^multipart\/related/);

      const expected = {
        "title a": "Title of a",
        "title b": "Title of b",
        "scan 300000": hashOf(Array.from({ length: 300_000 }, (_, at) => at * 7)),
        "checksum x": hashOf(Buffer.alloc(2000, "x")),
        "checksum y": hashOf(Buffer.alloc(2000, "y")),
      };
      for (const how of ["stored", "hit"]) {
        for (const [line, result] of Object.entries(expected))
          expect(await call(line), line).toEqual({ result, how, contentType });
      }
      expect((await call("reads")).result).toBe("5");
      await gateway.settle();
      expect(
        await world.sql`select from soapcache.current_cache where response::text like '%xop:Include%'`,
      ).toHaveLength(1);

      await call("delete a");
      world.clock.advance(6 * MINUTE);
      expect(await call("title a")).toMatchObject({ result: "NotFound_Exception: a is gone", how: "fault" });
      await call("breakDown");
      expect(await call("title b")).toMatchObject({ result: "Title of b", how: "stale-provider-fault" });
    },
  );
});
