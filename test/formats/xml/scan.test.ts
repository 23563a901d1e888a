import fc from "fast-check";
import { expect } from "vitest";
import { readEnvelope, readHeaderBlocks, Unreadable } from "../../../src/formats/soap/envelope.js";
import { faultOf } from "../../../src/formats/soap/fault.js";
import { outerSpan } from "../../../src/formats/xml/edit.js";
import { subtree } from "../../../src/formats/xml/tree.js";
import { test } from "../../support/fixtures.js";
import { envelope } from "../../support/messages.js";

const OPTIONS = { maxDepth: 50, bodyNodes: 4000, headerNodes: 2000 };
const filler = fc.constantFrom(
  "é😀",
  " \r\n",
  "&lt;&#x41;",
  "<![CDATA[</s:Body><s:Fault>]]>",
  "<!-- </s:Header> -->",
  "<?pi <a> ?>",
  ">",
);
const { content } = fc.letrec((tie) => ({
  content: fc.array(fc.oneof({ maxDepth: 3 }, filler, tie("element")), { maxLength: 3 }).map((parts) => parts.join("")),
  element: fc
    .tuple(
      fc.constantFrom("a", "s:Body", "s:Header", "s:Fault", "é"),
      fc.constantFrom("", ' b=">"', "\n c='\"/>' "),
      tie("content"),
    )
    .map(([name, attributes, inner]) =>
      inner ? `<${name}${attributes}>${inner}</${name} >` : `<${name}${attributes}/>`,
    ),
}));
const message = fc.tuple(content, content).map(([header, body]) => envelope(body, { header }));
const read = (text, more) => readEnvelope(Buffer.from(text), undefined, { ...OPTIONS, ...more });

test("the scanner finds the header blocks, the fault and each element's place that libxml2 finds", async ({
  world,
}) => {
  const property = fc.asyncProperty(message, async (text) => {
    const [theirs] = await world.sql`
      select cardinality(xpath('/*/*[local-name()="Header"]/*', doc)) as blocks, cardinality(xpath('//*', doc)) as elements,
             xpath_exists('/*/*[local-name()="Body"]/*[local-name()="Fault"]', doc) as fault
      from xmlparse(document ${text}::text) doc`;
    const [whole, brief] = [await read(text), await read(text, { faultOnly: true })];
    expect({ blocks: brief.blocks.length, elements: subtree(whole.root).length, fault: !!faultOf(brief) }).toEqual(
      theirs,
    );
    expect(
      await readHeaderBlocks(text.slice(0, outerSpan(whole.body).start + "<s:Body>".length), OPTIONS),
    ).toHaveLength(theirs.blocks);
    for (const element of subtree(whole.root)) {
      const { start, end } = outerSpan(element);
      expect(text.slice(start, end)).toMatch(
        new RegExp(`^<${element.tagName}[\\s/>](.*</${element.tagName} ?>|.*/>|>)$`, "s"),
      );
    }
  });
  await fc.assert(property, { seed: 12, numRuns: 400 });
});

test("a mangled message is read only if libxml2 finds it well-formed, and is otherwise refused by name", async ({
  world,
}) => {
  const counts = { read: 0, refused: 0 };
  const property = fc.asyncProperty(
    message,
    fc.nat(),
    fc.nat(3),
    fc.constantFrom("", "<", "&", '"', "]]>", "\u0001", "x", "<!DOCTYPE a>"),
    async (text, place, cut, added) => {
      const at = place % text.length;
      const mangled = (text.slice(0, at) + added + text.slice(at + cut)).toWellFormed();
      const outcome = await read(mangled).catch((error) => error);
      counts[outcome instanceof Error ? "refused" : "read"]++;
      if (outcome instanceof Error) expect(outcome).toBeInstanceOf(Unreadable);
      else expect(await world.sql`select xml_is_well_formed_document(${mangled}) as ok`).toEqual([{ ok: true }]);
    },
  );
  await fc.assert(property, { seed: 13, numRuns: 1500 });
  expect(Math.min(counts.read, counts.refused)).toBeGreaterThan(50);
});

test("a text that spans many slices reads whole, whatever stands at a slice's end", async () => {
  const forms = {
    "&#233;&amp;😀\r\n]]": "é&😀\n]]",
    "<![CDATA[a&b]]>c": "a&bc",
    "d<!-- &e -->": "d",
  };
  for (const [written, meant] of Object.entries(forms)) {
    for (let shift = 0; shift < written.length; shift++) {
      const long = `${"y&amp;".repeat(12_000)}`;
      const body = `<a b="${long}">${"x".repeat(shift)}${written.repeat(5000)}<!--${long}--><![CDATA[${long}]]>${long}</a>`;
      const read = await readEnvelope(Buffer.from(envelope(body)), undefined, OPTIONS);
      const [, a] = subtree(read.body);
      expect(a.getAttribute("b") === "y&".repeat(12_000)).toBe(true);
      expect(a.textContent === `${"x".repeat(shift)}${meant.repeat(5000)}${long}${"y&".repeat(12_000)}`).toBe(true);
    }
  }
});
