import { expect } from "vitest";
import { dump } from "../../support/dump.js";
import { test } from "../../support/fixtures.js";
import { envelope } from "../../support/messages.js";
import { withSqlFunctions } from "../../support/sql.js";
import { element, get, NAMESPACES, sequence, wsdlOf } from "../../support/wsdls.js";

const SQL = { username: "ann", password: "pencil", headers: { "X-Licence": "licence-77" } };
const SCHEMA = `<xs:schema ${NAMESPACES} targetNamespace="urn:t">${get(sequence(element("a")))}</xs:schema>`;
const wsdlIncluding = (location: string): string => wsdlOf({ schema: `<xs:include schemaLocation="${location}"/>` });

const isSignedIn = ({ headers }): boolean =>
  headers.authorization === `Basic ${btoa("ann:pencil")}` && headers["x-licence"] === "licence-77";
const guarded =
  (document: string, status = 401) =>
  (request) =>
    isSignedIn(request) ? document : { status };

function setUp(world, service: object = {}) {
  world.provider.answer(envelope("<Get><a>ok</a></Get>"));
  return withSqlFunctions(world, { service: { sql: SQL, operations: { Get: {} }, ...service } });
}

test("sql credentials fetch the WSDL for calls, and no gateway serves that copy", async ({ world, provider }) => {
  provider.documents = { "/svc?wsdl": guarded(wsdlIncluding("a.xsd")), "/a.xsd": guarded(SCHEMA) };
  const { gateway, invoke } = await setUp(world);
  expect(await invoke("Get", { a: "x" })).toEqual({ a: "ok" });
  const { documents } = await gateway.core.services.get("tracking").wsdl.atHand();
  const paths = ["?wsdl", "?singleWsdl", ...documents.flatMap(({ id }) => [`?xsd=${id}`, `?wsdl=${id}`])];
  for (const path of paths) expect((await gateway.get(`/tracking${path}`)).status, path).toBe(401);

  provider.documents = {};
  const restarted = await setUp(world);
  expect(await restarted.invoke("Get", { a: "x" })).toEqual({ a: "ok" });
  for (const path of paths) expect((await restarted.gateway.get(`/tracking${path}`)).status, path).toBe(502);
});

test("they fetch an import that needs them, for check too, and are not sent where none does", async ({
  world,
  provider,
}) => {
  provider.documents = { "/svc?wsdl": wsdlIncluding("a.xsd"), "/a.xsd": guarded(SCHEMA, 403) };
  const { gateway, invoke } = await setUp(world);
  expect(await invoke("Get", { a: "x" })).toEqual({ a: "ok" });
  const [schemaPath] = /\/tracking\?xsd=\w+/.exec((await gateway.get("/tracking?wsdl")).text);
  expect((await gateway.get(schemaPath)).status).toBe(404);
  world.writeConfig({ service: { sql: SQL, operations: { Get: {} } } });
  expect(await world.cli("check")).toMatchObject({ code: 0, stderr: "" });

  const signedIn: boolean[] = [];
  provider.documents["/open.wsdl"] = (request) => {
    signedIn.push(isSignedIn(request));
    return wsdlOf({ schema: get("") });
  };
  await (await setUp(world, { wsdl: new URL("/open.wsdl", provider.url).href })).invoke("Get", {});
  expect(signedIn).toEqual([false]);
});

test("they go to the provider's origin only, also when the WSDL is elsewhere", async ({ world, provider }) => {
  const elsewhere = await world.anotherProvider();
  const seen: string[] = [];
  const noting = (document: string) => (request) => {
    seen.push(...request.rawHeaders);
    return document;
  };
  elsewhere.documents = { "/svc": noting(wsdlIncluding(`${provider.url}.xsd`)), "/svc.xsd": noting(SCHEMA) };
  provider.documents["/svc.xsd"] = (request) =>
    isSignedIn(request) ? { status: 302, headers: { Location: `${elsewhere.url}.xsd` } } : { status: 401 };
  const { invoke } = await setUp(world, { wsdl: elsewhere.url });
  expect(await invoke("Get", { a: "x" })).toEqual({ a: "ok" });
  expect(elsewhere.gets).toContain("/svc.xsd");
  expect(seen.join()).not.toMatch(/authorization|licence/i);
});

test("a WSDL that repeats a credential is not stored, and a refusal says what to do", async ({ world, provider }) => {
  provider.documents["/svc?wsdl"] = guarded(wsdlOf({ schema: get("") }).replace(":9/t", "$&?key=licence-77"));
  await (await setUp(world)).invoke("Get", {});
  expect(await dump(world)).not.toContain("licence-77");

  for (const [sql, advice] of [
    [{}, "HTTP 401; set sql.username or sql.headers"],
    [{ ...SQL, scheme: "wsse-digest" }, "HTTP 401; check the credentials under sql"],
  ]) {
    await expect((await setUp(world, { sql })).invoke("Get", {})).rejects.toThrow(advice);
  }
});

test("a port that only their WSDL lists is called, and strangers cannot repeat a failing login", async ({
  world,
  provider,
}) => {
  const second = `<port name="R" binding="t:B"><soap:address location="http://127.0.0.1:9/other"/></port></service>`;
  provider.documents["/svc?wsdl"] = guarded(wsdlOf({ schema: get("") }).replace("</service>", second));
  await (await setUp(world)).invoke("R.Get", {});
  expect(provider.last.url).toBe("/other");

  let logins = 0;
  provider.documents["/locked"] = ({ headers }) => {
    if (headers.authorization) logins++;
    return { status: 401 };
  };
  const { gateway } = await setUp(world, { wsdl: new URL("/locked", provider.url).href });
  for (const port of ["a", "b", "c"]) await gateway.call(envelope("<Get/>"), { path: `/_port/${port}` });
  expect(logins).toBe(1);
});

test("a WSDL is fetched with a User-Agent", async ({ gateway, provider }) => {
  provider.documents["/svc?wsdl"] = ({ headers }) => (headers["user-agent"] ? wsdlOf({}) : { status: 403 });
  expect((await gateway.get("/tracking?wsdl")).status).toBe(200);
});
