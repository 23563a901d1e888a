import { gzipSync } from "node:zlib";
import { expect, test, vi } from "vitest";
import { judge, judgeUnread } from "../../../src/calls/replies/judge.js";
import { readReply } from "../../../src/calls/replies/reading.js";
import { envelope, operation, piggyback, responseCache, result } from "../../support/messages.js";
import { include, mtom } from "../../support/multipart.js";
import { planner } from "../../support/plans.js";

const TOKEN = "annTok9f8e7d6c5b4a";
const tag = (name, value) => `<${name}>${value}</${name}>`;
const session = (token) => tag("Session", tag("Token", token));
const base64 = (text, encoding, form = "base64") => Buffer.from(text, encoding).toString(form);
const asLatin1 = (text) => Buffer.from(text).toString("latin1");

/** The verdict on one exchange. `reply` is the Value's content, or a whole reply. */
async function verdictOn({ body = "", header, headers, path, envelope: given }, reply, settings = {}) {
  const { plan, request, service } = planner(
    { credentials: "shared", refresh: true },
    { credentialSoapHeaders: "Session", ...settings },
  );
  const warnings = vi.spyOn(service, "warnOnce");
  const sent = [given ?? operation("Get", body, { header }), headers, path];
  const call = { plan: await plan(...sent), request: request(...sent), sentAt: 0, now: 0 };
  const { body: xml, headers: replied = {} } = typeof reply === "string" ? { body: result(reply) } : reply;
  const raw = Object.entries({ "Content-Type": "text/xml", ...replied }).flat();
  const live = await judge(await readReply({ status: 200, headers: raw, body: Buffer.from(xml) }, call.plan), call);
  return {
    ...live,
    reason: live.result.reason,
    warnings: JSON.stringify(warnings.mock.calls),
    service,
    plan: call.plan,
  };
}

test.for([
  ["a login that holds its password", { body: tag("Login", `ann:${TOKEN}`) }, TOKEN, { credentialFields: "//Login" }],
  ["a client code", { body: tag("ClientCode", TOKEN) }, TOKEN, { credentialFields: "//ClientCode" }],
  [
    "a client id that is all of the credential",
    { headers: { "X-Client-Id": TOKEN } },
    TOKEN,
    { credentialHeaders: "X-Client-Id" },
  ],
  [
    "such an id beside a balancer's cookie",
    { headers: { "X-Client-Id": TOKEN, Cookie: "SERVERID=node1" } },
    TOKEN,
    { credentialHeaders: "X-Client-Id" },
  ],
  [
    "a security context",
    { header: tag("SecurityContext", "ann-1") },
    "ann-1",
    { credentialSoapHeaders: "SecurityContext" },
  ],
  ["a random value under a setting's name", { header: tag("Session", tag("SyncToken", TOKEN)) }, TOKEN],
  ["a parameter", { header: tag("Session", '<Parameter name="pw">hunter2!</Parameter>') }, "hunter2!"],
  [
    "a token renewed in the Body",
    { body: tag("Token", "ann-1") },
    tag("Token", "ann-2"),
    { credentialFields: "//Get/Token" },
  ],
  ["a password with a suffix", { body: tag("PASSWORD_TXT", "hunter2") }, "hunter2"],
  ["a cookie named for the user", { headers: { Cookie: `user=${TOKEN}` } }, TOKEN],
  ["a token that is a URN", { header: session("urn:session:ann-1") }, "urn:session:ann-1"],
  ["a renewed token", { header: session(TOKEN) }, { body: result("x", { header: session("ann-2") }) }],
  ["a token issued in a header", {}, { headers: { "X-Auth-Token": TOKEN }, body: result(TOKEN) }],
  ["one issued in a cookie", {}, { headers: { "Set-Cookie": `login=${TOKEN}` }, body: result(TOKEN) }],
  ["one issued in a declared field", {}, tag("Ticket", TOKEN), { credentialFields: "//Ticket" }],
  ["what follows Bearer in a block", { header: session(`Bearer ${TOKEN}`) }, TOKEN],
  ["the password of Basic in a block", { header: session(`Basic ${btoa("ann:hunter2")}`) }, "hunter2"],
  ["a token in JSON", { headers: { "X-Auth": '{"user":"ann","token":"hunter2"}' } }, "hunter2"],
  ["a token sent as the user name", { headers: { Authorization: `Basic ${btoa(`${TOKEN}:x-oauth-basic`)}` } }, TOKEN],
  ["a token that was sent in base64", { header: session(btoa(TOKEN)) }, TOKEN],
  ["base64 in lines", { header: session(TOKEN) }, btoa(`${"x".repeat(50)}${TOKEN}yy`).replace(/.{76}/, "$&\n")],
  ["base64url", { header: session("ann?>?tok~~~") }, base64("ann?>?tok~~~", "utf8", "base64url")],
  ["base64 of UTF-16", { header: session(TOKEN) }, base64(TOKEN, "utf16le")],
  ["HTML entities", { header: session("pässwort9") }, "p&amp;auml;sswort9"],
  ["UTF-8 in an HTTP header", { headers: { Password: asLatin1("pässwört") } }, "pässwört"],
  [
    "a Latin-1 attachment",
    { header: session("pässwört") },
    mtom((url) => result(include(url)), [Buffer.from("pässwört", "latin1")]),
  ],
  ["a password at the end of a large Body", { body: "<i/>".repeat(4500) + tag("Password", "hunter2") }, "hunter2"],
  ["one with an element of its own", { body: tag("Password", tag("Value", "hunter2")) }, "hunter2"],
  ["one in quoted XML", { body: "&lt;Password&gt;hunter2&lt;/Password&gt;" }, "hunter2"],
  [
    "one behind an href",
    { envelope: envelope('<Get><Password href="#a"/></Get><multiRef id="a">hunter2</multiRef>') },
    "hunter2",
  ],
  ["a session in the Body", { body: tag("sessionId", TOKEN) }, TOKEN],
  ["a licence in a header", { headers: { AccessLicenseNumber: "hunter2" } }, "hunter2"],
])("the gate finds %s", async ([, request, reply, settings]) => {
  expect(await verdictOn(request, reply, settings)).toMatchObject({ kind: "unstorable", reason: "echoed-credentials" });
});

const beside = (part) => ({ header: tag("Session", part + tag("Password", "hunter2")) });
const CALLER_NAMES = [
  "MerchantId",
  "ShipperNumber",
  "BillingAccount",
  "AccountNbr",
  "ApiUsername",
  "AuthUser",
  "uid",
  "NameID",
];

test.for([
  ["a parcel's pin", { body: tag("pin", "1371134583769923") }, "1371134583769923"],
  ["a name with a password in it", { body: tag("BypassCode", "NORTH") + tag("IncludePassword", "yes") }, "NORTH yes"],
  ["a session's currency", { header: tag("SessionContext", tag("Currency", "EUR")) }, "12 EUR"],
  [
    "a login in each item",
    { body: tag("Login", tag("Key", "key-1") + tag("Password", "hunter2")).repeat(300) },
    "x",
    { credentialFields: "//Login" },
  ],
  ["a status in a reply's header", {}, { body: result("x", { header: tag("AuthResult", tag("Code", 200)) }) }],
  ["a user's URN", beside(tag("User", "urn:annabel")), "urn:annabel"],
  [
    "many stubs for one long value",
    {
      envelope: envelope(
        `${tag("Get", '<a href="#x"/>'.repeat(1500))}<multiRef id="x">${"a=b ".repeat(200_000)}</multiRef>`,
      ),
    },
    "x",
  ],
  ["a sort key", { path: "?sortKey=price&authType=basic" }, "basic price"],
  ...CALLER_NAMES.map((name) => [name, beside(tag(name, "annabel7")), "annabel7"]),
  ["a random tenant id beside a password", beside(tag("TenantId", TOKEN)), TOKEN],
  ["a proxy's user header", { headers: { "X-Authenticated-User": "annabel", SM_USER: "annabel" } }, "annabel"],
  ["cookies for settings", { headers: { Cookie: "sid=hunter2; lang=en; consent=true" } }, '<T xml:lang="en">true</T>'],
  ["a balancer's cookie", {}, { headers: { "Set-Cookie": "SERVERID=app-node-01" }, body: result("app-node-01") }],
  ["data that an expression for a credential finds", {}, tag("Key", "colour"), { credentialFields: "//Key" }],
  ["what notSecret names", { body: tag("sessionId", TOKEN) }, TOKEN, { notSecret: "Session*" }],
])("the gate lets %s pass", async ([, request, reply, settings]) => {
  expect(await verdictOn(request, reply, settings)).toMatchObject({ kind: "storable" });
});

test("the log names the secret's field, and not its value", async () => {
  const { warnings } = await verdictOn({ header: session(TOKEN) }, TOKEN);
  expect(warnings).toMatch(/notSecret.*"field":"Token"/);
  expect(warnings).not.toContain(TOKEN);
});

test("a reply keeps its headers, but for those that give a secret or repeat a per-call value", async () => {
  const kept = { "Access-Control-Allow-Credentials": "true", "X-Next-Page-Token": "second-page", "X-Total-Users": "1" };
  const headers = { ...kept, "X-Session-Id": "ann-session", "X-Api-Key": "k", "X-Seq": "1", "X-Trace": "seq=order-17" };
  const { value } = await verdictOn(
    { body: tag("Seq", 1) + tag("Seq", "order-17") },
    { headers, body: result("x") },
    { perCallFields: "//Seq" },
  );
  expect(value.meta.headers).toEqual(["Content-Type", "text/xml", ...Object.entries(kept).flat()]);
});

test("a request with an undeclared secret is not kept for a refresh, and the log says so", async () => {
  expect((await verdictOn({ body: tag("LicenseKey", "L1") }, "x")).repeat).toBeDefined();
  for (const body of [tag("LicenseKey", TOKEN), tag("Credentials", tag("Token", "ann-1"))])
    expect(await verdictOn({ body }, "x")).toMatchObject({
      repeat: undefined,
      warnings: expect.stringContaining("not refreshed"),
    });
});

test("a provider's rule that holds a secret is not learnt", async () => {
  const ruleAfter = async (text) => {
    const header = responseCache({ messageKey: `//a[. != '${text}']` });
    const { service, plan } = await verdictOn({ header: session(TOKEN) }, { body: result("x", { header }) });
    return service.rules.learnt(plan.operation).provider;
  };
  expect([await ruleAfter("other"), await ruleAfter(TOKEN)]).toEqual([expect.anything(), undefined]);
});

test("a credential in an attachment bypasses", async () => {
  const { body, headers } = mtom((url) => operation("Get", "", { header: session(include(url)) }), [TOKEN]);
  expect((await verdictOn({ envelope: body, headers }, "x")).plan.bypass).toBe("credentials-not-comparable");
});

test("a reply is judged unread only where reading it would give the same verdict", async () => {
  const texts = [result("a"), result("a", { header: responseCache() }), result("a", { header: piggyback("1") })];
  const replies = [200, 202, 404, 429, 500].flatMap((status) =>
    texts.flatMap((text) => [
      { status, headers: [], body: Buffer.from(text) },
      { status, headers: [], body: Buffer.from(`\ufeff${text}`, "utf16le") },
      { status, headers: ["Content-Encoding", "gzip"], body: gzipSync(text) },
    ]),
  );
  const uncached = { ttl: undefined };
  const withRules = [{ replies: { when: "//Value", is: "failure" } }, { rewriteUrls: "//Value" }];
  let unread = 0;
  for (const settings of [{}, uncached, ...withRules.map((rule) => ({ ...uncached, ...rule }))]) {
    const { plan, request } = planner(settings);
    const call = { plan: await plan(operation("Get")), request: request(operation("Get")), sentAt: 0, now: 0 };
    for (const reply of replies) {
      const live = judgeUnread(reply, call.plan);
      if (!live) continue;
      unread++;
      const read = await readReply(reply, call.plan);
      expect([live, []]).toEqual([await judge(read, call), read.blocks]);
    }
  }
  expect(unread).toBe(1);
});
