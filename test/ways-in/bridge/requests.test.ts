import { describe, expect, test } from "vitest";
import { expectBody, inGet, refusalOf } from "../../support/sql-arguments.js";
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
  wsdlOf,
} from "../../support/wsdls.js";

const MANY = 'minOccurs="0" maxOccurs="unbounded"';
const OPTIONAL = 'minOccurs="0"';
const ENCODED = { style: "rpc", body: 'use="encoded" namespace="urn:t"' } as const;
const ENCODING_STYLE = 's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"';
const NIL = 'xsi:nil="true"';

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

  test("a part that is bound to a MIME attachment stays out of the Body, and is refused", async () => {
    const input = '<part name="a" type="xs:string"/><part name="photo" type="xs:base64Binary"/>';
    const wsdl = wsdlOf({ style: "rpc", input }).replace(
      /<input>(.*?)<\/input>/,
      `<input><multipartRelated xmlns="http://schemas.xmlsoap.org/wsdl/mime/">
        <part>$1</part><part><content part="photo" type="image/png"/></part></multipartRelated></input>`,
    );
    const typed = await typedFrom(wsdl);
    await expectBody(typed, { a: "x" }, "<t:Get><a>x</a></t:Get>");
    expect(await refusalOf(typed, { a: "x", photo: "AA==" })).toMatch(/^Get takes "photo" as a MIME attachment/);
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
    expect(await refusalOf(typed, { k: [1, 3], v: [2] })).toBe('Get needs another "v", or their order in "$children"');
    expect(await refusalOf(typed, { $children: [{ a: 1 }, { k: 1 }] })).toMatch(
      /^Get.\$children\[1\].k is out of place/,
    );
  });

  test("null leaves an optional element out of one round of a repeated sequence", async () => {
    const pairs = `<xs:sequence ${MANY}>${element("k")}${element("v", "xs:int", OPTIONAL)}</xs:sequence>`;
    await expectBody(
      await typedFrom({ schema: get(pairs) }),
      { k: [1, 2], v: [null, 3] },
      inGet("<k>1</k><k>2</k><v>3</v>"),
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

  test("types that PHP's WSDLs use and do not define take any content", async () => {
    const input = '<part name="map" type="o:Map"/><part name="list" type="xs:array"/><part name="s" type="xs:struct"/>';
    const map = '<map xsi:type="o:Map"><item><key>k</key></item></map>';
    const list = '<list xsi:type="enc:Array" enc:arrayType="xs:anyType[1]"><item>x</item></list>';
    await expectBody(
      await typedFrom({ ...ENCODED, input }),
      { map: { item: [{ key: "k" }] }, list: ["x"], s: { a: 1 } },
      `<t:Get ${ENCODING_STYLE}>${map}${list}<s><a>1</a></s></t:Get>`,
    );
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
