import { expect, test } from "vitest";
import { expectBody, inGet, refusalOf } from "../../support/sql-arguments.js";
import { element, extension, get, sequence, typedFrom } from "../../support/wsdls.js";

const OPTIONAL = 'minOccurs="0"';
const NIL = 'xsi:nil="true"';

test("an element goes where it is required before it goes where it is allowed", async () => {
  const typed = await typedFrom({
    schema: get(sequence(element("a", "xs:int", OPTIONAL), element("b"), element("a"))),
  });
  await expectBody(typed, { a: 1, b: 2 }, inGet("<b>2</b><a>1</a>"));
  await expectBody(typed, { a: [1, 3], b: 2 }, inGet("<a>1</a><b>2</b><a>3</a>"));
});

test("null is nil throughout the branch that it chooses, and is not the default", async () => {
  const branch = sequence(
    element("a", "xs:int", 'nillable="true" default="5"'),
    element("b", "xs:int", 'nillable="true"'),
  );
  const typed = await typedFrom({ schema: get(`<xs:choice>${branch}${element("c")}</xs:choice>`) });
  await expectBody(typed, { a: null, b: null }, inGet(`<a ${NIL}/><b ${NIL}/>`));
  await expectBody(typed, { a: null, b: 1 }, inGet(`<a ${NIL}/><b>1</b>`));
  await expectBody(typed, { b: 1 }, inGet("<a>5</a><b>1</b>"));
});

test("an abstract head takes null, which a typed function passes for it, and nothing else", async () => {
  const group = `${element("pay", "xs:string", 'abstract="true"')}<xs:element name="card" substitutionGroup="t:pay"/>`;
  const typed = await typedFrom({
    schema: group + get(sequence(`<xs:element ref="t:pay" ${OPTIONAL}/>`, element("a"))),
  });
  await expectBody(typed, { pay: null, a: 1 }, inGet("<a>1</a>"));
  expect(await refusalOf(typed, { pay: "x", a: 1 })).toBe('Get.pay cannot be given; the schema takes "card", "a"');
});

test("a subtype may have a child called attributes", async () => {
  const types = `<xs:complexType name="Base"/>${extension("Sub", "t:Base", sequence(element("attributes")))}`;
  await expectBody(
    await typedFrom({ schema: types + element("Get", "t:Base") }),
    { $attributes: { "xsi:type": "Sub" }, attributes: "a" },
    '<t:Get xsi:type="t:Sub"><t:attributes>a</t:attributes></t:Get>',
  );
});

test("an empty element takes empty text, and the default of a QName is left to the provider", async () => {
  const typed = await typedFrom({ schema: get('<xs:attribute name="kind" type="xs:QName" default="o:plain"/>') });
  await expectBody(typed, { $value: "" }, inGet(""));
});

test("a substitute with its head's name is chosen by its namespace", async () => {
  const typed = await typedFrom({
    schemas: '<xs:schema targetNamespace="urn:o"><xs:element name="id" substitutionGroup="t:id"/></xs:schema>',
    schema: element("id") + get(sequence('<xs:element ref="t:id" maxOccurs="2"/>')),
  });
  await expectBody(typed, { id: 1 }, inGet("<id>1</id>"));
  await expectBody(typed, { "{urn:o}id": 1 }, inGet("<o:id>1</o:id>"));
  await expectBody(typed, { $children: [{ "{urn:o}id": 1 }, { id: 2 }] }, inGet("<o:id>1</o:id><id>2</id>"));
  expect(await refusalOf(typed, { "{urn:x}id": 1 })).toMatch(/^Get has no "\{urn:x\}id"/);
});
