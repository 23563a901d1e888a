import fc from "fast-check";
import { expect, test } from "vitest";
import { PlanMemo } from "../../../src/calls/planning/plan-memo.js";
import { messageId, operation } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const SLOT = "\0";
const RANDOM = "k3j4h5g6f7d8s9a0";
const piece = fc.constantFrom(
  `<n>${SLOT}</n>`,
  `<n>${SLOT}</n><m xmlns:p="urn:p">${SLOT}</m>`,
  `<é>€</é><n kind="é">${SLOT}</n>`,
  `<item kind="a"><n>${SLOT}</n></item>`,
  `<method>${SLOT}</method>`,
  `<Txn>${SLOT}</Txn>`,
  `<Token>${SLOT}</Token>`,
  `<LicenseKey>${SLOT}</LicenseKey>`,
  `<Password>${SLOT}</Password>`,
  `<Credentials><value>${SLOT}</value></Credentials>`,
  `<Card><n>${SLOT}</n></Card>`,
  `<Password href="#a"/><multiRef id="a">${SLOT}</multiRef>`,
  `<!-- <n>${SLOT}</n> -->`,
  `<n><![CDATA[<n>${SLOT}</n>]]></n>`,
  `<n>x<!---->${SLOT}</n>`,
  `<n><m/>${SLOT}</n>`,
  `<n>x>${SLOT}</n>`,
  messageId(SLOT),
);
const pieces = (most) => fc.array(piece, { maxLength: most }).map((some) => some.join(""));
const value = fc.oneof(
  { arbitrary: fc.constantFrom("a", "b", "7", "a b", "p:z", "true", "hunter22", RANDOM, "pwd=hunter22"), weight: 12 },
  fc.constantFrom("", " a", "&amp;", "&", "é", "--", "]]>", "a</n><n>b", "x".repeat(990), "x".repeat(2100)),
);
const wire = fc.constantFrom(
  (text) => [Buffer.from(text)],
  (text) => [Buffer.from(`\ufeff${text}`)],
  (text) => [Buffer.from(text), { Authorization: `Bearer ${RANDOM}` }],
  (text) => [Buffer.from(text, "latin1"), { "Content-Type": "text/xml; charset=ISO-8859-1" }],
);
const vendors = [
  [{}],
  [{ ttl: 0 }],
  [{ credentials: "bypass" }],
  [{ messageKey: "//n" }],
  [{ messageKey: "//n/text()" }],
  [{ messageKey: ["//m", "//Txn", "//Password"] }],
  [{ messageKey: "//Body//text()", credentials: "shared" }],
  [{ messageKey: "//Card[n = 'a']/n" }],
  [{ messageKey: "//m" }, { serviceKey: "//n" }],
  [{ onlyIf: "not(//method = 'a')" }],
  [{ onlyIf: "//item[@kind = 'a']/n" }],
  [{ credentialFields: "//m[../n = 'b']" }],
  [{ perCallFields: "//Token" }],
].map(([settings, ofService]) =>
  planner(
    { credentials: "partition", ...settings },
    { perCallFields: "//Txn", credentialFields: "//Card", ...ofService },
  ),
);

const all = ({ service: _service, rule: _rule, slots: _slots, fields, cached, ...plan }) => ({
  ...plan,
  fields: fields.map(({ id }) => id),
  // A value that has once been secret may be taken for one, which only keeps more out of storage.
  cached: cached && { ...cached, rule: undefined, policy: undefined, repeatable: undefined },
});

async function memoThatKnows({ request, draft }, ...args) {
  const memo = new PlanMemo(1e7);
  for (let sighting = 0; sighting < 2; sighting++) memo.setShape(request(...args), await draft(...args));
  return memo;
}

test("a plan made from a request's shape always agrees with the full parse", async () => {
  const shortcuts = { cached: 0, bypassed: 0 };
  const change = fc.tuple(value, fc.option(value, { freq: 2 }), fc.option(value, { freq: 2 }));
  const property = fc.asyncProperty(
    pieces(1),
    pieces(3),
    fc.array(change, { minLength: 8, maxLength: 8 }),
    wire,
    fc.nat(vendors.length - 1),
    async (header, body, values, encode, chosen) => {
      const vendor = vendors[chosen];
      const { service, request, plan } = vendor;
      const [seen, ...others] = [0, 1, 2].map((side) => {
        let at = 0;
        const fill = () => values[at++][side] ?? values[at - 1][0];
        return encode(operation("Get", body, { header }).replaceAll(SLOT, fill));
      });
      const memo = await memoThatKnows(vendor, ...seen);
      // Both at once, since they share a tree.
      const shaped = await Promise.all(others.map((other) => memo.recall(service, request(...other))));
      for (const [at, other] of others.entries()) {
        if (!shaped[at]) continue;
        const parsed = await plan(...other);
        expect(all(shaped[at])).toEqual(all(parsed));
        expect(parsed.slots.map(({ start }) => start)).toEqual(
          expect.arrayContaining(
            parsed.fields.some(({ name }) => name === "Token") ? [] : shaped[at].slots.map(({ start }) => start),
          ),
        );
        for (const [field, { secret }] of parsed.fields.entries())
          if (secret) expect(shaped[at].fields[field].secret).toBe(true);
        if (shaped[at].cached?.repeatable) expect(parsed.cached.repeatable).toBe(true);
        if (!seen[0].equals(other[0])) shortcuts[parsed.cached ? "cached" : "bypassed"]++;
      }
    },
  );
  await fc.assert(property, { seed: 21, numRuns: 3000 });
  expect(shortcuts.cached).toBeGreaterThan(300);
  expect(shortcuts.bypassed).toBeGreaterThan(50);
});

test("a batch whose items come to differ is held to onlyIf again", async () => {
  const vendor = planner({ onlyIf: "//item[@kind = 'a']/n" });
  const batch = (...values) => operation("Get", values.map((n) => `<item kind="a"><n>${n}</n></item>`).join(""));
  const memo = await memoThatKnows(vendor, batch(1, 1));
  expect((await memo.recall(vendor.service, vendor.request(batch(1, 1)))).cached).toBeDefined();
  expect(await memo.recall(vendor.service, vendor.request(batch(1, 2)))).toBeUndefined();
});

test("onlyIf sees a new value that it reaches from another element", async () => {
  const vendor = planner({ onlyIf: "//method/following::text()[1] = 'read'" });
  const call = (method) => operation("Call", `<method/><value>${method}</value>`);
  const memo = await memoThatKnows(vendor, call("read"));
  expect((await memo.recall(vendor.service, vendor.request(call("read")))).cached).toBeDefined();
  expect(await memo.recall(vendor.service, vendor.request(call("write")))).toBeUndefined();
});

test("onlyIf that asks for a name holds a batch to one name, whatever its values", async () => {
  const vendor = planner({ onlyIf: "local-name(//Batch/*) = 'Get'" });
  const batch = (second, n) => operation("Batch", `<Get>1</Get><${second}>${n}</${second}>`);
  for (const [second, bypass] of [
    ["Get", undefined],
    ["Delete", "only-if"],
  ]) {
    const memo = await memoThatKnows(vendor, batch(second, 1));
    expect((await memo.recall(vendor.service, vendor.request(batch(second, 2)))).bypass).toBe(bypass);
    for (const n of [1, 2]) expect((await vendor.plan(batch(second, n))).bypass).toBe(bypass);
  }
});

test("each password has a shape of its own, from the second time that it comes", async () => {
  const vendor = planner();
  const { service, request, draft } = vendor;
  const call = (password, n) => operation("Get", `<Password>${password}</Password><n>${n}</n>`);
  const memo = await memoThatKnows(vendor, call("first", 1));
  const secretsFor = async (text) => (await memo.recall(service, request(text)))?.secrets.map(({ value }) => value);
  const seen = [];
  for (const n of [2, 3, 4]) {
    seen.push(await secretsFor(call("second", n)));
    memo.setShape(request(call("second", n)), await draft(call("second", n)));
  }
  expect(seen).toEqual([undefined, undefined, ["second"]]);
  expect(await secretsFor(call("first", 5))).toEqual(["first"]);
});

test("a shape is dropped when a reply changes its operation's rule", async () => {
  const vendor = planner();
  const { service, request } = vendor;
  const memo = await memoThatKnows(vendor, operation("Get", "<n>1</n>"));
  const next = request(operation("Get", "<n>2</n>"));
  service.rules.learn((await memo.recall(service, next)).operation, { vary: ["x-region"] });
  expect(memo.recall(service, next)).toBeUndefined();
});

test("a short request with many credential fields lets other work run while it is planned", async () => {
  const { plan } = planner({ credentials: "partition", credentialFields: "//pin" });
  const order = [];
  setImmediate(() => order.push("other"));
  await plan(operation("Get", "<pin/>".repeat(500)));
  expect(order).toEqual(["other"]);
});
