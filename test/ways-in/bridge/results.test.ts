import { expect, test } from "vitest";
import { envelope } from "../../support/messages.js";
import {
  element,
  encodedArray,
  extension,
  get,
  NAMESPACES,
  parsed,
  sequence,
  typedFrom,
  type WsdlParts,
} from "../../support/wsdls.js";

const MANY = 'minOccurs="0" maxOccurs="unbounded"';
const ENCODED = { style: "rpc", body: 'use="encoded" namespace="urn:t"' } as const;
const ITEM = `<xs:complexType name="Item">${sequence(element("n", "xs:int"))}</xs:complexType>`;

/** Gives a function from the content of a reply's Body to its result. */
async function readerOf(parts: WsdlParts): Promise<(xml: string) => Promise<unknown>> {
  const { reader } = await (await typedFrom(parts)).build("Get", "{}");
  return async (xml) => JSON.parse(reader.read(await parsed(envelope(xml).replace("<s:Body", `$& ${NAMESPACES}`))));
}

test("what may repeat is a list, with no item, one or several", async () => {
  const pairs = `<xs:sequence ${MANY}>${element("pair")}</xs:sequence>`;
  const read = await readerOf({
    schema: get(sequence(element("n", "xs:int", MANY), element("one", "xs:int", 'minOccurs="0"'), pairs)),
  });
  expect(await read("<Get/>")).toEqual({ n: [], pair: [] });
  expect(await read("<Get><n>1</n><one>2</one><pair>a</pair></Get>")).toEqual({ n: [1], one: 2, pair: ["a"] });
  expect(await read('<Get><n>1</n><n xsi:nil="1"/></Get>')).toEqual({ n: [1, null], pair: [] });
});

test("a subtype is named, and its fields and attributes have their types", async () => {
  const more = `${sequence(element("ok", "xs:boolean", MANY))}<xs:attribute name="id" type="xs:int"/><xs:attribute name="href"/>`;
  const read = await readerOf({
    schema: ITEM + extension("Sub", "t:Item", more) + get(sequence(element("item", "t:Item"))),
  });
  expect(await read('<Get><item xsi:type="t:Sub" id="07"><n>1</n><ok>1</ok></item></Get>')).toEqual({
    item: { attributes: { "xsi:type": "Sub", id: 7 }, n: 1, ok: [true] },
  });
  expect(await read('<Get><item xsi:type="t:Item"><n>1</n></item></Get>')).toEqual({ item: { n: 1 } });
});

test("mixed content keeps its text, and a declared href is no reference", async () => {
  const link =
    '<xs:complexType name="Link" mixed="true"><xs:attribute name="href"/><xs:attribute name="id"/></xs:complexType>';
  const read = await readerOf({ schema: link + get(sequence(element("a", "t:Link", MANY))) });
  expect(await read('<Get><a href="#x">here</a><a id="x"/></Get>')).toEqual({
    a: [{ attributes: { href: "#x" }, $value: "here" }, { attributes: { id: "x" } }],
  });
});

test("a DataSet's tables are lists, typed by the schema that the reply brings", async () => {
  const read = await readerOf({ schema: get(sequence('<xs:element ref="xs:schema"/><xs:any/>')) });
  const columns = sequence(element("Id", "xs:int"), element("Zip"));
  const schema = `<xs:schema xmlns:m="urn:schemas-microsoft-com:xml-msdata"><xs:element name="Set" m:IsDataSet="true"><xs:complexType>
    <xs:choice ${MANY}><xs:element name="Table"><xs:complexType>${columns}</xs:complexType></xs:element></xs:choice>
    </xs:complexType></xs:element></xs:schema>`;
  const rowsOf = async (start: string, rows: string): Promise<unknown> => {
    const diffgram = `<d:diffgram xmlns:d="urn:schemas-microsoft-com:xml-diffgram-v1">${rows}</d:diffgram>`;
    return ((await read(`<Get>${start}${diffgram}</Get>`)) as { diffgram: unknown }).diffgram;
  };
  const row = '<Table d:id="Table1"><Id>1</Id><Zip>007</Zip></Table>';
  expect(await rowsOf(schema, `<Set>${row}</Set>`)).toMatchObject({ Set: { Table: [{ Id: 1, Zip: "007" }] } });
  expect(await rowsOf(schema, `<DocumentElement>${row}</DocumentElement>`)).toMatchObject({
    DocumentElement: { Table: [{ Id: 1 }] },
  });
  expect(await rowsOf(schema, "")).toEqual({ Set: { Table: [] } });
  expect(await rowsOf("", `<Set>${row}</Set>`)).toMatchObject({ Set: { Table: [{ Id: "1" }] } });
});

test("references are resolved as PHP, Axis and SOAP 1.2 write them", async () => {
  const read = await readerOf({
    ...ENCODED,
    schema: ITEM + encodedArray("Items", "t:Item[]"),
    input: '<part name="r" type="t:Items"/>',
  });
  const enc12 = 'xmlns:e="http://www.w3.org/2003/05/soap-encoding"';
  for (const xml of [
    '<R><r><item id="ref1"><n>1</n></item><item href="#ref1"/></r></R>',
    '<m id="b" enc:root="0"><n>1</n></m><R><r href="#a"/></R><m id="a"><i href="#b"/><i href="#b"/></m>',
    `<R ${enc12}><result xmlns="http://www.w3.org/2003/05/soap-rpc">r</result><r><i e:id="x"><n>1</n></i><i e:ref="#x"/></r></R>`,
  ]) {
    expect(await read(xml), xml).toEqual({ r: [{ n: 1 }, { n: 1 }] });
  }
});

test("encoded arrays may be undeclared, sparse or of several dimensions", async () => {
  const read = await readerOf({ ...ENCODED, input: '<part name="r" type="xs:anyType"/>' });
  const array = (attributes: string, items: string): Promise<unknown> => read(`<R><r ${attributes}>${items}</r></R>`);
  expect(await array('enc:arrayType="xs:int[0]"', "")).toEqual({ r: [] });
  expect(await array('enc:arrayType="xs:int[2,2]"', "<i>1</i><i>2</i><i>3</i><i>4</i>")).toEqual({
    r: [
      [1, 2],
      [3, 4],
    ],
  });
  expect(await array('enc:arrayType="xs:int[4]" enc:offset="[1]"', '<i>1</i><i enc:position="[3]">3</i>')).toEqual({
    r: [null, 1, null, 3],
  });
  await expect(array('enc:arrayType="xs:int[]"', '<i enc:position="[4000000000]">3</i>')).rejects.toThrow("sparse");
});

test("a list of binary values is base64, however Axis writes its items", async () => {
  const input = '<part name="r" type="t:Files"/>';
  const read = await readerOf({ ...ENCODED, schema: encodedArray("Files", "xs:byte[][]"), input });
  const items = '<i>AAE=</i><i enc:arrayType="xs:byte[2]"><b>-1</b><b href="#one"/></i>';
  expect(await read(`<R><r>${items}</r></R><m id="one">1</m>`)).toEqual({ r: ["AAE=", "/wE="] });
});

test("an rpc result has the part's name and type, whatever the provider calls it or guesses", async () => {
  const read = await readerOf({
    ...ENCODED,
    input: '<part name="zip" type="xs:string"/><part name="n" type="xs:int"/>',
  });
  expect(await read('<R><s-gensym3 xsi:type="xs:int">007</s-gensym3><n>2</n></R>')).toEqual({ zip: "007", n: 2 });
  expect(await read("<R><n>2</n></R>")).toEqual({ n: 2 });
});

test("a document's further parts stand beside the content of the first", async () => {
  const input = '<part name="p" element="t:Get"/><part name="count" element="t:N"/>';
  const read = await readerOf({ schema: get(sequence(element("a"))) + element("N", "xs:int"), input });
  expect(await read("<Get><a>x</a></Get><N>2</N>")).toEqual({ a: "x", count: 2 });
});

test("a single field that a wildcard restates stays single, and text where an array is declared is kept", async () => {
  const record = await readerOf({ schema: get(sequence(element("Id"), `<xs:any ${MANY}/>`)) });
  expect(await record("<Get><Id>7</Id><Id>7</Id><Name>x</Name></Get>")).toEqual({ Id: "7", Name: "x" });
  expect(await record("<Get><Id>7</Id><Id>8</Id></Get>")).toEqual({ Id: ["7", "8"] });
  const array = await readerOf({ ...ENCODED, input: '<part name="r" type="enc:Array"/>' });
  expect(await array("<R><r>none</r></R>")).toEqual({ r: "none" });
});

test("an element that a subtype declares again is no list", async () => {
  const again = extension("Sub", "t:Item", sequence(element("n", "xs:int", 'minOccurs="0"')));
  const read = await readerOf({ schema: ITEM + again + extension("Leaf", "t:Sub", "") + element("Get", "t:Leaf") });
  expect(await read("<Get><n>1</n></Get>")).toEqual({ n: 1 });
});

test("a declared sequence keeps its shape when it is sent as an encoded array", async () => {
  const schema = `<xs:complexType name="Ints">${sequence(element("item", "xs:int", MANY))}</xs:complexType>`;
  const read = await readerOf({ ...ENCODED, schema, input: '<part name="r" type="t:Ints"/>' });
  for (const xml of [
    "<r><item>1</item></r>",
    '<r xsi:type="t:Ints" enc:arrayType="xs:int[1]"><item>1</item></r>',
    '<r xsi:type="enc:Array" enc:arrayType="xs:int[1]"><int>1</int></r>',
  ]) {
    expect(await read(`<R>${xml}</R>`), xml).toEqual({ r: { item: [1] } });
  }
});

test("an undeclared child called attributes does not hide the attributes", async () => {
  const read = await readerOf({ schema: element("Get", "xs:anyType") });
  expect(await read('<Get a="1"><attributes>2</attributes></Get>')).toEqual({
    $attributes: { a: "1" },
    attributes: "2",
  });
});
