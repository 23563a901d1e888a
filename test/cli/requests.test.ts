import { expect } from "vitest";
import { test } from "../support/fixtures.js";
import { operation, track } from "../support/messages.js";

const KEPT = { operation: { messageKey: undefined, keepRequest: true } };
const NUMBER = `(xpath('//*[local-name()="TrackingNumber"]/text()', request))[1]::text as number`;

test("a kept request is a column of the views, is stored once in each, and can be searched", async ({ world }) => {
  const gateway = await world.gateway(KEPT);
  for (const number of ["A&amp;B", "C"]) await gateway.call(track(number));
  await gateway.settle();
  for (const view of ["current_cache", "historical_cache", "as_of(now())"]) {
    expect(await world.rows(`${view} order by 1`, NUMBER), view).toEqual([{ number: "A&amp;B" }, { number: "C" }]);
  }
  expect(await world.sql`select from soapcache_private.entries where meta ? 'request'`).toHaveLength(0);

  const { entries } = (await gateway.api("/api/entries?search=a%26b")).json;
  expect(entries).toMatchObject([
    { messageKey: expect.stringMatching(/^sha256:/), asked: expect.stringContaining("A&B") },
  ]);
  expect((await gateway.api(`/api/entries/${entries[0].id}`)).json.request).toContain("A&amp;B");
});

test("history, invalidate and erase take the key from a request", async ({ world }) => {
  world.writeConfig(KEPT);
  const gateway = await world.gateway(KEPT);
  for (const number of [1, 2]) await gateway.call(track(number));
  await gateway.settle();
  const run = (command, ...more) => world.cli(command, "tracking", "--json", ...more);
  const one = ["--request", world.write("one.xml", track(1).replaceAll("><", ">\n<"))];

  expect(JSON.parse((await run("invalidate", ...one)).stdout)).toEqual({ removed: 1 });
  expect([await gateway.value(track(1)), await gateway.value(track(2))]).toEqual(["1#3", "2#2"]);
  await gateway.settle();
  expect(JSON.parse((await run("history", ...one)).stdout).versions).toHaveLength(2);
  await run("erase", ...one);
  expect(await world.rows("historical_cache", NUMBER)).toEqual([{ number: "2" }]);

  const refusals = await Promise.all([
    run("invalidate", "--request", world.write("pay.xml", operation("Pay"))),
    run("erase"),
    run("erase", ...one, "--key", "2"),
  ]);
  expect(refusals).toMatchObject(
    ["would not be cached", "--key or --request", "cannot be used with"].map((text) => ({
      code: 1,
      stderr: expect.stringContaining(text),
    })),
  );
  expect(await world.rows("current_cache")).toHaveLength(1);
});
