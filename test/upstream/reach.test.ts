import { execFileSync } from "node:child_process";
import dns from "node:dns";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { describe, expect, onTestFinished, vi } from "vitest";
import { SqlCalls } from "../../src/ways-in/bridge/sql-calls.js";
import { certificate } from "../support/certificate.js";
import { MINUTE, test } from "../support/fixtures.js";
import { freePort, listen } from "../support/http.js";
import { operation, result, textIn, track, WSA } from "../support/messages.js";
import { has } from "../support/tools.js";

const faultOf = (reply) => textIn(reply.text, "faultstring").replaceAll("&quot;", '"');

describe("a connection that the provider has dropped while it was idle", () => {
  const resetsWhenReused = ({ socket, number }) => {
    if (socket.used) return void socket.resetAndDestroy();
    socket.used = true;
    return result(number);
  };

  test("costs a cacheable call nothing, and an uncached one is not sent again", async ({ gateway, provider }) => {
    provider.answer(resetsWhenReused);
    expect([await gateway.value(track(1)), await gateway.value(track(2))]).toEqual(["1", "3"]);
    await gateway.call(operation("Pay"));
    expect(faultOf(await gateway.call(operation("Pay")))).toContain("set keepAlive: false");
    expect(provider.calls).toBe(5);
  });

  test("cannot happen with keepAlive: false", async ({ world, provider }) => {
    provider.answer(resetsWhenReused);
    const gateway = await world.gateway({ service: { keepAlive: false } });
    expect([await gateway.value(operation("Pay")), await gateway.value(operation("Pay"))]).toEqual(["1", "2"]);
  });

  test("is tried only once more", async ({ gateway, provider }) => {
    await gateway.call(track(1));
    provider.answer(({ socket }) => void socket.resetAndDestroy());
    expect((await gateway.call(track(2))).cache).toContain("provider-reset");
    expect(provider.calls).toBe(3);
  });
});

test.for([
  ["says that it closes", "Connection: close\r\n"],
  ["does not say so", ""],
])("a provider that refuses an upload at once, hangs up and %s is heard", async ([, header], { world }) => {
  const refusal = `HTTP/1.1 413 Too Large\r\n${header}Content-Length: 2\r\n\r\nno`;
  const server = net.createServer((socket) =>
    socket.on("error", () => undefined).once("data", () => socket.pause().write(refusal, () => socket.destroy())),
  );
  const upstream = `http://127.0.0.1:${await listen(server)}/`;
  world.cleanups.push(() => server.close());
  const gateway = await world.gateway({ service: { upstream } });
  // More than the network takes at once.
  const upload = operation("Upload", "x".repeat(8_000_000));
  for (let call = 0; call < 3; call++) expect(await gateway.call(upload)).toMatchObject({ status: 413, text: "no" });
});

describe("sloppy HTTP", () => {
  const BODY = result("x");
  const length = `Content-Length: ${BODY.length}`;
  const head = (...lines) => `${["HTTP/1.1 200 OK", "Content-Type: text/xml", ...lines].join("\r\n")}\r\n\r\n`;

  /** The answers of a strict service and of a lenient one. */
  async function answersTo(world, raw) {
    const server = net.createServer((socket) =>
      socket.on("error", () => undefined).once("data", () => socket.end(raw, "latin1")),
    );
    const upstream = `http://127.0.0.1:${await listen(server)}/`;
    world.cleanups.push(() => server.close());
    const gateway = await world.gateway({ services: { tracking: { upstream }, lenient: { upstream, lenient: true } } });
    const options = { maxHeaderSize: 2 ** 20 };
    return [await gateway.call(track(1), options), await gateway.call(track(1), { ...options, path: "/../lenient" })];
  }

  test.for([
    ["bare line feeds", head(length).replaceAll("\r", "") + BODY],
    ["a folded header", head(length, "X-A: b", " c") + BODY],
    ["a control byte in a cookie", head(length, "Set-Cookie: a=\x01b") + BODY],
    [
      "a length beside chunks",
      `${head("Content-Length: 9", "Transfer-Encoding: chunked")}${BODY.length.toString(16)}\r\n${BODY}\r\n0\r\n\r\n`,
    ],
  ])("with %s is relayed under lenient, which the fault names", async ([, raw], { world }) => {
    const [strict, lenient] = await answersTo(world, raw);
    expect(faultOf(strict)).toMatch(/not valid HTTP \(.+\); set lenient: true/);
    expect(lenient).toMatchObject({ status: 200, text: BODY });
  });

  test("with a space before a colon does not pass its hop-by-hop headers on under lenient", async ({ world }) => {
    const chunks = `${BODY.length.toString(16)}\r\n${BODY}\r\n0\r\n\r\n`;
    const [, lenient] = await answersTo(world, head("Transfer-Encoding : chunked", "Upgrade : h2c") + chunks);
    expect(lenient.text).toBe(BODY);
    expect(lenient.rawHeaders.join()).not.toMatch(/Transfer-Encoding|Upgrade/);
  });

  test.for(["Zo\xeb", "Zo\xc3\xab"])("with the file name %j keeps its bytes", async (name, { world }) => {
    const disposition = `attachment; filename="${name}"`;
    for (const reply of await answersTo(world, head(length, `Content-Disposition: ${disposition}`) + BODY))
      expect(reply.headers["content-disposition"]).toBe(disposition);
  });

  test.for([
    ["a repeated length", head(length, length) + BODY, /Duplicate Content-Length.*not even lenient/],
    ["no head", BODY, /Expected HTTP.*not even lenient/],
    ["endless headers", head(length, `X-A: ${"a".repeat(200_000)}`) + BODY, /over 128 KB of HTTP headers/],
    ["another protocol", "HTTP/1.1 101 OK\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n", /another protocol/],
  ])("with %s gets a fault that says so", async ([, raw, cause], { world }) => {
    for (const reply of await answersTo(world, raw)) expect(faultOf(reply)).toMatch(cause);
  });

  test.for([
    ["18 KB of headers", head(length, `X-A: ${"a".repeat(18_000)}`) + BODY],
    ["stray bytes behind the reply", `${head(length)}${BODY}\r\nxx`],
  ])("with %s is relayed as it is", async ([, raw], { world }) => {
    for (const reply of await answersTo(world, raw)) expect(reply.text).toBe(BODY);
  });
});

test.for([
  ["blank lines before its declaration", `\r\n\n<?xml version="1.0" encoding="utf-8"?>${result("a b")}`],
  ["a forbidden reference", result("a&#x1E;b")],
  ["a forbidden character", result("a\0b")],
])("a reply with %s is cached under lenient, as it is, and SQL can read it", async ([, body], { world, provider }) => {
  provider.answer(body);
  expect((await (await world.gateway()).call(track(1))).cache).toContain("detail=malformed");
  const gateway = await world.gateway({ service: { lenient: true } });
  await gateway.call(track(1));
  expect(await gateway.call(track(1))).toMatchObject({ text: body, cache: expect.stringContaining("hit") });
  const sqlCalls = new SqlCalls({ ...gateway.core, gatewayUrl: () => gateway.url, log: console });
  const { payload } = await sqlCalls.call({ service: "tracking", action: "", input: track(1) });
  expect(
    (await world.sql`select xpath('normalize-space(/*)', xmlparse(document ${payload}))::text as value`)[0].value,
  ).toContain("a b");
  await gateway.settle();
  expect(await world.rows("current_cache", "(xpath('normalize-space(/*)', response))[1]::text as value")).toEqual([
    { value: "a b" },
  ]);
});

describe.skipIf(!has("openssl", "version"))("TLS", () => {
  const WEAK = "DEFAULT@SECLEVEL=0";
  const openssl = (world, line) => execFileSync("openssl", line.split(" "), { cwd: world.dir, stdio: "pipe" });

  test.for([
    [
      "TLS 1.0",
      () => ({ minVersion: "TLSv1", maxVersion: "TLSv1", ciphers: WEAK }),
      "tls.minVersion: TLSv1",
      { minVersion: "TLSv1" },
    ],
    [
      "a 1,024-bit DH key",
      (world) => ({
        maxVersion: "TLSv1.2",
        ciphers: "DHE-RSA-AES128-GCM-SHA256@SECLEVEL=0",
        dhparam: openssl(world, "genpkey -genparam -algorithm DH -pkeyopt dh_paramgen_prime_len:1024"),
      }),
      undefined,
      { ciphers: WEAK },
    ],
    [
      "an old cipher alone",
      () => ({ maxVersion: "TLSv1.2", ciphers: "CAMELLIA128-SHA@SECLEVEL=0" }),
      "tls.ciphers",
      { ciphers: "ALL@SECLEVEL=0" },
    ],
  ])(
    "a provider with %s is reached with the setting that the fault names",
    async ([, serverOptions, named, tls], { world }) => {
      const server = certificate(world, "server", "rsa:2048");
      const provider = await world.anotherProvider({ ...server.pem, ...serverOptions(world) });
      const call = async (more) =>
        (await world.gateway({ service: { upstream: provider.url, tls: { ca: server.files.cert, ...more } } })).call(
          operation("Pay"),
        );
      // Whether OpenSSL's default takes the key depends on Node's version.
      const first = await call({});
      if (named || first.status !== 200) expect(faultOf(first)).toContain(named ?? "tls.ciphers");
      expect((await call(tls)).status).toBe(200);
    },
  );

  test("a client certificate comes from a .p12 file, and what is wrong with the settings is named", async ({
    world,
  }) => {
    const [server, own] = [certificate(world, "server"), certificate(world, "client")];
    const provider = await world.anotherProvider({ ...server.pem, ca: own.pem.cert, requestCert: true });
    openssl(world, "pkcs12 -export -in client.crt -inkey client.key -out client.p12 -passout pass:sesame");
    openssl(world, "pkcs12 -export -legacy -in client.crt -inkey client.key -out old.p12 -passout pass:sesame");
    const start = (tls) =>
      world.gateway({ service: { upstream: provider.url, tls: { ca: server.files.cert, ...tls } } });

    expect(faultOf(await (await start({})).call(track(1)))).toContain("tls.pfx");
    expect(await (await start({ pfx: "client.p12", passphrase: "sesame" })).value(track(1))).toBe("1#1");
    await expect(start({ pfx: "client.p12" })).rejects.toThrow("tls.passphrase is missing or wrong");
    await expect(start({ pfx: "old.p12", passphrase: "sesame" })).rejects.toThrow("openssl pkcs12 -legacy");
    await expect(start({ cert: "client.p12", key: "client.key" })).rejects.toThrow("as tls.pfx");
    await expect(start({ ciphers: "NOPE" })).rejects.toThrow('cannot use tls.ciphers "NOPE"');
  });

  test("a provider without secure renegotiation is reached with the setting that the fault names", async ({
    world,
  }) => {
    // Node's server always offers it, so a relay takes the offer out of its hello. The handshake cannot finish after
    // that, but it gets past the client's check only with the setting.
    const server = certificate(world, "server");
    const provider = await world.anotherProvider({ ...server.pem, maxVersion: "TLSv1.2" });
    const offer = Buffer.from("ff01000100", "hex");
    const relay = net.createServer((near) => {
      const far = net.connect(provider.port, "127.0.0.1").on("error", () => undefined);
      near.on("error", () => undefined).pipe(far);
      far
        .on("close", () => near.destroy())
        .on("data", (data) => {
          if (data.includes(offer)) data[data.indexOf(offer) + 1] = 0x7f;
          near.write(data);
        });
    });
    const upstream = `https://127.0.0.1:${await listen(relay)}/`;
    world.cleanups.push(() => relay.close());
    const faultWith = async (tls) =>
      faultOf(
        await (await world.gateway({ service: { upstream, tls: { ca: server.files.cert, ...tls } } })).call(track(1)),
      );
    expect(await faultWith({})).toContain("set tls.legacyRenegotiation: true");
    expect(await faultWith({ legacyRenegotiation: true })).not.toContain("enegotiation");
  });

  test.for([403, 407])(
    "a proxy's %i is no reply of the provider's, so the stale copy stands in",
    async (status, { world }) => {
      const server = certificate(world, "server");
      const provider = await world.anotherProvider(server.pem);
      const service = { upstream: provider.url, tls: { ca: server.files.cert } };
      const direct = await world.gateway({ service });
      await direct.call(track(1));
      await direct.stop();

      const proxy = http
        .createServer()
        .on("connect", (_request, socket) => socket.end(`HTTP/1.1 ${status} No\r\nContent-Length: 6\r\n\r\n<html>`));
      world.cleanups.push(() => proxy.close());
      const gateway = await world.gateway({
        service: { ...service, proxy: `http://127.0.0.1:${await listen(proxy)}` },
      });
      world.clock.advance(6 * MINUTE);
      expect((await gateway.call(track(1))).cache).toContain("stale-provider-unreachable");
      expect(faultOf(await gateway.call(track(2)))).toContain(`the proxy answered HTTP ${status}`);
    },
  );
});

test("a provider with two addresses, whose first loses a SYN, is waited for", async ({ world }) => {
  // A stopped process accepts nothing, so once its backlog is full the kernel drops each SYN.
  const port = await freePort();
  const script = `require("http").createServer((_, reply) => reply.end("late")).listen({ port: ${port}, host: "127.0.0.1", backlog: 1 }, () => console.log("up"))`;
  const provider = world.run(process.execPath, ["-e", script]);
  await provider.printed(/up/);
  provider.child.kill("SIGSTOP");
  const fillers = [1, 2].map(() => net.connect(port, "127.0.0.1").on("error", () => undefined));
  await Promise.all(fillers.map((socket) => once(socket, "connect")));
  world.cleanups.push(() => fillers.map((socket) => socket.destroy()));

  const gateway = await world.gateway({ service: { upstream: `http://two.example:${port}/` } });
  const addresses = [
    { address: "127.0.0.1", family: 4 },
    { address: "::1", family: 6 },
  ];
  const lookup = vi.spyOn(dns, "lookup").mockImplementation((_name, _options, done) => {
    if (lookup.mock.calls.length > 1) provider.child.kill("SIGCONT");
    done(null, addresses);
  });
  onTestFinished(() => lookup.mockRestore());
  expect((await gateway.call(operation("Pay"))).text).toBe("late");
  expect(lookup).toHaveBeenCalledTimes(2);
});

test("a query that upstream has already is sent once", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { upstream: `${provider.url}?tenant=one` } });
  await gateway.call(track(1), { path: "?a=1&tenant=one" });
  expect(provider.last.url).toBe("/svc?tenant=one&a=1");
});

test("the age that a reply came with counts in Age and against max-age, and the ttl starts afresh", async ({
  world,
  gateway,
  provider,
}) => {
  provider.answer({ headers: { Age: "590", "Cache-Control": "s-maxage=0" }, body: result("x") });
  await gateway.call(track(1));
  world.clock.advance(MINUTE);
  expect(Number((await gateway.call(track(1))).headers.age)).toBeGreaterThanOrEqual(650);
  expect(provider.calls).toBe(1);
  await gateway.call(track(1), { headers: { "Cache-Control": "max-age=600" } });
  expect(provider.calls).toBe(2);
});

test("the gateway's fault has a wsa:Action for a caller who sent one and no MessageID", async ({
  gateway,
  provider,
}) => {
  await provider.stop();
  const { text } = await gateway.call(
    operation("Notify", "", { header: `<Action xmlns="${WSA}">urn:notify</Action>` }),
  );
  expect([textIn(text, "Action"), textIn(text, "RelatesTo")]).toEqual([`${WSA}/soap/fault`, undefined]);
});
