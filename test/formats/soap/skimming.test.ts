import fc from "fast-check";
import { expect, test } from "vitest";
import { readEnvelope } from "../../../src/formats/soap/envelope.js";
import { ENCRYPTION_NS, SIGNATURE_NS } from "../../../src/formats/soap/names.js";
import { plainLength } from "../../../src/formats/xml/plain.js";
import { sourceOf } from "../../../src/formats/xml/tree.js";

const mostly = (usual, rare) =>
  fc.oneof({ arbitrary: fc.constantFrom(...usual), weight: 30 }, { arbitrary: fc.constantFrom(...rare), weight: 1 });
const name = mostly(
  ["a", "b.c-d", "p:a", "_1"],
  ["q:a", "ds:Signature", "Signature", "enc:a", "xmlns:a", "xml:a", "1a", "p:", "p:a:b", "é", "__proto__:a"],
);
const attributes = mostly(
  ["", "", ' x="1"', ' p:nil="a > b"', " "],
  [
    ' q:x="1"',
    ' x="1" x="2"',
    ' x="<"',
    ' x="&"',
    " x=1",
    ' xmlns:q="urn:q"',
    ` xmlns="${SIGNATURE_NS}"`,
    ' xmlns:p=""',
  ],
);
const text = mostly(
  ["", "", "12:30", "\r\n ", "a &amp; b", "]]", "ü"],
  ["]]>", ">", "&", "&#0;", "&#65;", "&nbsp;", "\u0001", "\uffff", "😀", "<", "<!-- c -->", "<![CDATA[<]]>", "<?p i?>"],
);
const { element } = fc.letrec((tie) => ({
  element: fc
    .tuple(name, attributes, tie("content"), mostly(["same", "empty", "same"], ["other", "none", "spaced"]))
    .map(([name, attributes, content, end]) => {
      const endTag = { same: `</${name}>`, other: `</${name}x>`, none: "", spaced: `</${name} >` }[end];
      return end === "empty" ? `<${name}${attributes}/>` : `<${name}${attributes}>${content}${endTag}`;
    }),
  content: fc.oneof(
    { maxDepth: 3 },
    text,
    fc.array(fc.tuple(text, tie("element")), { maxLength: 3 }).map((pairs) => pairs.flat().join("")),
  ),
}));
const result = mostly(
  [
    ["<R>", "</R>"],
    ['<R xmlns="urn:r"><S xmlns:q="urn:q">', "</S></R>"],
    ['<R><S xmlns:q="urn:q"/>', "</R>"],
  ],
  [
    ["<R/>", ""],
    ["<!-- <R> -->", ""],
    ['<R a=">', '"/>'],
    [`<R xmlns="${SIGNATURE_NS}">`, "</R>"],
  ],
);

const envelope = (body) =>
  `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns:p="urn:p" xmlns:ds="${SIGNATURE_NS}" ` +
  `xmlns:enc="${ENCRYPTION_NS}"><s:Body>${body}</s:Body></s:Envelope>`;

const seenIn = (xml, options) =>
  readEnvelope(Buffer.from(xml), "utf-8", { bodyNodes: 1000, headerNodes: 100, ...options }).then(
    ({ signed, encrypted, body, root }) => ({ signed, encrypted, spans: [sourceOf(body), sourceOf(root)] }),
    (error) => error.reason ?? error.message,
  );

test("a result that is only checked is judged as one that is read in full", async () => {
  const counts = { plain: 0, malformed: 0, marked: 0 };
  const replies = fc.tuple(result, fc.array(element, { maxLength: 4 }), text, fc.nat(30), fc.constantFrom(13, 14, 100));
  await fc.assert(
    fc.asyncProperty(replies, async ([[open, close], elements, tail, nesting, maxDepth]) => {
      const levels = Math.max(0, nesting - 18);
      const content = "<n>".repeat(levels) + elements.join("") + tail + "</n>".repeat(levels);
      const xml = envelope(open + content + close);
      const inFull = await seenIn(xml, { maxDepth });
      expect(await seenIn(xml, { maxDepth, faultOnly: true })).toEqual(inFull);
      if (plainLength(content, () => true) > 0) counts.plain++;
      if (inFull === "malformed") counts.malformed++;
      if (inFull.signed || inFull.encrypted) counts.marked++;
    }),
    { seed: 21, numRuns: 8000 },
  );
  expect(counts.plain).toBeGreaterThan(3000);
  expect(counts.malformed).toBeGreaterThan(1000);
  expect(counts.marked).toBeGreaterThan(50);
});

test("a Fault is read, and a result longer than one run is checked to its end", async () => {
  const options = { maxDepth: 100, bodyNodes: 1000, headerNodes: 100, faultOnly: true };
  const fault = await readEnvelope(Buffer.from(envelope("<s:Fault><faultcode>x</faultcode></s:Fault>")), "", options);
  expect(fault.body.textContent).toBe("x");

  const rows = "<row><id>1</id></row>".repeat(30_000);
  const [whole, broken] = [envelope(`<R>${rows}</R>`), envelope(`<R>${rows}<row></R>`)];
  expect((await seenIn(whole, options)).spans[1].close.end).toBe(whole.length);
  expect(await seenIn(broken, options)).toBe("malformed");
});
