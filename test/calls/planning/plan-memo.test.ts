import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { PlanMemo } from "../../../src/calls/planning/plan-memo.js";
import { messageId, operation, SOAP11, SOAP12, WSA, WSA_2004 } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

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
      const remembered = memo.recall(service, request(...next));
      if (first === second) expect(remembered).toBeDefined();
      if (!remembered) return;
      expect(gist(remembered)).toEqual(gist(await plan(...next)));
      if (first !== second) shortcuts++;
    },
  );
  await fc.assert(property, { seed: 10, numRuns: 3000 });
  expect(shortcuts).toBeGreaterThan(300);
});

const piece = fc.constantFrom(
  `<Txn>${SLOT}</Txn>`,
  `<p:Txn xmlns:p="urn:p" ref="${SLOT}">${SLOT}</p:Txn>`,
  `<item ref='${SLOT}'/>`,
  `<id>${SLOT}</id>`,
  `<Login><nonce>${SLOT}</nonce><key>${SLOT}</key></Login>`,
  `<!-- <Txn>${SLOT}< -->`,
  `<n><![CDATA[ ref="${SLOT}" <Txn>${SLOT}<]]></n>`,
  `<n> Txn>${SLOT}</n>`,
  `<Txn>${SLOT}<!---->tail</Txn>`,
  `<n>é€${"y".repeat(5000)}</n>`,
);
const pieces = fc.array(piece, { maxLength: 3 }).map((some) => some.join(""));
const value = fc.oneof({ arbitrary: fc.constantFrom("a", "b", "1", "a b", "x:y", "p:z", "--"), weight: 12 }, id);
const vendors = [
  {},
  { messageKey: "//id" },
  { messageKey: "//Txn" },
  { messageKey: "//Body//text()" },
  { messageKey: "//n[//@ref = 'a']" },
  { onlyIf: "not(//Txn = 'a')" },
  { onlyIf: "not(contains(/, 'b'))" },
  { onlyIf: "count(//Txn) < 2" },
  { perCallFields: "//n[../Txn = 'a']" },
  { credentialFields: "//item[@ref = 'b']" },
  { credentialFields: "//*[. = '1']/@ref", credentials: "shared" },
].map((settings) =>
  planner(
    { credentials: "partition", ...settings },
    { perCallFields: ["//Txn", "//@ref", "//nonce"], ignoreSoapHeaders: "id", credentialFields: "//Login" },
  ),
);

test("a plan remembered around any per-call values always agrees with the full parse", async () => {
  let shortcuts = 0;
  const all = ({ service: _service, rule: _rule, slots: _slots, fields, cached, ...plan }) => ({
    ...plan,
    fields: fields.map(({ id, secret }) => [id, secret]),
    cached: cached && { ...cached, rule: undefined, policy: undefined },
  });
  const changes = fc.array(fc.tuple(value, fc.option(value, { freq: 2 })), { minLength: 12, maxLength: 12 });
  const property = fc.asyncProperty(
    pieces,
    pieces,
    changes,
    wire,
    fc.constantFrom(...vendors),
    async (header, body, values, encode, { service, request, plan }) => {
      const memo = new PlanMemo(1e6);
      const [seen, next] = [0, 1].map((side) => {
        let at = 0;
        const fill = () => values[at++][side] ?? values[at - 1][0];
        return encode(operation("Get", body, { header }).replaceAll(SLOT, fill));
      });
      memo.set(request(...seen), await plan(...seen));
      const remembered = memo.recall(service, request(...next));
      if (!remembered) return;
      expect(all(remembered)).toEqual(all(await plan(...next)));
      if (!seen[0].equals(next[0])) shortcuts++;
    },
  );
  await fc.assert(property, { seed: 14, numRuns: 4000 });
  expect(shortcuts).toBeGreaterThan(100);
});

test("a request is recognised around its per-call values, though its Body has data under the same name", async () => {
  const { service, request, plan } = vendors[0];
  const message = (id, txn, data) =>
    operation("Get", `<id>${data}</id><Txn ref="r${txn}">${txn}</Txn>`, { header: `<id>${id}</id>${messageId(id)}` });
  const memo = new PlanMemo(1e6);
  memo.set(request(message(1, "a", 7)), await plan(message(1, "a", 7)));
  expect(memo.recall(service, request(message(22, "bb", 7))).values.toSorted()).toEqual(["22", "22", "bb", "rbb"]);
  expect(memo.recall(service, request(message(1, "a", 8)))).toBeUndefined();
});

test("once it holds many plans, it remembers a small request only when that comes again", async () => {
  const { service, request, plan } = planner();
  const memo = new PlanMemo(1e8);
  const isRemembered = async (content) => {
    const text = operation("Get", `<n>${content}</n>`);
    memo.set(request(text), await plan(text));
    return memo.recall(service, request(text)) !== undefined;
  };
  for (let number = 0; number <= 1000; number++) expect(await isRemembered(number)).toBe(true);
  expect([await isRemembered("new"), await isRemembered("new")]).toEqual([false, true]);
  expect(await isRemembered("large".repeat(1000))).toBe(true);
});
