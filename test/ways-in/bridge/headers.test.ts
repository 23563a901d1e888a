import { createHash } from "node:crypto";
import { expect, test as plainTest } from "vitest";
import { parseConfig } from "../../../src/config/load.js";
import { expandedName, subtree } from "../../../src/formats/xml/tree.js";
import { dump } from "../../support/dump.js";
import { test } from "../../support/fixtures.js";
import { envelope, fault, textIn, WSA, WSA_2004 } from "../../support/messages.js";
import { withSqlFunctions } from "../../support/sql.js";
import { element, get, parsed, sequence, typedFrom, type WsdlParts, wsdlOf } from "../../support/wsdls.js";

const WITH_HEADERS: WsdlParts = {
  schema: `${get(sequence(element("a", "xs:string", 'nillable="true"')))}${element("Locale")}
    <xs:element name="Session"><xs:complexType>${sequence(element("id", "xs:string", 'form="unqualified"'))}</xs:complexType></xs:element>`,
  top: '<message name="H"><part name="s" element="t:Session"/><part name="l" element="t:Locale"/></message>',
  headers: '<soap:header message="t:H" part="s" use="literal"/><soap:header message="t:H" part="l" use="literal"/>',
};
const POLICY = 'xmlns:p="http://www.w3.org/ns/ws-policy" xmlns:u="urn:utility"';
const ADDRESSING = '<m:Addressing xmlns:m="http://www.w3.org/2007/05/addressing/metadata"><p:Policy/></m:Addressing>';
const ADDRESSED: WsdlParts = { ...WITH_HEADERS, binding: `<p:Policy ${POLICY}>${ADDRESSING}</p:Policy>` };

/** Each header block as "names=text". */
async function blocksOf(xml: string): Promise<string[]> {
  return (await parsed(xml)).blocks.map(
    (block) => `${subtree(block).map(expandedName).join("/")}=${block.textContent}`,
  );
}

/** The provider answers with the number of the call. */
function setUp(world, parts: WsdlParts, service = {}) {
  world.provider.answer(({ text, number }) => {
    const id = textIn(text, "MessageID");
    return envelope(`<Get><a>${number}</a></Get>`, { header: id ? `<RelatesTo xmlns="${WSA}">${id}</RelatesTo>` : "" });
  });
  const operations = { Get: { ttl: "5m", credentials: "partition" } };
  return withSqlFunctions(world, { service: { wsdl: world.write("a.wsdl", wsdlOf(parts)), operations, ...service } });
}

test("invoke, invoke_many and the typed functions send the declared headers, and entries differ by them", async ({
  world,
  provider,
}) => {
  const { sql, invoke, generate } = await setUp(world, WITH_HEADERS);
  await generate();
  expect(await invoke("Get", { a: "x" }, { Locale: "de", Session: { id: "<1>" } })).toEqual({ a: "1" });
  expect(await blocksOf(provider.last.text)).toEqual(["{urn:t}Session/{}id=<1>", "{urn:t}Locale=de"]);

  await sql`select * from soapcache.invoke_many('tracking', 'Get', array['{"a": "x"}']::jsonb[], headers => '{"Locale": "es"}')`;
  await sql`select tracking.get('x', headers => '{"Locale": "fr"}')`;
  await sql`select tracking.get_many('{x}', headers => '{"Locale": "it"}')`;
  await sql`select tracking.get('x')`;
  expect(provider.requests.map(({ text }) => textIn(text, "Locale"))).toEqual(["de", "es", "fr", "it", undefined]);
  expect(await invoke("Get", { a: "x" }, { Locale: "fr" })).toEqual({ a: "3" });

  await expect(invoke("Get", {}, { Sesion: {} })).rejects.toThrow('Get declares "Session", "Locale"');
  await expect(invoke("Get", {}, { Session: {} })).rejects.toMatchObject({
    code: "SC002",
    message: 'soapcache: headers.Session needs "id"',
  });
  expect(provider.calls).toBe(5);

  await sql`select tracking.get(null)`;
  expect(provider.last.text).toContain('xsi:nil="true"');
});

test("standing headers go with invoke and call, unless the caller gives its own", async ({ world, provider }) => {
  const soapHeaders = { Session: { id: "secret" }, "{urn:o}Key": "k" };
  const { sql, invoke } = await setUp(world, WITH_HEADERS, { sql: { soapHeaders } });
  const standing = ["{urn:t}Session/{}id=secret", "{urn:o}Key=k"];
  await invoke("Get", { a: "1" });
  expect(await blocksOf(provider.last.text)).toEqual(standing);
  await invoke("Get", { a: "2" }, { Session: { id: "own" } });
  expect(await blocksOf(provider.last.text)).toEqual(["{urn:t}Session/{}id=own", "{urn:o}Key=k"]);

  const call = (header: string) => {
    const xml = `<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/">${header}<Body><Get xmlns="urn:t"/></Body></Envelope>`;
    return sql`select soapcache.call('tracking', ${xml}::text::xml)`;
  };
  await call("");
  expect(await blocksOf(provider.last.text)).toEqual(standing);
  await call('<Header><Key xmlns="urn:o">own</Key></Header>');
  expect(await blocksOf(provider.last.text)).toEqual(["{urn:o}Key=own", standing[0]]);
});

test("standing headers are credentials: they bypass by default, and never reach the database", async ({ world }) => {
  const sql = { soapHeaders: { Session: { id: "s3cret-id" } } };
  const byDefault = await setUp(world, WITH_HEADERS, { sql, operations: { Get: { ttl: "5m" } } });
  expect([await byDefault.invoke("Get", {}), await byDefault.invoke("Get", {})]).toEqual([{ a: "1" }, { a: "2" }]);

  const { gateway, invoke } = await setUp(world, WITH_HEADERS, { sql });
  expect([await invoke("Get", {}), await invoke("Get", {})]).toEqual([{ a: "3" }, { a: "3" }]);
  await gateway.settle();
  expect(await world.rows("current_cache")).toHaveLength(1);
  expect((await dump(world)) + world.logs.join()).not.toContain("s3cret-id");
});

test("a fault or a header block that repeats a standing credential does not give it to SQL", async ({
  world,
  provider,
}) => {
  const settings = {
    username: "ann",
    password: "pen cil!",
    soapHeaders: { Session: { id: "s3cret-id" }, Locale: "de", "{urn:o}Pin": 471 },
  };
  const { sql, invoke } = await setUp(world, WITH_HEADERS, { sql: settings });
  const failWith = (text: string): Promise<unknown> => {
    provider.answer(() => ({ status: 500, body: fault("Client").replace(">no<", `>${text}<`) }));
    return invoke("Get", {});
  };
  await expect(failWith("de: s3cret-id, ann, pen cil!, 471, 14711")).rejects.toThrow(
    "SOAP fault s:Client: de: ***, ann, ***, ***, 14711",
  );
  await expect(failWith("pen%20cil!")).rejects.toThrow('s:Client: (withheld, since it repeats "password"');

  const locale = '<Locale xmlns="urn:t">de</Locale>';
  provider.answer(() => envelope("<Get/>", { header: `<Session xmlns="urn:t"><id>s3cret-id</id></Session>${locale}` }));
  const [{ reply }] = await sql`select soapcache.call('tracking', ${envelope("<Get/>")}::text::xml)::text as reply`;
  expect(reply).toBe(envelope("<Get/>", { header: locale }));
});

plainTest("a standing header's values may come from the environment", () => {
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is the config's own syntax
  const sql = { soapHeaders: { Session: { id: "${SESSION}" } } };
  const text = JSON.stringify({ services: { a: { upstream: "http://127.0.0.1:9/t", sql } } });
  const { services } = parseConfig(text, { file: "soapcache.yaml", environment: { SESSION: "007" } });
  expect(services.a.sql.soapHeaders).toEqual({ Session: { id: "007" } });
});

plainTest("an rpc part that is bound to the Header goes there, also from among the arguments", async () => {
  const typed = await typedFrom({
    style: "rpc",
    input: '<part name="a" type="xs:string"/><part name="tenant" type="xs:string"/>',
    headers: '<soap:header message="t:In" part="tenant" use="literal" namespace="urn:o"/>',
  });
  const { xml } = await typed.build("Get", '{"a": "1", "tenant": "acme"}', { validate: true });
  expect([await blocksOf(xml), (await parsed(xml)).body.textContent]).toEqual([["{urn:o}tenant=acme"], "1"]);
});

plainTest("a standing header that no operation declares is refused", async () => {
  await expect(typedFrom(WITH_HEADERS, {}, { sql: { soapHeaders: { Sesion: "x" } } })).rejects.toThrow(
    'did you mean "Session"',
  );
});

test("wsse-digest proves the password without sending it", async ({ world, provider }) => {
  const { invoke } = await setUp(world, WITH_HEADERS, {
    sql: { username: "ann", password: "pencil", scheme: "wsse-digest" },
  });
  await invoke("Get", {});
  const [nonce, created, password] = ["Nonce", "Created", "Password"].map((name) => textIn(provider.last.text, name));
  expect(password).toBe(
    createHash("sha1").update(Buffer.from(nonce, "base64")).update(`${created}pencil`).digest("base64"),
  );
  expect(provider.last.text).not.toContain("pencil");
});

plainTest.for<[string, WsdlParts, string[]]>([
  [
    "a policy in the binding",
    ADDRESSED,
    [`{${WSA}}Action=urn:get`, `{${WSA}}MessageID=`, `{${WSA}}To=http://127.0.0.1:9/t`],
  ],
  [
    "a policy referred to, of the 2004 version, with no soapAction",
    {
      schema: get(""),
      action: "",
      top: `<p:Policy ${POLICY} u:Id="A"><p:ExactlyOne><p:All><UsingAddressing xmlns="${WSA_2004}/policy"/></p:All></p:ExactlyOne></p:Policy>`,
      binding: `<p:PolicyReference ${POLICY} URI="#A"/>`,
    },
    [
      `{${WSA_2004}}Action=urn:t:P:GetRequest`,
      `{${WSA_2004}}MessageID=`,
      `{${WSA_2004}}To=http://127.0.0.1:9/t`,
      `{${WSA_2004}}ReplyTo/{${WSA_2004}}Address=${WSA_2004}/role/anonymous`,
    ],
  ],
  [
    "an optional assertion",
    { ...ADDRESSED, binding: ADDRESSED.binding?.replace("<m:Addressing", '$& p:Optional="true"') },
    [],
  ],
  ["a policy that nothing refers to", { schema: get(""), top: ADDRESSED.binding }, []],
])("WS-Addressing follows %s", async ([, parts, expected]) => {
  const typed = await typedFrom(parts, {}, { upstream: "http://ann:pencil@127.0.0.1:9/t?apikey=k" });
  const { xml } = await typed.build("Get", "{}");
  expect(await blocksOf(xml.replace(/urn:uuid:[\da-f-]{36}/, ""))).toEqual(expected);
});

test("addressed calls hit, and soapcache.max_age asks for fresher data", async ({ world, provider }) => {
  const { sql, invoke } = await setUp(world, ADDRESSED);
  const values = async (): Promise<string[]> => [
    (await invoke("Get", { a: "x" })).a,
    (await invoke("Get", { a: "x" })).a,
  ];
  expect(await values()).toEqual(["1", "1"]);
  world.clock.advance(60_000);
  await sql`set soapcache.max_age = '2min'`;
  expect(await values()).toEqual(["1", "1"]);
  await sql`set soapcache.max_age = '30s'`;
  expect(await values()).toEqual(["2", "2"]);
  await sql`set soapcache.max_age = 0`;
  expect(await values()).toEqual(["3", "4"]);
  expect(new Set(provider.requests.map(({ text }) => textIn(text, "MessageID"))).size).toBe(4);

  for (const setting of ["soon", "-1s"]) {
    await sql`select set_config('soapcache.max_age', ${setting}, false)`;
    await expect(values()).rejects.toThrow(
      `soapcache.max_age must be a duration such as 30s or 5min, not "${setting}"`,
    );
  }
  await sql`reset soapcache.max_age`;
  expect(await values()).toEqual(["4", "4"]);
});

test("sql.validate: false sends what the schema does not take", async ({ world, provider }) => {
  const { invoke } = await setUp(world, WITH_HEADERS, { sql: { validate: false } });
  await invoke("Get", {}, { Session: {} });
  expect(await blocksOf(provider.last.text)).toEqual(["{urn:t}Session="]);
});
