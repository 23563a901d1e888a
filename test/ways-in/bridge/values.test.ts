import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { UserError } from "../../../src/base/errors.js";
import { childElements } from "../../../src/formats/xml/tree.js";
import { expectBody, inGet, refusalOf } from "../../support/sql-arguments.js";
import { element, get, parsed, sequence, typedFrom } from "../../support/wsdls.js";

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
    [
      restricted("long", '<xs:maxExclusive value="1000000000000000000"/>'),
      "999999999999999999",
      "999999999999999999",
      "1000000000000000000",
      "less than 1000000000000000000",
    ],
    [restricted("normalizedString", '<xs:length value="3"/>'), "a  ", "a  ", "a", "of length 3"],
    [restricted("token", '<xs:enumeration value="a b"/>'), " a  b", " a  b", "ab", 'one of "a b"'],
    ['<xs:list itemType="xs:boolean"/>', [true, 0], "true 0", "1 2", "a list in which each is true or false"],
    ['<xs:union memberTypes="xs:boolean xs:decimal"/>', 7, "7", "x", "true or false, or a decimal number"],
  ])("%s takes %j", async ([derivation, good, written, bad, expected]) => {
    const typed = await typedFrom({
      schema: `<xs:simpleType name="S">${derivation}</xs:simpleType>${get(sequence(element("v", "t:S")))}`,
    });
    await expectBody(typed, { v: good }, inGet(`<v>${written}</v>`));
    expect(await refusalOf(typed, { v: bad })).toBe(`Get.v must be ${expected}`);
  });

  test("an item of a list type cannot hold the space that parts the items", async () => {
    const schema = '<xs:element name="Get"><xs:simpleType><xs:list itemType="xs:string"/></xs:simpleType></xs:element>';
    expect(await refusalOf(await typedFrom({ schema }), ["New York"])).toMatch(/^Get is sent with spaces between/);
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

  test("the number of values is bounded, and what stands in a string does not count", async () => {
    const typed = await typedFrom({ schema: get(sequence(element("v", "xs:string", 'maxOccurs="unbounded"'))) });
    expect(await refusalOf(typed, { v: Array(100_001).fill("") })).toMatch(/over 100000 values; use soapcache.call/);
    const text = '",[{1'.repeat(50_000);
    await expectBody(typed, { v: text }, inGet(`<v>${text}</v>`));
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

  test("a name in the WSDL does not become markup, and may be in any script", async () => {
    for (const content of [
      sequence(element("a/>&lt;admin", "xs:string", 'nillable="true"')),
      '<xs:attribute name="admin=&quot;1&quot; b" default="2"/>',
    ]) {
      expect(await refusalOf(await typedFrom({ schema: get(content) }), {})).toMatch(/admin.* cannot be the name of/);
    }
    await expectBody(await typedFrom({ schema: element("Get", "xs:anyType") }), { ｺｰﾄﾞ: 1 }, inGet("<ｺｰﾄﾞ>1</ｺｰﾄﾞ>"));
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
