import fc from "fast-check";
import pg from "pg";
import { expect } from "vitest";
import { parseExactly } from "../../../src/ways-in/bridge/json-in.js";
import { Scram } from "../../../src/ways-in/bridge/scram.js";
import { cString, Framer, int32, message } from "../../../src/ways-in/bridge/wire.js";
import { test } from "../../support/fixtures.js";
import { connect, freePort } from "../../support/http.js";

async function bridge(world) {
  const port = await freePort();
  await world.gateway({ bridge: { listen: `127.0.0.1:${port}`, password: "pencil", maxMessage: "64KB" } });
  const logIn = async (password = "pencil") => {
    const client = new pg.Client({ host: "127.0.0.1", port, user: "x", password }).on("error", () => undefined);
    await client.connect();
    world.cleanups.push(() => client.end());
    return client;
  };
  const exchange = async (bytes) =>
    Buffer.concat(await connect(`tcp://x:${port}`).end(bytes).toArray()).toString("latin1");
  return { logIn, exchange };
}
const startUp = (version = 3 << 16, ...words) =>
  message("", int32(version), ...["user", "x", ...words, ""].map(cString));

test("SCRAM gives the example of RFC 7677", () => {
  const nonce = "%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
  const challenge = new Scram("pencil", Buffer.from("W22ZaJ0SNY7soEsUEjb6gQ==", "base64")).challenge(
    "n,,n=user,r=rOprNGfwEbeRWgbNEkqO",
    nonce,
  );
  const final = `c=biws,r=rOprNGfwEbeRWgbNEkqO${nonce},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=`;
  expect(challenge.verify(final)).toBe("v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
  expect(challenge.verify(final.replace("p=d", "p=e"))).toBeUndefined();
});

test("the bridge needs the password, runs no SQL, and bounds its messages", async ({ world }) => {
  const { logIn, exchange } = await bridge(world);
  await expect(logIn("wrong")).rejects.toMatchObject({ code: "28P01" });
  expect(await exchange(Buffer.concat([startUp(), message("Q", cString("ping"))]))).toContain("a password is required");
  expect(await exchange(int32(2 ** 30))).toContain("larger than the bridge's limit");
  expect(await exchange(startUp((3 << 16) + 2, "_pq_.x", "1"))).toMatch(/^v.*_pq_\.x.*SCRAM-SHA-256/s);

  const client = await logIn();
  await expect(client.query("select 1")).rejects.toMatchObject({ code: "22023" });
  expect((await client.query("ping")).command).toBe("OK");
  await expect(client.query("x".repeat(70_000))).rejects.toThrow("larger than the bridge's limit");
});

test("no bytes, however mangled, log in or harm the bridge", async ({ world }) => {
  const { logIn, exchange } = await bridge(world);
  const bytes = fc.uint8Array({ maxLength: 40 }).map(Buffer.from);
  const first = message("p", cString("SCRAM-SHA-256"), int32(11), Buffer.from("n,,n=,r=abc"));
  const piece = fc.oneof(
    bytes,
    fc.constant(first),
    fc.constant(message("", int32(80877103))),
    fc.tuple(fc.constantFrom(..."pQXP"), bytes).map(([type, body]) => message(type, body)),
  );
  await fc.assert(
    fc.asyncProperty(fc.boolean(), fc.array(piece, { maxLength: 4 }), async (proper, pieces) => {
      expect(await exchange(Buffer.concat([...(proper ? [startUp()] : []), ...pieces]))).not.toContain(
        "server_version",
      );
    }),
    { seed: 5, numRuns: 300 },
  );
  expect((await (await logIn()).query("ping")).command).toBe("OK");
  expect(world.logs.filter((line) => line.includes('"error"'))).toEqual([]);
});

test("messages come out the same however the bytes are split", () => {
  const messages = fc.array(
    fc.record({ type: fc.constantFrom(..."QpX"), body: fc.uint8Array({ maxLength: 30 }).map(Buffer.from) }),
  );
  fc.assert(
    fc.property(messages, fc.infiniteStream(fc.integer({ min: 1, max: 12 })), (sent, sizes) => {
      const [framer, received] = [new Framer(), []];
      for (let rest = Buffer.concat(sent.map(({ type, body }) => message(type, body))); rest.length > 0; ) {
        const size = sizes.next().value;
        framer.push(rest.subarray(0, size));
        rest = rest.subarray(size);
        for (let next = framer.next(true, 100); next; next = framer.next(true, 100)) received.push(next);
      }
      expect(received).toEqual(sent);
    }),
    { seed: 6, numRuns: 300 },
  );
});

test("exact parsing turns numbers into their text and changes nothing else", () => {
  fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      const json = JSON.stringify(value);
      expect(parseExactly(json)).toEqual(
        JSON.parse(json, (_key, item) => (typeof item === "number" ? JSON.stringify(item) : item)),
      );
    }),
    { seed: 7, numRuns: 500 },
  );
});
