import fc from "fast-check";
import { expect, test } from "vitest";
import { parseConfig } from "../../src/config/load.js";
import { formatDuration, formatSize, parseDuration, parseSize } from "../../src/config/quantities.js";

const [SECOND, MINUTE, HOUR, DAY, MB] = [1000, 60_000, 3_600_000, 86_400_000, 2 ** 20];
const parse = (text) =>
  parseConfig(`${text}\nservices: { s: { upstream: "http://a" } }`, { file: "c", environment: {} });
const durationOf = (text) => parse(`cache:\n  maxIdle: ${text}`).cache.maxIdle;
const memoryOf = (text) => parse(`cache:\n  memory: ${text}`).cache.memory;

test.for([
  [5 * MINUTE, ["5m", "5 min", "5mins", "5 Minutes", "5\u00a0MIN", "PT5M", "pt5m", "00:05:00", "300 sec", "300S"]],
  [
    90 * MINUTE,
    ["1h30m", "1h 30m", "1H30M", "1 hour, 30 minutes", "1 hr and 30 min", "1.5h", "1,5h", "PT1H30M", "PT1.5H"],
  ],
  [DAY + 2 * HOUR, ["1d2h", "P1DT2H", "P0Y0M1DT2H0M0S", "1.02:00:00", "26 hours"]],
  [14 * DAY, ["2w", "2 weeks", "P2W", "P14D"]],
  [365 * DAY, ["1y", "P1Y", "1 year"]],
  [SECOND / 2, ["500ms", "500 MS", "500 milliseconds", ".5s", "0.500s", "PT0.5S"]],
  [0, ["0", "0s", "PT0S"]],
  [Number.POSITIVE_INFINITY, ["forever", "Forever", "unlimited", "200y"]],
])("a duration of %d ms has these spellings: %j", ([ms, spellings]) => {
  expect(spellings.map(durationOf)).toEqual(spellings.map(() => ms));
});

test.for([
  [256 * MB, ["256MB", "256 MiB", "256Mi", "256M", "256m", "256 mb", "256 megabytes", "0.25G", "0,25 GB", "268435456"]],
  [256, ["256B", "256 bytes"]],
  [0, ["0"]],
])("a size of %d bytes has these spellings: %j", ([bytes, spellings]) => {
  expect(spellings.map(memoryOf)).toEqual(spellings.map(() => bytes));
});

test.for([
  ["cache:\n  maxIdle: 300", "300ms or 300s or 300m"],
  ["cache:\n  maxIdle: 5M", "5m or 150d"],
  ["cache:\n  maxIdle: P1M", "1m or 30d"],
  ["cache:\n  maxIdle: 2 months", "60d or 62d"],
  ["cache:\n  maxIdle: 1y6m", "1y6min or 1y180d"],
  ["cache:\n  maxIdle: 1:30", "1h30m or 1m30s"],
  ["cache:\n  maxIdle: 1h30", "1h30m or 1h30s"],
  ["cache:\n  maxIdle: 1,500s", "1500s or 1.500s"],
  ["cache:\n  maxIdle: never", "0 or forever"],
  ["cache:\n  memory: 256", "256B or 256KB or 256MB or 256GB"],
  ["cache:\n  memory: 8192", "8192B or 8192KB or 8192MB or 8192GB"],
  ["cache:\n  memory: 1,024MB", "1024MB or 1.024MB"],
  ["cache:\n  maxBytes: 10", "10B or 10KB or 10MB or 10GB"],
  ["limits:\n  request: 16", "16B or 16KB or 16MB or 16GB"],
  ["limits:\n  inFlight: 512", "512B or 512KB or 512MB or 512GB"],
])("%j is refused with its choices", ([text, choices]) => {
  expect(() => parse(text)).toThrow(new RegExp(`^c:2: .* ambiguous: write ${choices}$`));
});

test.for([
  "-5m",
  "5m5m",
  "30m1h",
  "5 parsecs",
  "5m!",
  "P",
  "PT",
  "P1Y2M",
  "1y6M",
  "1e3s",
  "5m and",
  "1..5h",
  "5MB",
  "m",
])("%s is no duration", (text) => expect(() => durationOf(text)).toThrow(/must be a duration/));

test.for(["-1", "256 Mbit", "5 min", "MB", "lots"])("%s is no size", (text) => {
  expect(() => memoryOf(text)).toThrow(/must be a size/);
});

test.for([
  "cache: { maxEntries: 500,000 }",
  "cache: { maxIdle: 0,5h }",
  "cache: { maxIdle: 1 hour, 30 minutes }",
  "cache: {maxIdle:5m}",
  "cache: { memory: 1GB, maxIdle 5m }",
  "admin: { token: abc,hunter2 }",
])("%s is refused, since YAML would drop a part of it", (text) => {
  expect(() => parse(text)).toThrow(/^c:1: column \d+ is not "key: value"; .* a comma$/);
  expect(() => parse(text)).not.toThrow("hunter2");
});

test("between braces, quoted commas, blank values and bare names are read", () => {
  expect(parse('cache: { maxEntries: "500,000", maxIdle: , }').cache.maxEntries).toBe(500_000);
  const { sources } = parse("sources: { shop: { database: 'postgres://a,b/shop', tables: { orders, items } } }");
  expect(Object.keys(sources.shop.tables)).toEqual(["orders", "items"]);
});

test("a plausible number of bytes still needs no unit", () => {
  expect(parse("limits: { request: 1000 }\ncache: { maxBytes: 25000, memory: 100000 }")).toMatchObject({
    limits: { request: 1000 },
    cache: { maxBytes: 25_000, memory: 100_000 },
  });
});

test("switches and large counts have their usual spellings", () => {
  expect(parse("accessLog: on\nmanager: { enabled: No }\ncache:\n  maxEntries: 1,000,000")).toMatchObject({
    accessLog: true,
    manager: { enabled: false },
    cache: { maxEntries: 1_000_000 },
  });
  const countOf = (text) => parse(`cache:\n  maxEntries: ${text}`).cache.maxEntries;
  expect(["1_500_000", "1500000.0", "1.5e+06"].map(countOf)).toEqual([1_500_000, 1_500_000, 1_500_000]);
  for (const text of ["1,5", "1.000", "1.55e1"]) expect(() => countOf(text)).toThrow("whole number");
});

test("what is printed reads back the same", () => {
  fc.assert(
    fc.property(fc.nat(5000), fc.constantFrom(1, 1000, 1024, MINUTE, MB, DAY), (count, unit) => {
      const amount = count * unit;
      expect([parseDuration(formatDuration(amount)), parseSize(formatSize(amount), 300)]).toEqual([amount, amount]);
    }),
    { seed: 18 },
  );
});
