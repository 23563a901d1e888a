import { expect, test } from "vitest";
import { Turns } from "../../../src/ways-in/bridge/turns.js";
import { envelope } from "../../support/messages.js";
import { expectBody, inGet, refusalOf } from "../../support/sql-arguments.js";
import { element, extension, get, NAMESPACES, parsed, sequence, typedFrom } from "../../support/wsdls.js";

const MANY = 'minOccurs="0" maxOccurs="unbounded"';

function times(count: number, text: (index: number) => string): string {
  return Array.from({ length: count }, (_none, index) => text(index)).join("");
}

async function resultOf(xml: string): Promise<string> {
  const { reader } = await (await typedFrom({ schema: element("Get", "xs:anyType") })).build("Get", "{}");
  return reader.read(await parsed(envelope(xml).replace("<s:Body", `$& ${NAMESPACES}`)));
}

test("calls that wait for nothing still let the event loop turn", async () => {
  const turns = new Turns();
  const order: string[] = [];
  const busy = async (): Promise<void> => {
    const until = performance.now() + 15;
    while (performance.now() < until);
    order.push("call");
  };
  setImmediate(() => order.push("another caller"));
  await Promise.all([turns.run(busy), turns.run(busy)]);
  expect(order).toEqual(["call", "another caller", "call"]);
});

test.for(["group", "attributeGroup"])("a %s that doubles at each step is refused", async (kind) => {
  const use = (index: number): string => `<xs:${kind} ref="t:g${index}"/>`;
  const twice = (index: number): string => (kind === "group" ? sequence(use(index), use(index)) : use(index).repeat(2));
  const groups = times(40, (index) => `<xs:${kind} name="g${index}">${twice(index + 1)}</xs:${kind}>`);
  const typed = await typedFrom({ schema: groups + get(use(0)) });
  expect(await refusalOf(typed, { a: 1 })).toMatch(/^Get cannot be given "a": its type has over 10000 declarations/);
});

test("an endless line of base types is refused", async () => {
  const types = times(3000, (index) => extension(`T${index}`, `t:T${index + 1}`, ""));
  expect(await refusalOf(await typedFrom({ schema: types + element("Get", "t:T0") }), { a: 1 })).toMatch(
    /100 base types/,
  );
});

test("unions that double at each step are judged at once", async () => {
  const union = (index: number, members: string): string =>
    `<xs:simpleType name="U${index}"><xs:union memberTypes="${members}"/></xs:simpleType>`;
  const unions = times(40, (index) => union(index, `t:U${index + 1} t:U${index + 1}`)) + union(40, "xs:boolean");
  const typed = await typedFrom({ schema: unions + element("Get", "t:U0") });
  await expectBody(typed, true, inGet("true"));
  expect(await refusalOf(typed, "x")).toBe("Get must be true or false");
});

test("many values for a very wide type are refused", async () => {
  const typed = await typedFrom({
    schema: get(`<xs:choice ${MANY}>${times(500, (index) => element(`e${index}`))}</xs:choice>`),
  });
  await expectBody(typed, { e499: Array(1000).fill("") }, inGet("<e499/>".repeat(1000)));
  expect(await refusalOf(typed, { e499: Array(99_000).fill("") })).toMatch(/take too long/);
});

test.for<[string, string]>([
  ["a long text, often", `<Get>${'<i href="#a"/>'.repeat(2000)}</Get><m id="a">${"x".repeat(1e6)}</m>`],
  ["values that double", times(40, (index) => `<m id="a${index}">${`<i href="#a${index + 1}"/>`.repeat(2)}</m>`)],
  ["a far position", `<Get enc:arrayType="xs:int[]">${"<i/>".repeat(30_000)}<i enc:position="[29000000]"/></Get>`],
])("a small reply cannot stand for a huge result: %s", async ([, xml]) => {
  await expect(resultOf(xml)).rejects.toThrow("repeat too often, or its arrays are too sparse");
});

test("many rows may share one value", async () => {
  const xml = `<Get>${'<i href="#a"/>'.repeat(20_000)}</Get><m id="a">${times(50, (index) => `<f${index}>x</f${index}>`)}</m>`;
  expect(JSON.parse(await resultOf(xml)).i).toHaveLength(20_000);
});
