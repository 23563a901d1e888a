import { expect } from "vitest";
import { seeded } from "../../../bench/support/random.js";
import { changeLabels, readerLabels } from "../../../src/cache/sources/labels.js";
import { test } from "../../support/fixtures.js";
import { fault, operation, result, textIn } from "../../support/messages.js";

const operations = {
  GetPrice: { ttl: "forever", reads: ["shop.products.price"] },
  GetName: { ttl: "forever", reads: ["shop.products.name"] },
  SetPrice: { writes: ["shop.products.price"] },
  SetName: { writes: ["shop.products.name"] },
};
const [GET, SET] = [operation("GetPrice"), operation("SetPrice")];

test.for([
  ["a.b.c", "a.b.c", true],
  ["a.b.c", "a.b", true],
  ["a.b", "a.b.c", true],
  ["a", "a.b.c", true],
  ["a.b.c", "a.b.d", false],
  ["a.b", "a.bc", false],
  ["a.*", "a.b", false],
])("a reader of %s and a change of %s: %s", ([read, changed, concerns]) => {
  const labels = changeLabels([{ path: changed.split(".") }]);
  expect(readerLabels([{ path: read.split(".") }]).some((label) => labels.includes(label))).toBe(concerns);
});

test.for([
  ["succeeds", result("ok")],
  ["faults", { status: 500, body: fault("Server") }],
  ["times out", undefined],
])("a write that %s outdates its readers and no others", async ([, reply], { world, provider }) => {
  const gateway = await world.gateway({ service: { operations, timeout: "500ms" } });
  provider.answer(({ text, number }) => (text === SET ? reply : result(number)));
  const read = async () => [await gateway.value(GET), await gateway.value(operation("GetName"))];
  await read();
  await gateway.settle();
  await gateway.call(SET);
  expect(await read()).toEqual(["4", "2"]);
});

test("a reply fetched while the write ran is not kept, nor used as a stale copy", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations } });
  const held = provider.holdNextReply();
  const write = gateway.call(SET);
  await held.arrived;
  await gateway.call(GET);
  held.release();
  expect((await write).cache).toBe("soapcache; fwd=bypass; detail=write");
  await provider.stop();
  expect((await gateway.call(GET)).status).toBe(500);
});

test("a write that takes effect after its timeout outdates its readers again", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations, timeout: "300ms" } });
  let price = "old";
  provider.answer(({ text }) => (text === SET ? undefined : result(price)));
  await gateway.call(SET);
  expect(await gateway.value(GET)).toBe("old");
  price = "new";
  await expect.poll(() => gateway.value(GET)).toBe("new");
});

test("a call that cannot be read counts as any write, unless the provider turns it down", async ({
  world,
  provider,
}) => {
  const gateway = await world.gateway({ service: { operations } });
  provider.answer(({ text, number }) => (text === "junk" ? { status: 400 } : result(number)));
  await gateway.call(GET);
  await gateway.call("junk");
  expect(await gateway.value(GET)).toBe("1");
  await gateway.call("--b\r\n\r\nSetPrice", { headers: { "Content-Type": "multipart/related; boundary=b" } });
  expect(await gateway.value(GET)).toBe("4");
});

test("an entry stored before its operation had reads is not served after", async ({ world }) => {
  const before = await world.gateway({ service: { operations: { GetPrice: { ttl: "forever" } } } });
  await before.call(GET);
  await before.stop();
  expect((await (await world.gateway({ service: { operations } })).call(GET)).cache).toContain("fwd=miss");
});

test("the config refuses a cached write, and a table that its source does not list", async ({ world }) => {
  await expect(world.gateway({ operation: { writes: "a" } })).rejects.toThrow("ttl cannot go with writes");
  const sources = { shop: { tables: { products: {} } } };
  await expect(world.gateway({ sources, operation: { reads: "shop.prodcts.price" } })).rejects.toThrow(
    'did you mean "products"',
  );
});

test("no read in a random run is older than a write that was answered before it began", async ({ world, provider }) => {
  const random = seeded(11);
  const gateway = await world.gateway({ service: { operations } });
  const [truth, answered] = [
    { Price: 0, Name: 0 },
    { Price: 0, Name: 0 },
  ];
  const jitter = () => new Promise((resolve) => setTimeout(resolve, random.below(4)));
  provider.answer(async ({ text }) => {
    const [, verb, column] = /<(Get|Set)(\w+)/.exec(text);
    await jitter();
    const value = verb === "Set" ? ++truth[column] : truth[column];
    await jitter();
    return result(value);
  });
  let hits = 0;
  const caller = async () => {
    for (let step = 0; step < 150; step++) {
      const column = random.pick(["Price", "Name"]);
      const least = answered[column];
      const isWrite = random() < 0.05;
      const { text, cache } = await gateway.call(
        operation((isWrite ? "Set" : "Get") + column, `<id>${random.below(3)}</id>`),
      );
      const value = Number(textIn(text, "Value"));
      expect(value).toBeGreaterThanOrEqual(least);
      if (isWrite) answered[column] = Math.max(answered[column], value);
      if (cache.includes("; hit")) hits++;
    }
  };
  await Promise.all(Array.from({ length: 8 }, caller));
  expect(hits).toBeGreaterThan(100);
});
