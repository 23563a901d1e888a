import { execFileSync } from "node:child_process";
import { chownSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, inject } from "vitest";
import { serverAccount } from "../../../src/storage/database/embedded/binaries.js";
import { runScript } from "../../../src/storage/database/sql-text.js";
import { functionsScript, generateFunctions } from "../../../src/ways-in/bridge/functions.js";
import { installScript } from "../../../src/ways-in/bridge/install.js";
import { TypedService } from "../../../src/ways-in/bridge/typed-service.js";
import { certificate } from "../../support/certificate.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { freePort } from "../../support/http.js";
import { envelope, fault, operation, result, textIn, track } from "../../support/messages.js";
import { Running } from "../../support/processes.js";
import { CORPUS, has, hasCorpus, ROOT } from "../../support/tools.js";

const DEBIAN = "/usr/lib/postgresql/15/bin";
const servers = has(`${DEBIAN}/postgres`, "--version") ? ["embedded", "PostgreSQL 15"] : ["embedded"];
const hasPsql = has("psql", "--version");
const urls = { embedded: inject("serverUrl") };
const debian = {};

beforeAll(async () => {
  if (servers.length === 1) return;
  const account = serverAccount();
  debian.dir = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  if (account) chownSync(debian.dir, account.uid, account.gid);
  writeFileSync(join(debian.dir, "password"), "secret");
  const options = { ...account, cwd: debian.dir, env: { HOME: debian.dir } };
  execFileSync(
    `${DEBIAN}/initdb`,
    "-D data -U admin --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync".split(" "),
    options,
  );
  const port = await freePort();
  debian.process = new Running(
    `${DEBIAN}/postgres`,
    ["-D", "data", "-F", "-h", "127.0.0.1", "-k", "", "-p", String(port)],
    options,
  );
  await debian.process.printed(/ready to accept/);
  urls["PostgreSQL 15"] = `postgres://admin:secret@127.0.0.1:${port}/postgres`;
});
afterAll(async () => {
  await debian.process?.kill("SIGINT");
  if (debian.dir) rmSync(debian.dir, { recursive: true });
});

/** A gateway, and the functions in an application database, where `sql` is a granted role that is no superuser. */
async function setUp(world, server, settings = {}) {
  const all = {
    ...settings,
    bridge: { listen: `127.0.0.1:${await freePort()}`, password: "it's \\ $$", ...settings.bridge },
  };
  const gateway = await world.gateway(all);
  const app = await world.createDatabase("template0", urls[server]);
  const role = new URL(app.url).pathname.slice(1);
  await app.sql.unsafe(`create role ${role} login password 'pw'`);
  const { config } = gateway.core.services;
  await runScript(app.url, installScript(config, config.bridge.listen, [role]));
  const url = Object.assign(new URL(app.url), { username: role, password: "pw" }).href;
  const sql = world.connect(url, { max: 1 });
  const call = async (body) =>
    (await sql`select soapcache.call('tracking', ${body}::text::xml, '')::text as reply`)[0].reply;
  const generate = async () => {
    const typed = await TypedService.of(gateway.core.services.get("tracking"));
    await runScript(app.url, functionsScript("tracking", generateFunctions("tracking", typed)));
  };
  return { gateway, app, role, url, sql, call, generate, settings: all };
}

describe.for(servers)("on %s", (server) => {
  test("SQL and HTTP share entries, invalidations and stale copies, also in a read-only transaction", async ({
    world,
    provider,
  }) => {
    const { gateway, sql, call } = await setUp(world, server);
    await sql`set default_transaction_read_only = on`;
    await gateway.call(track(1));
    expect([await call(track(1)), await call(track(2)), await gateway.value(track(2))]).toEqual([
      result("1#1"),
      result("2#2"),
      "2#2",
    ]);
    await gateway.invalidate("1");
    expect([await call(track(1)), await gateway.value(track(1))]).toEqual([result("1#3"), "1#3"]);

    await provider.stop();
    world.clock.advance(6 * MINUTE);
    const rows =
      await sql`select outcome, response::text, fault from soapcache.call_many('tracking', ${[track(1), track(9)]}::text[]::xml[])`;
    expect([...rows]).toEqual([
      { outcome: "stale", response: result("1#3"), fault: null },
      { outcome: "error", response: null, fault: expect.stringContaining("ECONNREFUSED") },
    ]);
  });

  test("quotes, backslashes, other encodings and a 5 MB reply pass whole", async ({ world, provider }) => {
    const { call } = await setUp(world, server);
    const text = `it's "q" \\ \\\\x00 $$ é 😀`;
    expect(await call(`<?xml version="1.0" encoding="ISO-8859-1"?>${track(text)}`)).toBe(result(`${text}#1`));
    provider.answer({
      headers: { "Content-Type": "text/xml" },
      body: Buffer.from(`<?xml version="1.0" encoding="ISO-8859-1"?>${result("é")}`, "latin1"),
    });
    for (const _round of [1, 2]) expect(await call(track(2))).toBe(result("é"));
    const large = result("<v>é</v>".repeat(600_000));
    provider.answer(large);
    for (const _round of [1, 2]) expect((await call(track(3))) === large).toBe(true);
  });

  test("call_many runs in parallel, keeps the order, and gives a failed call its own row", async ({
    world,
    provider,
  }) => {
    const { sql } = await setUp(world, server);
    provider.answer(({ text }) =>
      text.includes(">2<") ? { status: 500, body: fault("Client") } : result(textIn(text, "TrackingNumber")),
    );
    const holds = [1, 2, 3].map(() => provider.holdNextReply());
    const inputs = [track(1), track(2), null, track(4), track(5)];
    const rows =
      sql`select ordinal, response::text, outcome, fault from soapcache.call_many('tracking', ${inputs}::text[]::xml[], 3)`
        .values()
        .execute();
    await Promise.all(holds.map(({ arrived }) => arrived));
    expect(provider.calls).toBe(3);
    for (const { release } of holds.reverse()) release();
    expect([...(await rows)]).toEqual([
      [1, result(1), "live", null],
      [2, null, "fault", "s:Client: no"],
      [3, null, null, null],
      [4, result(4), "live", null],
      [5, result(5), "live", null],
    ]);
  });

  test("a fault has its own SQLSTATE, and NULL gives NULL", async ({ world, provider }) => {
    const { sql, call } = await setUp(world, server);
    provider.answer({ status: 500, body: fault("Client.Unknown") });
    await expect(call(track(1))).rejects.toMatchObject({ code: "SC001", message: "SOAP fault s:Client.Unknown: no" });
    await expect(sql`select soapcache.call('traking', '<a/>')`).rejects.toMatchObject({
      code: "SC002",
      message: expect.stringContaining('"tracking"'),
    });
    await expect(sql`select soapcache.call('tracking', '<a/>', E'a\\r\\nX: 1')`).rejects.toThrow("must be a URI");
    await expect(sql`select soapcache.call_many('tracking', '{<a/>}', 0)`).rejects.toThrow("parallelism");
    const nulls =
      await sql`select soapcache.call('tracking', null), soapcache.call(null, '<a/>'), soapcache.invoke('tracking', 'x', null)`.values();
    expect([nulls[0], provider.calls]).toEqual([[null, null, null], 1]);
  });

  test("statement_timeout and cancel work, start no further call, and leave the connection usable", async ({
    world,
    provider,
  }) => {
    const { sql, call } = await setUp(world, server);
    const first = provider.holdNextReply();
    await sql`set statement_timeout = 500`;
    await expect(call(operation("Pay"))).rejects.toMatchObject({ code: "57014" });
    await sql`reset statement_timeout`;

    const second = provider.holdNextReply();
    const query =
      sql`select * from soapcache.call_many('tracking', ${[operation("Pay"), operation("Pay")]}::text[]::xml[], 1)`.execute();
    await second.arrived;
    query.cancel();
    await expect(query).rejects.toMatchObject({ code: "57014" });
    expect(await call(track(7))).toBe(result("7#3"));
    for (const { release } of [first, second]) release();
    expect(await call(track(8))).toBe(result("8#4"));
  });

  test("it reconnects after a restart, names the address while the gateway is down, and never sends twice", async ({
    world,
    provider,
  }) => {
    const { gateway, call, settings } = await setUp(world, server);
    await call(operation("Pay"));
    await gateway.stop();
    world.writeConfig(settings);
    const restarted = await world.serve();
    await call(operation("Pay"));
    expect(provider.calls).toBe(2);

    const held = provider.holdNextReply();
    const lost = call(operation("Pay")).catch((error) => error);
    await held.arrived;
    await restarted.kill("SIGKILL");
    expect(await lost).toMatchObject({ code: "08006", message: expect.stringContaining(settings.bridge.listen) });
    await expect(call(operation("Pay"))).rejects.toMatchObject({
      code: "08001",
      message: expect.stringContaining(settings.bridge.listen),
    });
    expect(provider.calls).toBe(3);
  });

  test("only a granted role may call, and it cannot read the password", async ({ world }) => {
    const { app, role, sql, call } = await setUp(world, server);
    await expect(sql`select * from soapcache_bridge.connection`).rejects.toThrow("permission denied");
    expect(await sql`select from pg_proc where prosrc like '%it_s %'`).toHaveLength(0);
    await app.sql.unsafe(`revoke all on all functions in schema soapcache from ${role}`);
    await expect(call(track(1))).rejects.toThrow("permission denied");
    await app.sql.unsafe(`grant soapcache_caller to ${role}`);
    expect(await call(track(1))).toBe(result("1#1"));
  });

  test("in a LATIN1 database, a character that it lacks costs only its own row", async ({ world, provider }) => {
    const { gateway, app } = await setUp(world, server);
    const name = `${new URL(app.url).pathname.slice(1)}_latin1`;
    const locale = server === "embedded" ? "locale_provider libc locale 'C'" : "";
    await app.sql.unsafe(`create database ${name} template template0 encoding 'LATIN1' ${locale}`);
    world.cleanups.push(() => app.sql.unsafe(`drop database ${name} with (force)`));
    const { config } = gateway.core.services;
    await runScript(`${app.url}_latin1`, installScript(config, config.bridge.listen));
    const sql = world.connect(`${app.url}_latin1`, { max: 1 });
    const replies = [
      result("é"),
      result("5 €"),
      { status: 500, body: fault("Client").replace(">no<", ">é, € or 😀<") },
      result("ü"),
    ];
    provider.answer(({ text }) => replies[textIn(text, "TrackingNumber")]);

    const rows = await sql`
      select response::text, outcome, fault from soapcache.call_many('tracking', ${[0, 1, 2, 3].map((number) => track(number))}::text[]::xml[])`;
    expect([...rows]).toEqual([
      { response: result("é"), outcome: "live", fault: null },
      { response: null, outcome: "error", fault: expect.stringContaining("encoding, LATIN1, cannot hold") },
      { response: null, outcome: "fault", fault: expect.stringContaining("é, ? or ?") },
      { response: result("ü"), outcome: "live", fault: null },
    ]);
    await expect(sql`select soapcache.call('tracking', ${track(1)}::text::xml, '')`).rejects.toMatchObject({
      code: "SC002",
    });
  });

  test("with a CA, the database calls only a bridge whose certificate is from it and names its host", async ({
    world,
    provider,
  }) => {
    const [own, other] = [certificate(world, "bridge"), certificate(world, "other")];
    const { gateway, app, url } = await setUp(world, server, { bridge: { tls: { ...own.files, ca: own.files.cert } } });
    const { config } = gateway.core.services;
    const call = () =>
      world.connect(url, { max: 1 })`select soapcache.call('tracking', ${operation("Pay")}::text::xml, '')`;
    const install = (ca, host, target) => {
      const bridge = { ...config.bridge, tls: { ...own.files, ca } };
      return runScript(app.url, installScript({ ...config, bridge }, { ...bridge.listen, host }, [], target));
    };
    const refusal = (cause) => ({
      message: expect.stringContaining("cannot verify"),
      detail: expect.stringContaining(cause),
    });
    await call();

    await install(other.files.cert, "127.0.0.1");
    await expect(call()).rejects.toMatchObject(refusal("certificate verify failed"));
    await install(own.files.cert, "localhost");
    await expect(call()).rejects.toMatchObject(refusal("does not match host name"));
    await install(undefined, "127.0.0.1", { serverCa: "no such ca.crt" });
    await expect(call()).rejects.toMatchObject(refusal('"no such ca.crt" does not exist'));
    expect(provider.calls).toBe(1);

    const [copy] = await app.sql`
      select name from pg_ls_dir('.') name
      where case when name like 'soapcache-%' then pg_read_file(name) end = ${own.pem.cert.toString()}`;
    await install(undefined, "127.0.0.1", { serverCa: copy.name });
    await call();
  });

  test("a role that may not copy the CA is told of --server-ca", async ({ world }) => {
    const { files } = certificate(world, "bridge");
    const { gateway, app, role, url } = await setUp(world, server, { bridge: { tls: { ...files, ca: files.cert } } });
    await app.sql.unsafe(
      `drop schema soapcache, soapcache_bridge cascade; create extension dblink; alter database ${role} owner to ${role}`,
    );
    const { config } = gateway.core.services;
    await expect(runScript(url, installScript(config, config.bridge.listen))).rejects.toThrow("--server-ca");
    await runScript(url, installScript(config, config.bridge.listen, [], { serverCa: "system" }));
  });

  test.skipIf(!hasPsql)(
    "the paper's query runs from psql, over TLS, after the two commands",
    async ({ world, provider }) => {
      const bridge = { tls: certificate(world, "bridge").files };
      const { app, role, url, settings } = await setUp(world, server, {
        bridge,
        service: { wsdl: `${ROOT}/wsdl/tracking.wsdl` },
      });
      const psql = (target, ...args) =>
        world.run("psql", [target, "-XAtq", "-v", "ON_ERROR_STOP=1", ...args], { env: { ...process.env, PGTZ: "UTC" } })
          .exited;
      await app.sql`drop schema soapcache, soapcache_bridge cascade`;
      await app.sql.unsafe(
        `create extension dblink; create table orders as select 1 as orderid, '42' as trackingid, 'overdue' as order_status; grant select on orders to ${role}`,
      );
      world.writeConfig(settings);
      expect((await world.cli("sql", "functions", "tracking", "--database", app.url)).stderr).toContain("sql install");
      const printed = await world.cli("sql", "install", "--print", "--grant", role);
      expect((await psql(app.url, "-f", world.write("install.sql", printed.stdout))).code).toBe(0);
      expect((await world.cli("sql", "functions", "tracking", "--database", app.url)).stdout).toContain(
        "get_tracking_info(tracking_number text, license_key text)",
      );

      const info =
        "<TrackingNumber>42</TrackingNumber><Status>lost</Status><Location/><UpdatedAt>2026-01-05T08:00:00+01:00</UpdatedAt>";
      provider.answer(
        envelope(
          `<GetTrackingInfoResponse><GetTrackingInfoResult>${info}</GetTrackingInfoResult></GetTrackingInfoResponse>`,
        ),
      );
      const query =
        "SELECT orderid, tracking.get_tracking_info(trackingid) FROM orders WHERE order_status = 'overdue';";
      expect(await psql(url, "-c", query)).toMatchObject({
        stderr: "",
        stdout: '1|(42,lost,"","2026-01-05 07:00:00+00")\n',
      });
      expect(provider.last.headers.soapaction).toBe('"http://example.com/tracking/GetTrackingInfo"');
      const plain = `postgres://x@${settings.bridge.listen}/x?sslmode=disable`;
      expect((await psql(plain, "-c", "ping")).stderr).toContain("requires TLS");
    },
  );
});

test("the embedded database verifies a bridge whose certificate does not name loopback", async ({ world }) => {
  const { files } = certificate(world, "bridge", undefined, "DNS:*.gateways.example");
  const bridge = { listen: 0, tls: { ...files, ca: files.cert } };
  const gateway = await world.gateway({ database: undefined, bridge });
  const sql = world.connect(gateway.core.database.url);
  const [row] = await sql`
    select soapcache.call('tracking', ${track(1)}::text::xml, '')::text as reply, conninfo from soapcache_bridge.connection`;
  expect(row).toEqual({ reply: result("1#1"), conninfo: expect.stringContaining("verify-full") });
});

describe("typed calls", () => {
  const ODD = `it's"; drop--`;
  const wsdl = (
    style,
  ) => `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/"
      xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:t="urn:t" targetNamespace="urn:t">
    <types><xs:schema targetNamespace="urn:t" elementFormDefault="qualified">
      <xs:simpleType name="Money"><xs:restriction base="xs:decimal"/></xs:simpleType>
      <xs:complexType name="Base"><xs:sequence><xs:element name="zLongID" type="xs:long"/></xs:sequence></xs:complexType>
      <xs:complexType name="Item"><xs:complexContent><xs:extension base="t:Base"><xs:sequence>
        <xs:element name="amount" type="t:Money" minOccurs="0"/><xs:element name="order" type="xs:string" minOccurs="0"/>
        <xs:element name="ok" type="xs:boolean" minOccurs="0"/><xs:element name="blob" type="xs:base64Binary" minOccurs="0"/>
        <xs:element name="tag" type="xs:int" minOccurs="0" maxOccurs="unbounded"/>
      </xs:sequence></xs:extension></xs:complexContent></xs:complexType>
      <xs:element name="Echo" type="t:Item"/>
    </xs:schema></types>
    <message name="m">${style === "rpc" ? '<part name="item" type="t:Item"/>' : '<part name="p" element="t:Echo"/>'}</message>
    <portType name="P">${["Echo", ODD].map((name) => `<operation name="${name.replace('"', "&quot;")}"><input message="t:m"/><output message="t:m"/></operation>`).join("")}</portType>
    <binding name="B" type="t:P"><soap:binding style="${style}" transport="http://schemas.xmlsoap.org/soap/http"/>${["Echo", ODD].map((name) => `<operation name="${name.replace('"', "&quot;")}"><soap:operation soapAction="urn:echo"/><input><soap:body use="literal"/></input><output><soap:body use="literal"/></output></operation>`).join("")}</binding>
    <service name="S"><port name="P" binding="t:B"><soap:address location="http://inner.invalid/"/></port></service>
  </definitions>`;

  async function echoing(world, provider, style, service) {
    provider.answer(({ text }) => text);
    const ready = await setUp(world, "embedded", {
      service: { wsdl: world.write("echo.wsdl", wsdl(style)), ...service },
    });
    await ready.generate();
    return ready;
  }

  test.for(["document", "rpc"])(
    "%s: every digit and character survives, in the schema's order",
    async (style, { world, provider }) => {
      const { sql } = await echoing(world, provider, style);
      const text = "<![CDATA[<x/>]]>";
      const [row] = await sql`select z_long_id::text, amount::text, "order", ok, blob, tag from tracking.echo(
      9223372036854775807, amount => 12345678901234567890.123456789010, "order" => ${text}, ok => false, blob => ${Buffer.alloc(99, 7)}, tag => '[1]')`;
      expect(row).toEqual({
        z_long_id: "9223372036854775807",
        amount: "12345678901234567890.123456789010",
        order: text,
        ok: false,
        blob: Buffer.alloc(99, 7),
        tag: [1],
      });
      expect(provider.last.text).toMatch(/zLongID>.*amount>.*order>.*ok>.*blob>.*tag>/);

      const rows =
        await sql`select ordinal, z_long_id::int, "order", outcome from tracking.echo_many('{1,null,3}', "order" => ${[' a\r\n\\"1 ']}::text[])`.values();
      expect([...rows]).toEqual([
        [1, 1, ' a\r\n\\"1 ', "bypass"],
        [2, null, null, null],
        [3, 3, null, "bypass"],
      ]);
      expect(await sql`select tracking.echo(null)`).toEqual([{ echo: null }]);
      expect(await sql`select from pg_proc where proname = ${ODD.replaceAll("-", "_")}`).toHaveLength(1);
    },
  );

  test("invoke names an unknown operation or argument, and follows references in a reply", async ({
    world,
    provider,
  }) => {
    const { sql } = await echoing(world, provider, "rpc");
    const invoke = async (name, args) =>
      (await sql`select soapcache.invoke('tracking', ${name}, ${JSON.stringify(args)}::text::jsonb)::text as json`)[0]
        .json;
    await expect(invoke("Eco", {})).rejects.toThrow('did you mean "Echo"');
    await expect(invoke("Echo", { item: { amont: 1 } })).rejects.toThrow(
      'Echo.item has no "amont"; did you mean "amount"',
    );
    await expect(invoke("Echo", { item: { order: { $xml: "<x/>" } } })).rejects.toThrow('has no "$xml"');
    provider.answer(
      envelope(
        '<R><item href="#a"/></R><multiRef id="a"><zLongID> +007 </zLongID><amount>.50</amount><order>007</order></multiRef>',
      ),
    );
    expect(await invoke("Echo", {})).toBe('{"item": {"tag": [], "order": "007", "amount": 0.50, "zLongID": 7}}');
    provider.answer(envelope('<R><item href="#a"/></R><multiRef id="a"><next href="#a"/></multiRef>'));
    await expect(invoke("Echo", {})).rejects.toThrow("cycle");
  });

  test("generating again keeps a view on an unchanged function", async ({ world, provider }) => {
    const { app, generate } = await echoing(world, provider, "document");
    await app.sql`create view one as select z_long_id::int from tracking.echo(1)`;
    await generate();
    expect(await app.sql`select * from one`).toEqual([{ z_long_id: 1 }]);
  });

  test.for([
    ["basic", ({ headers }) => atob(headers.authorization.slice(6))],
    ["wsse", ({ text }) => `${textIn(text, "Username")}:${textIn(text, "Password").replace("&lt;", "<")}`],
  ])("a service's %s credentials go with calls from SQL only", async ([scheme, loginOf], { world, provider }) => {
    const service = { sql: { username: "ann", password: "p<w", scheme, headers: { "X-Licence": "k" } } };
    const { gateway, call } = await setUp(world, "embedded", { service, operation: { credentials: "partition" } });
    for (const _round of [1, 2]) expect(await call(track(1))).toBe(result("1#1"));
    expect([loginOf(provider.last), provider.last.headers["x-licence"]]).toEqual(["ann:p<w", "k"]);
    expect(await gateway.value(track(1))).toBe("1#2");
    expect(provider.last.text).toBe(track(1));
  });

  test.skipIf(!hasCorpus)(
    "functions install for every real WSDL that is whole on disk, and build a call",
    async ({ world, provider }) => {
      const readme = readFileSync(`${CORPUS}/README.md`, "utf8").split("## wsdl/")[1];
      const rows = [...readme.matchAll(/^\| (\S+) \| `(.+?)` \| \d/gm)].filter(
        ([, name]) => !readdirSync(`${CORPUS}/wsdl/${name}`).includes("urls.json"),
      );
      const service = ([, name, entry]) => [
        name,
        { upstream: provider.url, wsdl: `${CORPUS}/wsdl/${name}/${entry}`, wsdlRoot: `${CORPUS}/wsdl/${name}` },
      ];
      const { gateway, app } = await setUp(world, "embedded", { services: Object.fromEntries(rows.map(service)) });
      expect(rows.length).toBeGreaterThan(10);
      for (const [, name] of rows) {
        const typed = await TypedService.of(gateway.core.services.get(name));
        await runScript(app.url, functionsScript(name, generateFunctions(name, typed)));
        // Built, never sent: these WSDLs name other people's servers.
        const [first] = typed.operations;
        expect((await typed.build(first.name, "{}")).xml, name).toContain(first.element);
      }
    },
  );
});
