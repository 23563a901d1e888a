import { randomUUID } from "node:crypto";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test } from "vitest";
import { PlanMemo } from "../../../src/calls/planning/plan-memo.js";
import { messageId, operation } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const LIMIT = 4e6;
const times = (count, text) => Array.from({ length: count }, (_, at) => text(at)).join("");

function heapInUse() {
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  return process.memoryUsage().heapUsed;
}

test.for([
  ["credentials that have left the tree", 20, (n) => operation("Get", `<a${n}/><Card>${"<b/>".repeat(1000)}</Card>`)],
  ["nodes after the last element", 20, (n) => operation("Get", `<a${n}/>${"<?p?>x".repeat(1000)}`)],
  ["the last element's attributes", 100, (n) => operation("Get", `<a${n} ${times(400, (at) => `a${at}="" `)}/>`)],
  [
    "per-call values of long requests",
    1500,
    (n) =>
      operation("Get", `<a>${n}</a>${`<b>${"x".repeat(990)}</b>`.repeat(14)}`, { header: messageId(randomUUID()) }),
  ],
])("the memo keeps near its limit with %s", async ([, count, textOf]) => {
  const { service, request, draft } = planner({ credentials: "partition", credentialFields: "//Card" });
  const held = [new PlanMemo(LIMIT)];
  const call = async (text) => {
    const shaped = await held[0].recall(service, request(text));
    if (shaped) return held[0].set(request(text), shaped);
    for (let sighting = 0; sighting < 2; sighting++) held[0].setShape(request(text), await draft(text));
  };
  for (let n = 0; n < count; n++) await call(textOf(n));

  const full = heapInUse();
  expect(held.pop().bytes > LIMIT / 4).toBe(true);
  expect(full - heapInUse()).toBeLessThan(1.5 * LIMIT);
});
