import { randomBytes } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import zlib from "node:zlib";
import iconv from "iconv-lite";
import { describe, expect } from "vitest";
import { certificate } from "../../support/certificate.js";
import { test } from "../../support/fixtures.js";
import { connect, deferred, listen, send } from "../../support/http.js";
import { envelope, operation, result, textIn, track } from "../../support/messages.js";
import { has } from "../../support/tools.js";

async function raw(gateway, ...parts) {
  const socket = connect(gateway.url);
  for (const part of parts) socket.write(part);
  return Buffer.concat(await socket.toArray()).toString();
}

describe("encodings", () => {
  const forms = [
    ["UTF-8 with a BOM", (xml) => Buffer.from(`\uFEFF${xml}`), "text/xml"],
    ["UTF-16LE", (xml) => iconv.encode(xml, "utf-16le", { addBOM: true }), "text/xml; charset=utf-16"],
    ["UTF-16BE without a BOM", (xml) => iconv.encode(xml, "utf-16be"), "text/xml; charset=utf-16be"],
    ["ISO-8859-1 by charset", (xml) => iconv.encode(xml, "latin1"), 'text/xml; charset="ISO-8859-1"'],
    [
      "Windows-1252 by declaration",
      (xml) => iconv.encode(`<?xml version="1.0" encoding="windows-1252"?>${xml}`, "cp1252"),
      "text/xml",
    ],
  ];

  test.for(forms)(
    "%s shares the entry, keeps its bytes, and reads as xml in SQL",
    async ([, encode, type], { gateway, provider, world }) => {
      const headers = { "Content-Type": type };
      provider.answer({ headers, body: encode(result("Müller")) });
      await gateway.call(encode(track("Köln")), { headers });
      expect(provider.last.bytes).toEqual(encode(track("Köln")));
      expect(await gateway.call(track("Köln"))).toMatchObject({
        bytes: encode(result("Müller")),
        headers: { "content-type": type },
      });
      expect(provider.calls).toBe(1);
      await gateway.settle();
      expect(
        await world.rows("current_cache", "message_key, (xpath('string(/*)', response))[1]::text as value"),
      ).toEqual([{ message_key: "Köln", value: "Müller" }]);
    },
  );
});

describe("compression", () => {
  test.for([
    ["gzip", zlib.gzipSync],
    ["deflate", zlib.deflateSync],
    ["deflate", zlib.deflateRawSync],
  ])("%s works both ways, and each caller gets what it accepts", async ([coding, compress], { gateway, provider }) => {
    provider.answer({ headers: { "Content-Encoding": coding }, body: compress(result("x")) });
    const first = await gateway.call(compress(track(42)), {
      headers: { "Content-Encoding": coding, "Accept-Encoding": coding },
    });
    expect(provider.last.bytes).toEqual(compress(track(42)));
    expect(first.bytes).toEqual(compress(result("x")));

    const accepting = (value) => gateway.call(track(42), { headers: value ? { "Accept-Encoding": value } : {} });
    for (const value of ["", "gzip;q=0", "br"]) {
      const reply = await accepting(value);
      expect([reply.text, reply.headers["content-encoding"]]).toEqual([result("x"), undefined]);
    }
    for (const [value, chosen] of [
      ["gzip, deflate", "gzip"],
      ["gzip, deflate", "gzip"],
      ["gzip;q=0.5, deflate", "deflate"],
    ]) {
      const reply = await accepting(value);
      expect([zlib.unzipSync(reply.bytes).toString(), reply.headers["content-encoding"]]).toEqual([
        result("x"),
        chosen,
      ]);
    }
    expect(provider.calls).toBe(1);
  });
});

describe("HTTP", () => {
  test("chunked, HTTP/1.0 and Expect: 100-continue callers share an entry", async ({ gateway, provider }) => {
    const body = track(42);
    const head = (version) =>
      `POST /tracking HTTP/${version}\r\nHost: x\r\nConnection: close\r\nContent-Type: text/xml\r\n`;
    const chunks = [body.slice(0, 9), body.slice(9), ""].map((chunk) => `${chunk.length.toString(16)}\r\n${chunk}\r\n`);
    expect(
      await raw(gateway, `${head("1.1")}Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n`, ...chunks),
    ).toMatch(/^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 200 OK.*42#1/s);
    expect(provider.last.headers).toMatchObject({ "content-length": String(body.length) });
    expect(provider.last.headers).not.toHaveProperty("expect");
    expect(await raw(gateway, `${head("1.0")}Content-Length: ${body.length}\r\n\r\n${body}`)).toMatch(
      /hit.*\r\n\r\n<s:Env.*42#1/s,
    );
  });

  test("header names keep their case, and hop-by-hop headers are dropped", async ({ gateway, provider }) => {
    provider.answer({ headers: { "X-MiXed": "1", Connection: "X-Back", "X-Back": "1" }, body: result("x") });
    const headers = {
      SOAPAction: '"urn:a"',
      "X-CamelCase": "1",
      Connection: "X-Hop",
      "X-Hop": "1",
      TE: "trailers",
      "Proxy-Authorization": "x",
    };
    const reply = await gateway.call(track(42), { headers });
    const names = provider.last.rawHeaders.filter((_, index) => index % 2 === 0);
    expect(names.sort()).toEqual(["Connection", "Content-Length", "Content-Type", "Host", "SOAPAction", "X-CamelCase"]);
    expect(provider.last.headers).toMatchObject({ soapaction: '"urn:a"', host: `127.0.0.1:${provider.port}` });
    expect(reply.rawHeaders).toContain("X-MiXed");
    expect(reply.headers).not.toHaveProperty("x-back");
  });

  test("the path suffix and query are passed on, but cannot climb out of the upstream", async ({
    gateway,
    provider,
  }) => {
    await gateway.call(track(1), { path: "/v2/a%20b?x=1" });
    expect(provider.last.url).toBe("/svc/v2/a%20b?x=1");
    for (const path of ["/../admin", "/%2e%2E/admin", "/a/..%2f..", "/..;/admin", "/..\\admin"]) {
      expect((await send(gateway.url, { path: `/tracking${path}`, body: track(1) })).status, path).toBe(400);
    }
    expect(provider.calls).toBe(1);
  });
});

describe("streaming", () => {
  test("an MTOM request reaches the provider before it has ended, untouched and past limits.request", async ({
    world,
  }) => {
    const [firstChunk, received] = [deferred(), []];
    const origin = http.createServer((request, response) => {
      request.on("data", (chunk) => firstChunk.resolve(received.push(chunk))).on("end", () => response.end("ok"));
    });
    const upstream = `http://127.0.0.1:${await listen(origin)}/`;
    world.cleanups.push(() => origin.close());
    const gateway = await world.gateway({ service: { upstream }, limits: { request: "1KB" } });
    const parts = [Buffer.from(`--b\r\n\r\n${track(42)}\r\n--b\r\n\r\n`), randomBytes(2 ** 20)];

    const request = http.request(`${gateway.url}/tracking`, {
      method: "POST",
      headers: { "Content-Type": "multipart/related; boundary=b" },
    });
    request.write(parts[0]);
    await firstChunk.promise;
    const [response] = await once(request.end(parts[1]), "response");
    expect(response.resume().headers["cache-status"]).toContain("detail=attachments");
    expect(Buffer.concat(received).equals(Buffer.concat(parts))).toBe(true);
  });

  test.for([
    ["multipart/related; boundary=b", "attachments"],
    ["text/xml", "too-large"],
  ])("a large %s reply reaches the caller before it has ended", async ([type, detail], { world, provider }) => {
    const gateway = await world.gateway({ limits: { reply: "64KB" } });
    const [body, started] = [Buffer.from(result("x".repeat(500_000))), deferred()];
    provider.answer(async (_call, response) => {
      response.writeHead(200, { "Content-Type": type }).write(body.subarray(0, 200_000));
      await started.promise;
      response.end(body.subarray(200_000));
    });
    const [response] = await once(
      http.request(`${gateway.url}/tracking`, { method: "POST" }).end(track(42)),
      "response",
    );
    started.resolve();
    expect(Buffer.concat(await response.toArray()).equals(body)).toBe(true);
    expect(response.headers["cache-status"]).toContain(`detail=${detail}`);
  });

  test("a streamed reply that the provider cuts off does not look complete", async ({ world, provider }) => {
    const gateway = await world.gateway({ limits: { reply: "1KB" }, service: { timeout: "300ms" } });
    provider.answer((_call, response) => void response.write("x".repeat(5000)));
    await expect(gateway.call(track(42))).rejects.toThrow(/aborted|hang up/);
  });
});

describe("limits", () => {
  const limits = { request: "64KB", decompressed: "128KB", depth: 20, slowSender: "300ms" };
  const large = (bytes) => operation("Pay", "x".repeat(bytes));

  test.for([
    ["limits.request (64KB)", large(3_000_000), {}],
    ["limits.request (64KB)", large(70_000), { "Transfer-Encoding": "chunked" }],
    ["limits.decompressed (128KB)", zlib.gzipSync(large(20_000_000)), { "Content-Encoding": "gzip" }],
    ["limits.depth (20)", envelope("<a>".repeat(5000)), {}],
    ["1000 attributes", envelope(`<a ${Array.from({ length: 1001 }, (_, index) => `a${index}=""`).join(" ")}/>`), {}],
  ])("past %s the fault names it", async ([name, body, headers], { world, provider }) => {
    const gateway = await world.gateway({ limits });
    const reply = await gateway.call(body, { headers });
    expect(textIn(reply.text, "faultcode")).toBe("soap:Client");
    expect(textIn(reply.text, "faultstring")).toContain(name);
    expect(provider.calls).toBe(0);
    expect((await gateway.call(large(60_000))).status).toBe(200);
  });

  test("a sender that stops is cut off, in its body with a fault", async ({ world }) => {
    const gateway = await world.gateway({ limits });
    expect(await raw(gateway, "POST /tracking HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n<s")).toMatch(
      / 408 .*limits.slowSender/s,
    );
    expect(await raw(gateway, "POST /tracking HTTP/1.1\r\nHo")).toMatch(/ 408 /);
    const stalled =
      "POST /tracking HTTP/1.1\r\nHost: x\r\nContent-Type: multipart/related\r\nContent-Length: 99\r\n\r\n--b";
    expect(await raw(gateway, stalled)).toMatch(/ 408 .*limits.slowSender/s);
  });
});

describe("connections that authenticate", () => {
  test("NTLM gets a provider connection of its own, and nothing on it is cached or shared", async ({
    gateway,
    provider,
  }) => {
    provider.answer(({ headers, socket }) => {
      if (headers.authorization === "NTLM hello") {
        socket.challenged = true;
        return { status: 401, headers: { "WWW-Authenticate": "NTLM challenge" } };
      }
      if (socket.challenged && headers.authorization) socket.user = headers.authorization.slice(5);
      return result(socket.user ?? "anonymous");
    });
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    expect((await gateway.call(track(1), { agent, headers: { Authorization: "NTLM hello" } })).status).toBe(401);
    expect(await gateway.value(track(1))).toBe("anonymous");
    expect(await gateway.value(track(1), { agent, headers: { Authorization: "NTLM ann" } })).toBe("ann");
    expect(await gateway.value(track(1), { agent })).toBe("ann");
    expect(await gateway.value(track(2), { agent })).toBe("ann");
    const pinned = provider.last.socket;
    expect(await gateway.value(track(2))).toBe("anonymous");
    agent.destroy();
    await expect.poll(() => pinned.destroyed).toBe(true);
  });
});

describe.skipIf(!has("openssl", "version"))("TLS and proxies", () => {
  async function startProxy(world) {
    const seen = [];
    const proxy = http.createServer((request, response) => {
      seen.push([request.url, request.headers["proxy-authorization"]]);
      response.end(result("by proxy"));
    });
    proxy.on("connect", (request, socket) => {
      seen.push([request.url, request.headers["proxy-authorization"]]);
      const far = net.connect(Number(request.url.split(":")[1]), "127.0.0.1", () =>
        socket.write("HTTP/1.1 200 OK\r\n\r\n"),
      );
      socket
        .on("error", () => undefined)
        .pipe(far.on("error", () => undefined))
        .pipe(socket);
    });
    world.cleanups.push(() => proxy.close());
    return { seen, url: `http://u:p%40@127.0.0.1:${await listen(proxy)}` };
  }

  test("the listener speaks TLS", async ({ world }) => {
    const own = certificate(world, "gateway");
    const gateway = await world.gateway({ tls: own.files });
    expect(gateway.url).toMatch(/^https:/);
    expect(await gateway.value(track(42), { ca: own.pem.cert })).toBe("42#1");
  });

  test("a provider is verified against a custom CA and shown a client certificate, also through a proxy", async ({
    world,
  }) => {
    const [server, own] = [certificate(world, "server"), certificate(world, "client")];
    const provider = await world.anotherProvider({ ...server.pem, ca: own.pem.cert, requestCert: true });
    const proxy = await startProxy(world);
    const tls = { ca: server.files.cert, ...own.files };
    const through = async (service, number) =>
      (await world.gateway({ service: { upstream: provider.url, ...service } })).call(track(number));

    expect((await through({}, 1)).text).toMatch(/self.signed certificate/);
    expect((await through({ proxy: proxy.url }, 1)).text).toMatch(/self.signed certificate/);
    expect((await through({ tls: { ca: tls.ca } }, 1)).status).toBe(500);
    expect((await through({ tls }, 2)).text).toBe(result("2#1"));
    expect((await through({ tls, proxy: proxy.url }, 3)).text).toBe(result("3#2"));
    expect(proxy.seen.at(-1)).toEqual([`127.0.0.1:${provider.port}`, `Basic ${btoa("u:p@")}`]);
  });

  test.for(["directly", "through a proxy"])(
    "an HTTPS provider's connections are reused, and NTLM works: %s",
    async (route, { world }) => {
      const server = certificate(world, "server");
      const provider = await world.anotherProvider(server.pem);
      const proxy = route === "directly" ? undefined : (await startProxy(world)).url;
      const gateway = await world.gateway({
        service: { upstream: provider.url, proxy, tls: { ca: server.files.cert } },
      });
      const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
      world.cleanups.push(() => agent.destroy());
      for (const number of [1, 2, 3]) await gateway.call(track(number));
      for (const step of ["hello", "ann"])
        await gateway.call(track(1), { agent, headers: { Authorization: `NTLM ${step}` } });

      const sockets = provider.requests.map(({ socket }) => socket);
      expect(sockets.map((socket) => sockets.indexOf(socket))).toEqual([0, 0, 0, 3, 3]);
    },
  );

  test("in a tunnel, a certificate for another host is refused", async ({ world }) => {
    const server = certificate(world, "localhost", undefined, "DNS:localhost");
    const provider = await world.anotherProvider(server.pem);
    const service = { upstream: provider.url, proxy: (await startProxy(world)).url, tls: { ca: server.files.cert } };
    expect((await (await world.gateway({ service })).call(track(1))).text).toContain("does not match");
  });

  test("the admin port speaks TLS, and nothing else", async ({ world }) => {
    const own = certificate(world, "admin");
    const { adminUrl } = await world.gateway({
      admin: { listen: 0, token: "t", tls: { cert: "admin.crt", key: "admin.key" } },
    });
    const options = { ca: own.pem.cert, headers: { Authorization: "Bearer t" } };
    expect(adminUrl).toMatch(/^https:/);
    expect((await send(`${adminUrl}/metrics`, options)).text).toContain("soapcache_up");
    await expect(send(`${adminUrl.replace("https", "http")}/healthz`)).rejects.toThrow();
  });

  test("a plain provider is named in the request to the proxy", async ({ world, provider }) => {
    const proxy = await startProxy(world);
    expect(await (await world.gateway({ service: { proxy: proxy.url } })).value(track(1))).toBe("by proxy");
    expect(proxy.seen).toEqual([[provider.url, `Basic ${btoa("u:p@")}`]]);
  });
});
