import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { UserError } from "../../../src/base/errors.js";
import { childElements } from "../../../src/formats/xml/tree.js";
import type { TypedService } from "../../../src/ways-in/bridge/typed-service.js";
import { envelope } from "../../support/messages.js";
import {
  element,
  encodedArray,
  extension,
  get,
  infosetOf,
  NAMESPACES,
  parsed,
  sequence,
  typedFrom,
} from "../../support/wsdls.js";

const MANY = 'minOccurs="0" maxOccurs="unbounded"';
const OPTIONAL = 'minOccurs="0"';
const ENCODED = { style: "rpc", body: 'use="encoded" namespace="urn:t"' } as const;
const ENCODING_STYLE = 's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"';
const NIL = 'xsi:nil="true"';

/** The Body is compared as an infoset. */
async function expectBody(typed: TypedService, args: unknown, xml: string, validate = true): Promise<void> {
  const built = await typed.build("Get", JSON.stringify(args), { validate });
  const expected = await parsed(envelope(`<x ${NAMESPACES}>${xml}</x>`));
  expect(childElements((await parsed(built.xml)).body).map(infosetOf)).toEqual(
    childElements(childElements(expected.body)[0]).map(infosetOf),
  );
}

const inGet = (xml: string): string => `<Get xmlns="urn:t">${xml}</Get>`;

async function refusalOf(typed: TypedService, args: unknown): Promise<string> {
  const error = await typed.build("Get", JSON.stringify(args), { validate: true }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UserError);
  return error.message;
}

describe("messages", () => {
  test("an rpc wrapper is in the binding's namespace, around unqualified parts in the message's order", async () => {
    const input = '<part name="zz" type="xs:string"/><part name="a" type="xs:int"/><part name="e" element="t:E"/>';
    const typed = await typedFrom({
      style: "rpc",
      schema: element("E"),
      input,
      body: 'use="literal" namespace="urn:o"',
    });
    await expectBody(typed, { a: 1, e: "y", zz: "x" }, "<o:Get><zz>x</zz><a>1</a><t:E>y</t:E></o:Get>");
    expect(await refusalOf(typed, { z: 1 })).toBe('Get has no "z"; did you mean "zz"?');
    expect(await refusalOf(typed, { a: null })).toBe("Get.a cannot be null");
  });

  test("a message with no parts is an empty wrapper, or an empty Body", async () => {
    await expectBody(await typedFrom({ style: "rpc", input: "" }), {}, "<t:Get/>");
    await expectBody(await typedFrom({ input: "" }), {}, "");
  });

  test("a document's further parts follow the first, and soap:body can choose among them", async () => {
    const schema = get(sequence(element("a"))) + element("More");
    const input = '<part name="p" element="t:Get"/><part name="q" element="t:More"/>';
    const typed = await typedFrom({ schema, input });
    for (const args of [
      { q: "y", a: "x" },
      { q: "y", p: { a: "x" } },
      { More: "y", Get: { a: "x" } },
    ]) {
      await expectBody(typed, args, `${inGet("<a>x</a>")}<t:More>y</t:More>`);
    }
    await expectBody(typed, { a: "x" }, inGet("<a>x</a>"));
    await expectBody(await typedFrom({ schema, input, body: 'use="literal" parts="q"' }), "y", "<t:More>y</t:More>");
  });

  test("two documents that import each other may bind one prefix differently", async () => {
    const start = `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/" ${NAMESPACES}`;
    const main = `${start} xmlns:tns="urn:t" targetNamespace="urn:t"><import namespace="urn:o" location="other.wsdl"/>
      <types><xs:schema targetNamespace="urn:t">${element("Get")}</xs:schema></types>
      <message name="In"><part name="p" element="tns:Get"/></message>
      <portType name="P"><operation name="Get"><input message="tns:In"/></operation></portType>
      <service name="S"><port name="Q" binding="o:B"><soap:address location="http://127.0.0.1:9/t"/></port></service></definitions>`;
    const other = `${start} xmlns:tns="urn:o" targetNamespace="urn:o"><import namespace="urn:t" location="main.wsdl"/>
      <types><xs:schema targetNamespace="urn:o">${element("Get")}</xs:schema></types>
      <message name="In"><part name="p" element="tns:Get"/></message>
      <binding name="B" type="t:P"><soap:binding/><operation name="Get"><input><soap:body/></input></operation></binding></definitions>`;
    await expectBody(await typedFrom(main, { "other.wsdl": other }), "x", "<t:Get>x</t:Get>");
  });

  test("an import that was not read is named, and a namesake does not stand in", async () => {
    const absent = '<xs:import namespace="urn:o" schemaLocation="absent.xsd"/>';
    const noElement = await typedFrom({ schema: absent + get(""), input: '<part name="p" element="o:Get"/>' });
    expect(await refusalOf(noElement, {})).toMatch(/^Get cannot be called: .* element \{urn:o\}Get; .*absent\.xsd/);

    const fields = sequence(element("a", "o:Code", OPTIONAL), element("b", "t:Sub", OPTIONAL));
    const noTypes = await typedFrom({ schema: absent + get(fields) + extension("Sub", "o:Base", "") });
    await expectBody(noTypes, { a: "x" }, inGet("<a>x</a>"));
    expect(await refusalOf(noTypes, { a: { c: 1 } })).toMatch(/^Get\.a .*\{urn:o\}Code; .*absent\.xsd/);
    expect(await refusalOf(noTypes, { b: { c: 1 } })).toMatch(/^Get\.b .*\{urn:o\}Base; .*absent\.xsd/);
  });

  test("an included schema with no namespace takes its includer's, and a redefinition extends the original", async () => {
    const schemaOf = (content: string): string =>
      `<xs:schema ${NAMESPACES} elementFormDefault="qualified">${content}</xs:schema>`;
    const files = {
      "a.xsd": schemaOf(
        `<xs:complexType name="A">${sequence('<xs:element ref="inner"/>')}</xs:complexType>${element("inner")}`,
      ),
      "b.xsd": schemaOf(`<xs:complexType name="B">${sequence(element("old"))}</xs:complexType>`),
    };
    const schema = `<xs:include schemaLocation="a.xsd"/>
      <xs:redefine schemaLocation="b.xsd">${extension("B", "t:B", sequence(element("new")))}</xs:redefine>
      ${get(sequence(element("a", "t:A"), element("b", "t:B")))}`;
    const args = { a: { inner: "1" }, b: { new: "3", old: "2" } };
    await expectBody(
      await typedFrom({ schema }, files),
      args,
      inGet("<a><inner>1</inner></a><b><old>2</old><new>3</new></b>"),
    );
  });
});

describe("structures", () => {
  const SHAPES = {
    schemas: `<xs:schema targetNamespace="urn:o" elementFormDefault="qualified">
      <xs:complexType name="Shape" abstract="true">${sequence(element("Label"))}</xs:complexType></xs:schema>`,
    schema:
      extension("Circle", "o:Shape", sequence(element("Radius", "xs:double"), element("Z", "xs:int"))) +
      '<xs:complexType name="Other"/>' +
      get(sequence(element("shape", "o:Shape"))),
  };

  test.for<object>([
    { "xsi:type": "Circle" },
    { "xsi:type": "t:Circle" },
    { "xsi:type": "{urn:t}Circle" },
    { "xsi:type": "ns1:Circle", "xmlns:ns1": "urn:t" },
  ])("a subtype's fields go in the schema's order, each in its own namespace: %j", async (attributes) => {
    const xml = inGet('<shape xsi:type="t:Circle"><o:Label>c</o:Label><Radius>2.5</Radius><Z>1</Z></shape>');
    await expectBody(await typedFrom(SHAPES), { shape: { Z: 1, Radius: 2.5, Label: "c", attributes } }, xml);
  });

  test("a missing or wrong xsi:type is refused with the types that would do", async () => {
    const typed = await typedFrom(SHAPES);
    expect(await refusalOf(typed, { shape: { Label: "c" } })).toMatch(
      /^Get.shape has an abstract type.* it takes "Circle"$/,
    );
    for (const name of ["Other", "Square"]) {
      expect(await refusalOf(typed, { shape: { attributes: { "xsi:type": name } } })).toMatch(/it takes "Circle"$/);
    }
  });

  test("null is nil where the element must be there, and absence where it need not", async () => {
    const nillable = (name: string, more = ""): string => element(name, "xs:string", `nillable="true" ${more}`);
    const typed = await typedFrom({
      schema: get(sequence(nillable("must"), nillable("may", OPTIONAL), nillable("list", MANY))),
    });
    await expectBody(
      typed,
      { must: null, may: null, list: ["x", null] },
      inGet(`<must ${NIL}/><list>x</list><list ${NIL}/>`),
    );
    await expectBody(
      typed,
      { may: { attributes: { "xsi:nil": true } }, list: [] },
      inGet(`<must ${NIL}/><may ${NIL}/>`),
    );
    await expectBody(typed, { must: "", list: "one" }, inGet("<must/><list>one</list>"));
  });

  test("a choice takes the branch that fits, and one only", async () => {
    const branches = sequence(element("id"), element("a")) + sequence(element("id2"), element("b")) + element("c");
    const typed = await typedFrom({ schema: get(`<xs:choice>${branches}</xs:choice>`) });
    await expectBody(typed, { b: "2", id2: "1", c: null }, inGet("<id2>1</id2><b>2</b>"));
    expect(await refusalOf(typed, { id: "1", a: "1", c: "2" })).toMatch(/^Get.c cannot be given with "id", "a"/);
    expect(await refusalOf(typed, { id: "1" })).toBe('Get needs "a"');
    expect(await refusalOf(typed, {})).toMatch(/^Get needs one of "id", /);
  });

  test("a repeated sequence alternates its elements, and $children gives any valid order", async () => {
    const pairs = `<xs:sequence ${MANY}>${element("k")}${element("v")}</xs:sequence>`;
    const typed = await typedFrom({
      schema: get(sequence(pairs, `<xs:choice ${MANY}>${element("a")}${element("b")}</xs:choice>`)),
    });
    await expectBody(typed, { v: [2, 4], k: [1, 3] }, inGet("<k>1</k><v>2</v><k>3</k><v>4</v>"));
    await expectBody(
      typed,
      { k: 0, v: 0, $children: [{ b: 1 }, { a: 2 }, { b: 3 }] },
      inGet("<k>0</k><v>0</v><b>1</b><a>2</a><b>3</b>"),
    );
    expect(await refusalOf(typed, { k: [1, 3], v: [2] })).toBe('Get needs "v"');
    expect(await refusalOf(typed, { $children: [{ a: 1 }, { k: 1 }] })).toMatch(
      /^Get.\$children\[1\].k is out of place/,
    );
  });

  test("a member of a substitution group stands where its head does", async () => {
    const schema = `${element("pay", "xs:string", 'abstract="true"')}<xs:element name="card" substitutionGroup="t:pay"/>
      ${element("visa", "xs:token", 'substitutionGroup="t:card"')}${get(sequence('<xs:element ref="t:pay"/>', element("a")))}`;
    const typed = await typedFrom({ schema });
    await expectBody(typed, { a: "1", visa: "4" }, inGet("<visa>4</visa><a>1</a>"));
    expect(await refusalOf(typed, { a: "1" })).toBe('Get needs one of "card", "visa"');
  });

  test("a wildcard takes children in the given order and namespaces, and mixed content takes text between", async () => {
    const content = sequence(element("first", "xs:string", OPTIONAL), `<xs:any ${MANY}/>`);
    const typed = await typedFrom({ schema: get(content).replace("<xs:complexType", '$& mixed="true"') });
    const $children = [{ zebra: 1 }, "<text>", { "{urn:o}a": { $children: [{ y: 1 }, { x: null }] } }, { zebra: 2 }];
    const xml = `<first>f</first><zebra>1</zebra>&lt;text><o:a><o:y>1</o:y><o:x ${NIL}/></o:a><zebra>2</zebra>`;
    await expectBody(typed, { $children, first: "f" }, inGet(xml));
    await expectBody(
      typed,
      { a: { attributes: { xmlns: "urn:o", n: 1 }, b: [1, 2] } },
      inGet('<o:a n="1"><o:b>1</o:b><o:b>2</o:b></o:a>'),
    );

    const foreign = await typedFrom({ schema: get(sequence('<xs:any namespace="##other"/>')) });
    expect(await refusalOf(foreign, { a: 1 })).toMatch(/^Get.a must be in a namespace other .*\{namespace\}a$/);
  });

  test("attributes have their form, their default and their fixed value, also beside an element called attributes", async () => {
    const attributes = `<xs:attribute name="q" form="qualified" type="xs:int" use="required"/><xs:attribute ref="xml:lang"/>
      <xs:attribute name="v" fixed="2" use="required"/><xs:attribute name="d" default="x"/>`;
    const typed = await typedFrom({
      schema: get(sequence(element("attributes"), element("f", "xs:int", 'fixed="9"')) + attributes),
    });
    const xml = '<t:Get t:q="1" xml:lang="de" v="2" d="x"><t:attributes>a</t:attributes><t:f>9</t:f></t:Get>';
    await expectBody(typed, { attributes: "a", $attributes: { q: 1, "xml:lang": "de" } }, xml);
    expect(await refusalOf(typed, { attributes: "a" })).toBe('Get needs the attribute "q"');
    expect(await refusalOf(typed, { $attributes: { qq: 1 } })).toBe('Get has no attribute "qq"; did you mean "q"?');
    expect(await refusalOf(typed, { attributes: "a", f: 8, $attributes: { q: 1 } })).toBe('Get.f must be "9"');
  });

  test("without validation, what is lacking or of the wrong form is sent as given", async () => {
    const typed = await typedFrom({ schema: get(sequence(element("a"), element("n", "xs:int"))) });
    await expectBody(typed, { n: "many" }, inGet("<n>many</n>"), false);
  });
});

describe("SOAP encoding", () => {
  test("arrays say what they hold and how much, and values carry their types", async () => {
    const schema =
      encodedArray("Ints", "xs:int[]") + encodedArray("Grid", "xs:int[,]") + encodedArray("Jagged", "xs:int[][]");
    const input = ["Ints", "Grid", "Jagged"].map((name) => `<part name="${name}" type="t:${name}"/>`).join("");
    const typed = await typedFrom({ ...ENCODED, schema, input });
    const items = (...values: number[]): string =>
      values.map((value) => `<item xsi:type="xs:int">${value}</item>`).join("");
    const array = (name: string, type: string, content: string): string =>
      `<${name} xsi:type="enc:Array" enc:arrayType="xs:int${type}">${content}</${name}>`;
    const call = (xml: string): string => `<t:Get ${ENCODING_STYLE}>${xml}</t:Get>`;

    for (const Ints of [[1, 2], { item: [1, 2] }])
      await expectBody(typed, { Ints }, call(array("Ints", "[2]", items(1, 2))));
    await expectBody(typed, { Ints: [] }, call(array("Ints", "[0]", "")));
    await expectBody(
      typed,
      {
        Grid: [
          [1, 2, 3],
          [4, 5, 6],
        ],
      },
      call(array("Grid", "[2,3]", items(1, 2, 3, 4, 5, 6))),
    );
    await expectBody(typed, { Jagged: [[1]] }, call(array("Jagged", "[][1]", array("item", "[1]", items(1)))));
    expect(await refusalOf(typed, { Grid: [[1], []] })).toBe("Get.Grid[1] must have 1 items, as the first row has");
    expect(await refusalOf(typed, { Ints: [1, "x"] })).toMatch(/^Get.Ints\[1\] must be an integer/);
  });

  test("SOAP 1.2 has its own attributes for arrays", async () => {
    const parts = {
      ...ENCODED,
      soap12: true,
      schema: encodedArray("Ints", "xs:int[]"),
      input: '<part name="a" type="t:Ints"/>',
    };
    const { body, version } = await parsed((await (await typedFrom(parts)).build("Get", '{"a": [7]}')).xml);
    const enc = "{http://www.w3.org/2003/05/soap-encoding}";
    const attributes = { [`${enc}arraySize`]: "1", [`${enc}itemType`]: "{http://www.w3.org/2001/XMLSchema}int" };
    expect([version, infosetOf(body)]).toMatchObject(["1.2", { children: [{ children: [{ attributes }] }] }]);
  });
});

describe("simple values", () => {
  const restricted = (base: string, facets: string): string =>
    `<xs:restriction base="xs:${base}">${facets}</xs:restriction>`;
  const plain = (base: string): string => restricted(base, "");

  test.for<[string, unknown, string, unknown, string]>([
    [plain("int"), "-2147483648", "-2147483648", 2147483648, "an integer from -2147483648 to 2147483647"],
    [plain("unsignedByte"), "5.0", "5", 1.5, "an integer from 0 to 255"],
    [plain("decimal"), "0.10", "0.10", "1,5", "a decimal number"],
    [plain("double"), "-Infinity", "-INF", "", "a number"],
    [plain("boolean"), false, "false", "yes", "true or false"],
    [plain("date"), "2024-02-29", "2024-02-29", "2026-02-29", "a date such as 2026-01-31"],
    [
      plain("dateTime"),
      "2026-01-05 07:00:00+01",
      "2026-01-05T07:00:00+01:00",
      "today",
      "a date and time such as 2026-01-31T08:00:00Z",
    ],
    [plain("base64Binary"), "AA==", "AA==", "AAA", "base64"],
    [restricted("string", '<xs:enumeration value="A"/><xs:enumeration value="B"/>'), "B", "B", "b", 'one of "A", "B"'],
    [restricted("string", '<xs:maxLength value="2"/>'), "😀é", "😀é", "abc", "of a length of at most 2"],
    [restricted("decimal", '<xs:minExclusive value="0"/>'), 0.5, "0.5", 0, "more than 0"],
    [
      restricted("decimal", '<xs:fractionDigits value="1"/>'),
      "1.50",
      "1.50",
      1.25,
      "a number with at most 1 digits after the point",
    ],
    ['<xs:list itemType="xs:boolean"/>', [true, 0], "true 0", "1 2", "a list in which each is true or false"],
    ['<xs:union memberTypes="xs:boolean xs:decimal"/>', 7, "7", "x", "true or false, or a decimal number"],
  ])("%s takes %j", async ([derivation, good, written, bad, expected]) => {
    const typed = await typedFrom({
      schema: `<xs:simpleType name="S">${derivation}</xs:simpleType>${get(sequence(element("v", "t:S")))}`,
    });
    await expectBody(typed, { v: good }, inGet(`<v>${written}</v>`));
    expect(await refusalOf(typed, { v: bad })).toBe(`Get.v must be ${expected}`);
  });

  test("too many, too few and the wrong kind are refused with their path", async () => {
    const line = `<xs:complexType name="Line">${sequence(element("n", "xs:int"))}</xs:complexType>`;
    const typed = await typedFrom({ schema: line + get(sequence(element("line", "t:Line", 'maxOccurs="2"'))) });
    const one = { n: 1 };
    expect(await refusalOf(typed, { line: [one, one, one] })).toBe(
      "Get.line[2] is too many: the schema takes at most 2",
    );
    expect(await refusalOf(typed, { line: [one, {}] })).toBe('Get.line[1] needs "n"');
    expect(await refusalOf(typed, { line: [one, null] })).toBe("Get.line[1] cannot be null");
    expect(await refusalOf(typed, { line: ["x"] })).toBe("Get.line[0] must be an object");
    expect(await refusalOf(typed, { line: { n: [1] } })).toBe("Get.line.n takes one value, not a list");
  });

  test("text stays text, in content and in attributes", async () => {
    const typed = await typedFrom({ schema: get(`${sequence(element("v"))}<xs:attribute name="a"/>`) });
    const pieces = fc.constantFrom("<![CDATA[", "]]>", "&amp;", "</v>", '"', "'", "\r\n", "\t", " ", "é😀", "\u2028");
    const texts = fc.array(pieces).map((parts) => parts.join(""));
    const survives = fc.asyncProperty(texts, async (text) => {
      const { body } = await parsed(
        (await typed.build("Get", JSON.stringify({ v: text, attributes: { a: text } }))).xml,
      );
      const [sent] = childElements(body);
      expect([sent?.textContent, sent?.getAttribute("a")]).toEqual([text, text]);
    });
    await fc.assert(survives, { seed: 3, numRuns: 200 });
  });

  test("any arguments give a well-formed envelope or a refusal", async () => {
    const typed = await typedFrom({ schema: element("Get", "xs:anyType") });
    const keys = fc.constantFrom(
      ...'a attributes $value $children xmlns xmlns:p xmlns:xsi xmlns:xml p:a xsi:type xsi:nil {urn:"&}a {}a a>b __proto__ xml:a {http://www.w3.org/2000/xmlns/}a'.split(
        " ",
      ),
    );
    const leaves = fc.constantFrom("", "urn:p", "p:a", "xs:int", "t:Get", "true", "<", "\u0001", null, 1);
    const values = fc.anything({ key: keys, values: [leaves], maxDepth: 4, maxKeys: 3 });
    const isSafe = fc.asyncProperty(
      fc.dictionary(keys, values, { maxKeys: 2 }),
      fc.boolean(),
      async (args, validate) => {
        const built = await typed.build("Get", JSON.stringify(args), { validate }).catch((error) => error);
        if (built instanceof Error) expect(built).toBeInstanceOf(UserError);
        else expect(childElements((await parsed(built.xml)).body)).toHaveLength(1);
      },
    );
    await fc.assert(isSafe, { seed: 5, numRuns: 3000 });
  });
});
