import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { PlanMemo } from "../../src/calls/planning/plan-memo.js";
import { messageId, operation, SOAP11, SOAP12, WSA, WSA_2004 } from "../support/messages.js";
import { planner } from "../support/plans.js";

const SLOT = "\0";
const real = fc.constantFrom(
  messageId(SLOT),
  messageId(SLOT, WSA_2004),
  `<MessageID xmlns="${WSA}" a="é">${SLOT}</MessageID>`,
);
const decoy = fc.constantFrom(
  `<!-- <MessageID>${SLOT}< -->`,
  `<MessageID>${SLOT}</MessageID>`,
  `<x><![CDATA[MessageID>${SLOT}<]]></x>`,
  `<x>${messageId(SLOT)}</x>`,
  messageId(`${SLOT}<!---->tail`),
  messageId("fixed"),
  `<x>é€${"y".repeat(4050)}</x>`,
  "<x>é</x>",
);
const template = fc
  .tuple(
    fc.array(fc.oneof({ arbitrary: real, weight: 3 }, decoy), { minLength: 1, maxLength: 2 }),
    fc.option(decoy, { nil: "", freq: 2 }),
    fc.constantFrom(SOAP11, SOAP12),
  )
  .map(([blocks, inBody, ns]) => operation("Get", `<n>1</n>${inBody}`, { header: blocks.join(""), ns }));
const id = fc.oneof(
  { arbitrary: fc.uuid().map((uuid) => `urn:uuid:${uuid}`), weight: 5 },
  fc.constantFrom(
    "",
    " ",
    "a",
    "a b",
    "&amp;",
    "&",
    "é",
    "]]>",
    "--",
    "a</a:MessageID><x/><a:MessageID>b",
    "x".repeat(300),
  ),
);
const wire = fc.constantFrom(
  (text) => [Buffer.from(text)],
  (text) => [Buffer.from(`\ufeff${text}`)],
  (text) => [Buffer.from(text, "latin1"), { "Content-Type": "text/xml; charset=ISO-8859-1" }],
  (text) => [Buffer.from(`\ufeff${text}`, "utf16le")],
  (text) => [gzipSync(text, { level: 0 }), { "Content-Encoding": "gzip" }],
);
const services = [undefined, "//n", "//MessageID/text()", "//text()", "string(/)", "//*[contains(., 'a')]/n"].map(
  (messageKey) => planner({ messageKey }),
);
const gist = ({ cached, bypass, values, operation, version }) => ({
  key: cached?.key,
  bypass,
  values,
  operation,
  version,
});

test("a plan remembered around a MessageID always agrees with the full parse", async () => {
  let shortcuts = 0;
  const property = fc.asyncProperty(
    template,
    id,
    id,
    wire,
    fc.constantFrom(...services),
    async (text, first, second, encode, { service, request, plan }) => {
      const memo = new PlanMemo(1e6);
      const [seen, next] = [first, second].map((value) =>
        encode(text.replace(SLOT, () => value).replaceAll(SLOT, () => first)),
      );
      memo.set(request(...seen), await plan(...seen));
      const remembered = memo.get(service, request(...next));
      if (first === second) expect(remembered).toBeDefined();
      if (!remembered) return;
      expect(gist(remembered)).toEqual(gist(await plan(...next)));
      if (first !== second) shortcuts++;
    },
  );
  await fc.assert(property, { seed: 10, numRuns: 3000 });
  expect(shortcuts).toBeGreaterThan(300);
});
