import { expect } from "vitest";
import { test } from "../support/fixtures.js";
import { envelope, fault, operation } from "../support/messages.js";

const REQUEST = operation(
  "GetTrackingInfo",
  "<TrackingNumber>42</TrackingNumber><Tx>order-1</Tx><Password>hunter22</Password>",
);
const reply = (content) => envelope(`<R>\n<Tx>order-1</Tx><At>noon</At>${content}</R>`);
const OPERATION = {
  messageKey: undefined,
  credentials: "partition",
  credentialFields: "//Password",
  perCallFields: "//Tx",
  volatileFields: "//At",
  ttlFrom: "//ValidFor",
  replies: { when: "//Severity = 'FAILURE'", is: "failure" },
};

test("explain shows what a reply means, how long it would live and what would be mended, and calls nobody", async ({
  world,
  provider,
}) => {
  world.writeConfig({ operation: OPERATION });
  world.write("request.xml", REQUEST);
  const run = (body, ...args) =>
    world.cli("explain", "tracking", "request.xml", world.write("reply.xml", body), ...args);
  const explain = async (...args) => JSON.parse((await run(...args, "--json")).stdout).reply;

  const good = reply("<ValidFor>90</ValidFor>");
  const explained = { meaning: "result", stored: true, lifetime: "90s", volatile: ["Body/R/At"] };
  expect(await explain(good)).toMatchObject({
    ...explained,
    mended: ['Body/GetTrackingInfo/Tx ("order-1" on line 2)'],
  });
  expect(await explain(Buffer.from(`\ufeff${good.replace("\n", "\r\n")}`, "utf16le"))).toMatchObject(explained);
  expect((await run(reply("<Severity>FAILURE</Severity>"))).stdout).toMatch(
    /meaning +failure\n.*'FAILURE'.*stale copy/s,
  );
  expect(await explain(reply("<Echo>hunter22</Echo>"))).toMatchObject({ stored: false, reason: "echoed-credentials" });
  expect(await explain(fault("Client"))).toMatchObject({ status: "500", meaning: "refusal", reason: "fault" });
  expect(await explain(good, "--status", "429")).toMatchObject({ meaning: "throttled" });
  expect(await explain(good, "--reply-header", "Cache-Control: private")).toMatchObject({ reason: "private" });
  expect(await world.cli("explain", "tracking", "request.xml", "--reply", "no.xml")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/reply file no.xml/),
  });
  expect(provider.calls).toBe(0);
});

test("check warns of a password in a message key, and of a setting that waits for a ttl", async ({ world }) => {
  const operations = {
    GetRate: { ttl: "1m", messageKey: ["//Password/text()", "//zip/text()"] },
    GetNews: { onlyIf: "//a = 1" },
  };
  world.writeConfig({ service: { operations } });
  const { code, stderr } = await world.cli("check");
  expect(code).toBe(0);
  expect(stderr).toMatch(
    /GetRate.messageKey names Password.*credentialFields.*\n.*GetNews.onlyIf has no effect without a ttl/,
  );
});
