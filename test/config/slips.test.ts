import { expect } from "vitest";
import { nearMisses } from "../../src/calls/rules/misnamed.js";
import { upstreamUrl } from "../../src/config/provider.js";
import { test } from "../support/fixtures.js";
import { read } from "../support/manual.js";
import { track } from "../support/messages.js";
import { ROOT } from "../support/tools.js";

const warningsIn = ({ logs }) =>
  logs.map((line) => JSON.parse(line)).flatMap(({ level, msg }) => (level === "warn" ? msg : []));

test("with an upstream that ends in ?wsdl, calls go to the service and the WSDL is still found", async ({
  world,
  provider,
}) => {
  provider.documents["/svc?wsdl"] = read("wsdl/tracking.wsdl");
  const gateway = await world.gateway({ service: { upstream: `${provider.url}?wsdl` } });
  await gateway.call(track(1));
  expect([provider.last.url, (await gateway.get("/tracking?wsdl")).status]).toEqual(["/svc", 200]);
});

test.for([
  ["http://a/s?WSDL", "http://a/s"],
  ["http://a/s?singleWsdl#top", "http://a/s"],
  ["http://a/s?wsdl=1", "http://a/s"],
  ["http://a/s?wsdl&services=a%20b", "http://a/s?services=a%20b"],
  ["http://a/s?key=1&wsdl", "http://a/s?key=1"],
  ["HTTP://A:80/wsdl?wsdl=Shop&nowsdl", "HTTP://A:80/wsdl?wsdl=Shop&nowsdl"],
  ["http://a/s?", "http://a/s?"],
])("the upstream %s is %s", ([given, used]) => {
  expect(upstreamUrl.parse(given)).toBe(used);
});

test("an operation's name in the wrong case is warned of once, when the call comes", async ({ world, provider }) => {
  const gateway = await world.gateway({ service: { operations: { gettrackinginfo: { ttl: "5m" } } } });
  for (const number of [1, 1, 2]) await gateway.call(track(number));
  expect(warningsIn(world)).toEqual([expect.stringMatching(/gettrackinginfo.*did you mean "GetTrackingInfo"/)]);
  expect([provider.calls, provider.gets]).toEqual([3, []]);
});

test("a name that a WSDL file lacks is warned of at start", async ({ world }) => {
  const operations = { GetTrakcingInfo: { ttl: "5m" }, "Get*": {} };
  await world.gateway({ service: { wsdl: `${ROOT}/wsdl/tracking.wsdl`, operations } });
  await expect.poll(() => warningsIn(world)).toEqual([expect.stringMatching(/GetTrakcingInfo.*"GetTrackingInfo"/)]);
});

test("only what was evidently meant for a call is a near miss", () => {
  const meant = ["getitem", "get*", "tns:GetItem", "{urn:a}GetItem", "get_item"];
  expect(nearMisses([...meant, "*", "Get*", "SetItem", "GetItems"], "GetItem")).toEqual(meant);
  expect(nearMisses(["GetItem"], "GetItemRequest")).toEqual(["GetItem"]);
  expect(nearMisses(["getItem", "GetItem"], "GetItem")).toEqual([]);
});
