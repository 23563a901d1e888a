import { execFile } from "node:child_process";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join, resolve } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { ENCODING_11, XSI } from "../../../src/formats/soap/names.js";
import { parseExactly } from "../../../src/ways-in/bridge/json-in.js";
import { WSA } from "../../support/messages.js";
import { CORPUS, has, hasCorpus, noteIfNoCorpus, ROOT } from "../../support/tools.js";
import {
  element,
  encodedArray,
  extension,
  folderWith,
  get,
  type Infoset,
  infosetOf,
  parsed,
  sequence,
  typedFromFile,
  type WsdlParts,
  wsdlOf,
} from "../../support/wsdls.js";

// Debian's python3-zeep belongs to Debian's interpreter, which need not be the first on PATH.
const PYTHON = "/usr/bin/python3";
const hasZeep = has(PYTHON, "-c", "import zeep");

interface Exchange {
  port: string;
  name: string;
  failure?: string;
  args: string;
  headers: string;
  action: string;
  request: string;
  result?: string;
  reply?: string;
}

interface Pair {
  ours: Infoset;
  zeeps: Infoset;
}

const elementsOf = ({ children }: Infoset): Infoset[] => children.filter((child) => typeof child !== "string");
const partOf = (envelope: Infoset, name: string): Infoset | undefined =>
  elementsOf(envelope).find((part) => part.name.endsWith(`}${name}`));

const ENCODED = "encoded values carry their types";
const QUALIFIED = "an rpc wrapper is qualified";
const ACTION = "an action alone does not ask for WS-Addressing";
const NEEDED: Record<string, string[]> = {
  "savon-jira": [ENCODED],
  "savon-telefonkatalogen": [QUALIFIED],
  "wasabi-cics": [QUALIFIED],
  "savon-bookt": [ACTION],
  "savon-rio2": [ACTION],
  "savon-team-software": [ACTION],
  "nodesoap-vecozo": [ACTION],
  "nodesoap-fare-quote": [ACTION],
};

/** Where we differ from zeep on purpose; docs/sql.md has the clauses. Each takes the difference away, if it is there. */
const EXCEPTIONS: Record<string, (pair: Pair) => void> = {
  [ENCODED]: ({ ours, zeeps }) => {
    const [wrapper] = elementsOf(partOf(ours, "Body") as Infoset);
    const style = Object.keys(wrapper?.attributes ?? {}).find((name) => name.endsWith("}encodingStyle"));
    if (!wrapper || !style) return;
    delete wrapper.attributes[style];
    withoutEncoding({ ours: wrapper, zeeps: elementsOf(partOf(zeeps, "Body") as Infoset)[0] as Infoset });
  },
  [QUALIFIED]: ({ ours, zeeps }) => {
    const [our, their] = [ours, zeeps].map((envelope) => elementsOf(partOf(envelope, "Body") as Infoset)[0]);
    if (our && their?.name.startsWith("{}")) our.name = our.name.replace(/^\{.+\}/, "{}");
  },
  [ACTION]: ({ ours, zeeps }) => {
    const isAddressing = ({ name }: Infoset): boolean => name.startsWith(`{${WSA}}`);
    const header = partOf(zeeps, "Header");
    if (!header || elementsOf(partOf(ours, "Header") ?? ours).some(isAddressing)) return;
    header.children = elementsOf(header).filter((block) => !isAddressing(block));
    if (header.children.length === 0) zeeps.children.shift();
  },
};

function withoutEncoding({ ours, zeeps }: Pair): void {
  const [type, arrayType] = [`{${XSI}}type`, `{${ENCODING_11}}arrayType`];
  const isArray = arrayType in ours.attributes;
  for (const name of [type, arrayType]) if (!(name in zeeps.attributes)) delete ours.attributes[name];
  const theirs = elementsOf(zeeps);
  for (const [index, child] of elementsOf(ours).entries()) {
    const other = theirs[index];
    if (other && isArray) child.name = other.name;
    if (other) withoutEncoding({ ours: child, zeeps: other });
  }
}

/** A MessageID is new for each call, and the address is the test's own. */
async function envelopeOf(xml: string): Promise<Infoset> {
  return infosetOf((await parsed(xml.replace(/(MessageID|\bTo)( [^>]*)?>(urn:uuid:|http)[^<]*</g, "$1$2><"))).root);
}

/** Gives the exceptions that were needed. */
async function compare(wsdl: string, wsdlRoot: string, rounds = 8): Promise<string[]> {
  const script = join(import.meta.dirname, "zeep_messages.py");
  const { stdout } = await promisify(execFile)(PYTHON, ["-B", script, wsdl, String(rounds)], { maxBuffer: 2 ** 29 });
  const exchanges: Exchange[] = stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const typed = await typedFromFile(wsdl, { wsdlRoot });
  const needed = new Set<string>();

  for (const { port, name, failure, args, headers, action, request, result, reply } of exchanges) {
    const operation = `${port}.${name}`;
    expect(failure, operation).toBeUndefined();
    const built = await typed.build(operation, args, { headers, validate: true });
    const pair = { ours: await envelopeOf(built.xml), zeeps: await envelopeOf(request) };
    for (const [exception, remove] of Object.entries(EXCEPTIONS)) {
      const before = JSON.stringify(pair);
      remove(pair);
      if (JSON.stringify(pair) !== before) needed.add(exception);
    }
    expect(pair.ours, `${operation} ${args}`).toEqual(pair.zeeps);
    expect(built.action, operation).toBe(action);
    if (!reply || !result) continue;
    const read = built.reader.read(await parsed(reply));
    // The first tells a number from a string, and the second sees every digit.
    for (const parse of [JSON.parse, parseExactly]) expect(parse(read), `${operation} ${reply}`).toEqual(parse(result));
  }
  const compared = new Set(exchanges.map(({ name }) => name));
  expect(typed.operations.filter(({ name, port }) => port && !compared.has(name))).toEqual([]);
  const replies = exchanges.filter(({ reply }) => reply).length;
  const operations = new Set(exchanges.map(({ port, name }) => `${port}.${name}`)).size;
  const counts = `${compared.size} operations (${operations} by port), ${exchanges.length} requests, ${replies} replies`;
  console.log(`${counts}; exceptions: ${[...needed].join(", ") || "none"}`);
  return [...needed];
}

/** A copy in which the imports that are URLs name the files beside it. */
function offlineCopyOf(folder: string, entry: string): string {
  const copy = folderWith({});
  cpSync(folder, copy, { recursive: true });
  if (!existsSync(join(copy, "urls.json"))) return copy;
  const files: Record<string, string> = JSON.parse(readFileSync(join(copy, "urls.json"), "utf8"));
  for (const file of new Set([entry, ...Object.values(files)])) {
    const text = readFileSync(join(copy, file), "utf8");
    writeFileSync(
      join(copy, file),
      text.replace(/(?<=ocation=")[^"]+/g, (url) => files[url] ?? url),
    );
  }
  return copy;
}

function corpus(): { name: string; entry: string }[] {
  noteIfNoCorpus();
  const table = hasCorpus ? (readFileSync(`${CORPUS}/README.md`, "utf8").split("## wsdl/")[1] ?? "") : "";
  return [...table.matchAll(/^\| (\S+) \| `(.+?)` \| \d/gm)].map(([, name = "", entry = ""]) => ({ name, entry }));
}

test.skipIf(!hasZeep).for(corpus())(
  "every operation of $name is sent as zeep sends it, and zeep's reply reads back",
  { timeout: 120_000 },
  async ({ name, entry }) => {
    const folder = offlineCopyOf(join(CORPUS, "wsdl", name), entry);
    expect(await compare(join(folder, entry), folder)).toEqual(NEEDED[name] ?? []);
  },
);

// SOAPCACHE_WSDLS=a.wsdl:b.wsdl compares any other WSDL files.
const OTHERS = process.env.SOAPCACHE_WSDLS?.split(delimiter).map((path) => resolve(path)) ?? [];

test.skipIf(!hasZeep).for([join(ROOT, "wsdl/tracking.wsdl"), ...OTHERS])(
  "the file %s agrees with zeep",
  async (path) => {
    await compare(path, dirname(path));
  },
);

const MANY = 'minOccurs="0" maxOccurs="unbounded"';
const OTHER_SCHEMA = `<xs:schema targetNamespace="urn:o" attributeFormDefault="qualified">
  <xs:element name="note" type="xs:string"/><xs:attribute name="rank" type="xs:int"/>
  <xs:complexType name="Shape">${sequence(element("label"), element("area", "xs:double", 'form="qualified"'))}
    <xs:attribute name="id" type="xs:long"/></xs:complexType></xs:schema>`;
const EVERY_CONSTRUCT = `<xs:import namespace="urn:o"/>
  ${extension("Circle", "o:Shape", sequence(element("radius", "xs:decimal"), element("z", "xs:int", 'nillable="true"')))}
  ${extension("Ring", "t:Circle", `${sequence(element("hole", "xs:float", 'form="unqualified"'))}<xs:attribute name="on" type="xs:boolean"/>`)}
  <xs:group name="Period">${sequence(element("from", "xs:date"), element("to", "xs:dateTime"))}</xs:group>
  <xs:attributeGroup name="Common"><xs:attribute ref="o:rank"/><xs:attribute name="lang" type="xs:string" use="required"/></xs:attributeGroup>
  <xs:complexType name="Money"><xs:simpleContent><xs:extension base="xs:decimal"><xs:attribute name="currency" type="xs:string"/></xs:extension></xs:simpleContent></xs:complexType>
  <xs:simpleType name="Sizes"><xs:list itemType="xs:int"/></xs:simpleType>
  <xs:complexType name="Tree"><xs:all>${element("leaf", "xs:base64Binary", 'minOccurs="0"')}${element("next", "t:Tree", 'minOccurs="0"')}${element("at", "xs:time")}</xs:all></xs:complexType>
  <xs:element name="Extra" type="t:Tree"/>
  ${get(
    `${sequence(
      element("shape", "o:Shape", MANY),
      '<xs:element ref="o:note" minOccurs="0"/><xs:group ref="t:Period"/>',
      `<xs:choice>${element("code", "xs:int")}${sequence(element("city"), element("street"))}</xs:choice>`,
      element("price", "t:Money"),
      element("sizes", "t:Sizes"),
      element("tag", "xs:string", `${MANY} nillable="true"`),
      element("tree", "t:Tree"),
    )}<xs:attributeGroup ref="t:Common"/>`,
  )}`;
const RPC_PARTS =
  '<part name="shape" type="o:Shape"/><part name="price" type="t:Money"/><part name="n" type="xs:int"/>';

test.skipIf(!hasZeep).for<[string, WsdlParts]>([
  ["a document", {}],
  ["SOAP 1.2", { soap12: true }],
  ["rpc", { style: "rpc", input: RPC_PARTS, body: 'use="literal" namespace="urn:wanted"' }],
  [
    "a header among the message's parts",
    {
      input: '<part name="h" element="t:Extra"/><part name="p" element="t:Get"/>',
      output: '<part name="p" element="t:Get"/>',
      headers: '<soap:header message="t:In" part="h" use="literal"/>',
    },
  ],
])("groups, choices, forms, references and subtypes agree with zeep, in %s", async ([, parts]) => {
  const folder = folderWith({ "main.wsdl": wsdlOf({ schema: EVERY_CONSTRUCT, schemas: OTHER_SCHEMA, ...parts }) });
  expect(await compare(join(folder, "main.wsdl"), folder, 100)).toEqual([]);
});

const POLICY = '<UsingAddressing xmlns="http://www.w3.org/2006/05/addressing/wsdl"/>';
const withAction = (wsdl: string): string =>
  wsdl.replace('<input message="t:In"', '$& xmlns:w="http://www.w3.org/2006/05/addressing/wsdl" w:Action="urn:get"');
const FLAT = get(sequence(element("a"), element("n", "xs:long", MANY)));
const ARRAYS = `<xs:import namespace="${ENCODING_11}"/>${encodedArray("Rows", "t:Row[]")}${encodedArray("Files", "xs:byte[][]")}
  <xs:complexType name="Row">${sequence(element("id", "xs:long"), element("note", "xs:string", 'nillable="true"'))}</xs:complexType>`;

test.skipIf(!hasZeep).for<[string, string, string[]]>([
  ["rpc with no parts", wsdlOf({ style: "rpc", input: "", body: 'use="literal" namespace="urn:wanted"' }), []],
  ["a document with no parts", wsdlOf({ input: "" }), []],
  ["a policy that asks for WS-Addressing", withAction(wsdlOf({ schema: FLAT, binding: POLICY })), []],
  ["an action with no policy", withAction(wsdlOf({ schema: FLAT })), [ACTION]],
  ["rpc with no namespace", wsdlOf({ style: "rpc", input: '<part name="a" type="xs:string"/>' }), [QUALIFIED]],
  [
    "encoded arrays",
    wsdlOf({
      schema: ARRAYS,
      style: "rpc",
      input: '<part name="rows" type="t:Rows"/><part name="files" type="t:Files"/>',
      body: `use="encoded" namespace="urn:t" encodingStyle="${ENCODING_11}"`,
    }),
    [ENCODED],
  ],
])("%s: only the listed exceptions differ from zeep", async ([, wsdl, exceptions]) => {
  const folder = folderWith({ "main.wsdl": wsdl });
  expect(await compare(join(folder, "main.wsdl"), folder, 20)).toEqual(exceptions);
});
