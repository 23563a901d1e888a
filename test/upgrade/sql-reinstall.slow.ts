import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { childElements } from "../../src/formats/xml/tree.js";
import { freePort } from "../support/http.js";
import { element, extension, get, infosetOf, parsed, sequence, wsdlOf } from "../support/wsdls.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";

const OPTIONAL = 'minOccurs="0"';
const WSDL = wsdlOf({
  schema: `${element("Locale")}
    <xs:complexType name="Shape">${sequence(element("label"))}<xs:attribute name="id" type="xs:int"/></xs:complexType>
    ${extension("Circle", "t:Shape", sequence(element("radius", "xs:double")))}
    ${get(sequence(element("a"), element("n", "xs:int", `${OPTIONAL} maxOccurs="9"`), element("shape", "t:Shape", OPTIONAL)))}`,
  top: '<message name="H"><part name="l" element="t:Locale"/></message>',
  headers: '<soap:header message="t:H" part="l" use="literal"/>',
});
const ARGUMENTS = [
  { a: 7, n: "1", shape: null },
  { a: { $value: "<x>" }, n: [1, 2] },
  { a: true, shape: { label: "", attributes: { id: 3 } } },
  { a: "x", shape: { radius: 2.5, label: "c", attributes: { "xsi:type": "q:Circle", "xmlns:q": "urn:t" } } },
];

test.for(RELEASES)("installing over the SQL functions of $name keeps calls, views and grants", async (release) => {
  const site = new Site();
  await site.open();
  onTestFinished(() => site.close());
  writeFileSync(join(site.dir, "a.wsdl"), WSDL);
  const services = { shop: { settings: { wsdl: "a.wsdl" }, reply: ({ text }) => text } };
  site.configure(services, { bridge: { listen: `127.0.0.1:${await freePort()}` } });
  const url = await site.createDatabase();
  const sql = site.connect(url);
  const role = new URL(url).pathname.slice(1);
  await sql`create role ${sql(role)}`;
  await sql`set search_path = public`;

  /** What the provider gets for each of the arguments, and what the queries give. */
  const observe = async (): Promise<unknown> => {
    await sql`set role ${sql(role)}`;
    const sent = [];
    for (const args of ARGUMENTS) {
      await sql`select soapcache.invoke('shop', 'Get', ${JSON.stringify(args)}::text::jsonb)`;
      sent.push(childElements((await parsed(site.provider.last.text)).body).map(infosetOf));
    }
    const [rows] = await sql`select (table one) as one, (table many) as many, (table base) as base,
      (select a from shop.get('4', '[1]')) as single, (select a from shop.get_many('{5}', parallelism => 1)) as set`;
    await sql`reset role`;
    return { sent, rows };
  };

  const old = await site.serve(release);
  await site.cli(release, "sql", "install", "--database", url, "--grant", role);
  await site.cli(release, "sql", "functions", "shop", "--database", url);
  await sql.unsafe(`create view one as select a from shop.get('1');
    create view many as select a from shop.get_many('{2}');
    create view base as select response ->> 'a' from soapcache.invoke_many('shop', 'Get', array['{"a": "3"}']::jsonb[]);
    grant select on one, many, base to ${role}`);
  const before = await observe();
  expect(before).toMatchObject({ rows: { one: "1", many: "2", base: "3", single: "4", set: "5" } });
  await old.stop();

  await site.serve(CURRENT);
  expect(await observe(), "as they were").toEqual(before);
  for (const command of [["install"], ["functions", "shop"], ["install"], ["functions", "shop"]]) {
    await site.cli(CURRENT, "sql", ...command, "--database", url);
    expect(await observe(), `after ${command[0]}`).toEqual(before);
  }
  await sql`set role ${sql(role)}`;
  await sql`select shop.get('6', headers => '{"Locale": "de"}')`;
  expect(site.provider.last.text).toContain(">de</");
});
