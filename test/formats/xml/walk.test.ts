import fc from "fast-check";
import { expect, test } from "vitest";
import { readEnvelope } from "../../../src/formats/soap/envelope.js";
import { orderOf } from "../../../src/formats/xml/tree.js";
import { Expression } from "../../../src/formats/xml/xpath.js";
import { envelope } from "../../support/messages.js";

const name = fc.constantFrom("a", "b", "p:a");
const { element } = fc.letrec((tie) => ({
  element: fc
    .tuple(
      name,
      fc.constantFrom("", ' a="1"', ' p:a="1" b="2"'),
      fc.array(fc.oneof({ maxDepth: 3 }, fc.constant("t"), tie("element")), { maxLength: 3 }),
    )
    .map(([tag, attributes, children]) => `<${tag} xmlns:p="urn:p"${attributes}>${children.join("")}</${tag}>`),
}));
const predicate = fc.constantFrom(
  ...["", "", "", "[@a]", "[b]", "[. = 't']", "[not(a[@b = 2])]", "[local-name() = 'a'][*]"],
  ...["[1]", "[last()]", "[count(*)]", "[position() > 1]", "[@a][2]"],
);
const step = fc
  .tuple(fc.constantFrom("/", "//"), fc.oneof(name, fc.constantFrom("*", ".", "node()")), predicate)
  .map(([slash, test, condition]) => slash + test + (test === "." ? "" : condition));
const path = fc
  .tuple(fc.array(step, { maxLength: 3 }), fc.constantFrom("", "/text()", "/@a", "//@p:a", "/@*"))
  .map(([steps, last]) => `//Body${steps.join("")}${last}`);

test("a simple path selects what the xpath library selects, in the same order", async () => {
  let selected = 0;
  const property = fc.asyncProperty(element, path, async (xml, source) => {
    const { document } = await readEnvelope(Buffer.from(envelope(xml)), undefined, {
      maxDepth: 50,
      bodyNodes: 4000,
      headerNodes: 50,
    });
    const places = (text) => new Expression(text, { p: "urn:p" }).nodes(document).map(orderOf);
    // The brackets make the library do it.
    expect(places(source)).toEqual(places(`(/*)${source}`));
    selected += places(source).length;
  });
  await fc.assert(property, { seed: 8, numRuns: 2000 });
  expect(selected).toBeGreaterThan(300);
});
