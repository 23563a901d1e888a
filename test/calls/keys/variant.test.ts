import { expect, test } from "vitest";
import {
  BY_NUMBER,
  messageId,
  SIGNATURE,
  SOAP12,
  track,
  usernameToken,
  WSA,
  WSSE,
  WSU,
} from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const { id, plan } = planner({ messageKey: BY_NUMBER });
const withHeader = (header) => track(1, { header });

test("version, action, path, query and header blocks each make another entry", async () => {
  const ids = await Promise.all([
    id(track(1)),
    id(track(1, { ns: SOAP12 })),
    id(track(1), { SOAPAction: "a" }),
    id(track(1), { SOAPAction: "b" }),
    id(track(1), { "Content-Type": "application/xml" }),
    id(track(1), {}, "/v2"),
    id(track(1), {}, "?lang=de"),
    id(withHeader("<Tenant>a</Tenant>")),
    id(withHeader("<Tenant>b</Tenant>")),
    id(withHeader(messageId("x"))),
    id(withHeader('<MessageID xmlns="urn:mine">x</MessageID>')),
    id(withHeader('<MessageID xmlns="urn:mine">y</MessageID>')),
    id(withHeader(`<Action xmlns="${WSA}">a</Action>`)),
    id(track(1).replace("</s:Body>", "</s:Body><trailer>1</trailer>")),
  ]);
  expect(new Set(ids).size).toBe(ids.length);
});

test("the action is one key however it is written", async () => {
  expect(await id(track(1), { SOAPAction: '"urn:a"' })).toBe(await id(track(1), { soapaction: "urn:a" }));
  expect(await id(track(1), { SOAPAction: '""' })).toBe(await id(track(1), { SOAPAction: "" }));
  const soap12 = (headers) => id(track(1, { ns: SOAP12 }), headers);
  const quoted = await soap12({ "Content-Type": 'application/soap+xml; charset=utf-8; action="http://x/a;b"' });
  expect(await soap12({ "Content-Type": "application/soap+xml", SOAPAction: "http://x/a;b" })).toBe(quoted);
  expect(await soap12({ "Content-Type": "application/soap+xml;action=http://x/a" })).not.toBe(quoted);
});

test("MessageID, timestamps, trace headers and blocks named as noise stay out of the key", async () => {
  const timestamp = (at) =>
    `<Security xmlns="${WSSE}"><Timestamp xmlns="${WSU}"><Created>${at}</Created></Timestamp></Security>`;
  expect(await id(withHeader(messageId("x")))).toBe(await id(withHeader(messageId("y"))));
  expect(await id(withHeader(timestamp(1)))).toBe(await id(withHeader(timestamp(2))));
  expect(await id(track(1), { traceparent: "00-1-2-01" })).toBe(await id(track(1)));
  const lenient = planner({}, { ignoreSoapHeaders: ["RequestId"] });
  expect(await lenient.id(withHeader("<RequestId>1</RequestId>"))).toBe(await lenient.id(track(1)));
});

test.for([
  [{ Authorization: "Basic eDp5" }, ""],
  [{ Cookie: "session=1" }, ""],
  [{ "X-API-Key": "k" }, ""],
  [{}, usernameToken("ann", "pw")],
  [{}, SIGNATURE],
])("credentials bypass by default: %j %s", async ([headers, header]) => {
  expect((await plan(withHeader(header), headers)).bypass).toBe("credentials");
});

test("options name further credentials, and cookies that are none", async () => {
  const { plan } = planner(
    {},
    { credentialHeaders: "X-Tenant-Secret", credentialSoapHeaders: "Auth", ignoreCookies: ["lb"] },
  );
  expect((await plan(track(1), { "x-tenant-secret": "1" })).bypass).toBe("credentials");
  expect((await plan(withHeader("<Auth>1</Auth>"))).bypass).toBe("credentials");
  expect((await plan(track(1), { Cookie: "lb=1; session=2" })).bypass).toBe("credentials");
  expect((await plan(track(1), { Cookie: "lb=1" })).bypass).toBeUndefined();
});

test("partition keys on the whole credential, without nonces and timestamps", async () => {
  const { id } = planner({ credentials: "partition" });
  const ann = await id(withHeader(usernameToken("ann", "pw")));
  expect(await id(withHeader(usernameToken("ann", "pw", { nonce: "n1" })))).toBe(ann);
  for (const other of [usernameToken("ann", "wrong"), usernameToken("bob", "pw"), ""]) {
    expect(await id(withHeader(other))).not.toBe(ann);
  }
});

test.for([
  [{}, usernameToken("ann", "abc", { type: "PasswordDigest" })],
  [{}, usernameToken("ann", undefined)],
  [{}, SIGNATURE],
  [{ Authorization: 'Digest username="ann"' }, ""],
])("partition bypasses what it cannot compare: %j %s", async ([headers, header]) => {
  const { plan } = planner({ credentials: "partition" });
  expect((await plan(withHeader(header), headers)).bypass).toBe("credentials-not-comparable");
});

test("shared entries are not served once sharing is switched off", async () => {
  const shared = planner({ messageKey: BY_NUMBER, credentials: "shared" });
  const fetchedWithCredentials = await shared.id(track(1), { Authorization: "Basic a" });
  expect(await shared.id(track(1), { Authorization: "Basic b" })).toBe(fetchedWithCredentials);
  expect(await id(track(1))).not.toBe(fetchedWithCredentials);
});
