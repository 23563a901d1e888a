import { expect, test } from "vitest";
import { BY_NUMBER, envelope, operation, SERVICE_KEY, track, usernameToken } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const { key, id, plan } = planner({ messageKey: BY_NUMBER });
const numbers = (...values) =>
  operation("Get", values.map((value) => `<TrackingNumber>${value}</TrackingNumber>`).join(""));

test("the paper's example gives one entry per parcel, whatever the licence key or prefixes", async () => {
  const prefixed = envelope(
    '<f:GetTrackingInfo xmlns:f="http://fedex.com/"><f:TrackingNumber>42</f:TrackingNumber><f:LicenseKey>B</f:LicenseKey></f:GetTrackingInfo>',
  );
  expect(await key(track(42))).toMatchObject({ serviceKey: SERVICE_KEY, messageKey: "42", reach: "named" });
  expect(await id(prefixed)).toBe(await id(track(42)));
  expect(await id(track(43))).not.toBe(await id(track(42)));
});

test("the paper's service expression gives the same service key as the default", async () => {
  const serviceKey = "concat(namespace-uri(/*/*[local-name()='Body']/*), local-name(/*/*[local-name()='Body']/*))";
  expect((await planner({}, { serviceKey }).key(track(42))).serviceKey).toBe(SERVICE_KEY);
});

test("text split by CDATA or a comment is one value", async () => {
  expect((await key(track("4<![CDATA[2]]><!-- c -->&#55;"))).messageKey).toBe("427");
});

test("every selected node counts, in order, and values are not glued", async () => {
  const requests = [
    numbers(1, 23),
    numbers(12, 3),
    numbers(23, 1),
    numbers(1, 24),
    numbers(123),
    numbers('["1","23"]'),
  ];
  expect(new Set(await Promise.all(requests.map((request) => id(request)))).size).toBe(requests.length);
  expect((await key(numbers(1, 23))).messageKey).toBe('["1","23"]');
});

test("thousands of siblings are keyed within the time limit", async () => {
  expect((await plan(numbers(...Array(1500).keys()))).cached.keyKind).toBe("digest");
});

test.for([
  ["a list", ["//a", "//b"], "<a>1</a><a>2</a><b>3</b>", "<a>1</a><b>2</b><b>3</b>"],
  ["a union", "//a/text() | //b/text()", "<a>1</a>", "<b>1</b>"],
  ["a name in two places", "//id/text()", "<from><id>1</id></from>", "<to><id>1</id></to>"],
  ["string()", "string(//a)", "<a>1</a><a>2</a>", "<a>1</a><a>3</a>"],
  ["concat()", "concat(//a, //b)", "<a>1</a><b>23</b>", "<a>12</a><b>3</b>"],
  ["an element with structure", "//a", "<a><x>1</x><y/></a>", "<a><x/><y>1</y></a>"],
  ["an element's attributes", "//a", '<a unit="kg">1</a>', '<a unit="lb">1</a>'],
  ["nothing selected", "//missing/text()", "<a>1</a>", "<a>2</a>"],
  ["an href stub", "//a", '<a href="#1"/><v id="1">1</v>', '<a href="#1"/><v id="1">2</v>'],
  [
    "a stub beside a value",
    "//a/text()",
    '<a>0</a><a href="#1"/><v id="1">1</v>',
    '<a>0</a><a href="#1"/><v id="1">2</v>',
  ],
])("%s does not merge different requests", async ([, messageKey, one, other]) => {
  const { id } = planner({ messageKey });
  expect(await id(operation("Get", one))).not.toBe(await id(operation("Get", other)));
});

test("an expression may say that part of a value is irrelevant", async () => {
  const { id } = planner({ messageKey: "substring(//at, 1, 10)" });
  expect(await id(operation("Get", "<at>2026-01-01T08:00</at>"))).toBe(
    await id(operation("Get", "<at>2026-01-01T09:30</at>")),
  );
});

test("a declared prefix matches only its namespace", async () => {
  const { key } = planner({ messageKey: "//x:a/text()" }, { namespaces: { x: "urn:x" } });
  expect((await key(operation("Get", '<a>1</a><a xmlns="urn:x">2</a>'))).messageKey).toBe("2");
});

test("an expression cannot put a credential in a key", async () => {
  const { key } = planner({ messageKey: "//Password/text()", credentials: "partition" });
  expect((await key(track(1, { header: usernameToken("ann", "hunter2") }))).messageKey).toMatch(/^sha256:/);
});

test("an expression that would run for minutes is cut short", async () => {
  const { plan } = planner({ messageKey: "//*[count(//*[count(//*[count(//*[count(//*) > 0]) > 0]) > 0]) > 0]" });
  expect((await plan(numbers(...Array(200).keys()))).bypass).toBe("bad-expression");
});
