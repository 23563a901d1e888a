import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import iconv from "iconv-lite";
import { expect, onTestFinished, test } from "vitest";
import { loadConfig, parseConfig } from "../../src/config/load.js";
import { bestPattern } from "../../src/config/patterns.js";

const parse = (text, environment = {}) => parseConfig(text, { file: "/etc/c.yaml", environment });
const MINIMAL = "services:\n  s:\n    upstream: http://127.0.0.1:1/\n";
const withOperation = (line) => `${MINIMAL}    operations:\n      Get:\n        ${line}\n`;

test("only the upstream is required, and file names are relative to the config", () => {
  expect(parse(MINIMAL)).toMatchObject({
    listen: { host: "127.0.0.1", port: 8080 },
    dataDir: "/etc/.soapcache",
    cache: { memory: 256 * 2 ** 20, eviction: "lru" },
    services: { s: { timeout: 30_000 } },
  });
  expect(parse(withOperation("ttl: forever")).services.s.operations.Get).toMatchObject({
    ttl: Number.POSITIVE_INFINITY,
    staleIfError: 3_600_000,
    history: 10,
  });
});

test.for([
  [withOperation("tll: 5m"), 'c.yaml:6: services.s.operations.Get.tll is not a known key; did you mean "ttl"?'],
  [
    MINIMAL.replace("upstream", "upstraem"),
    'c.yaml:3: services.s.upstraem is not a known key; did you mean "upstream"?',
  ],
  [withOperation("ttl: 300"), "c.yaml:6: services.s.operations.Get.ttl must be a duration such as"],
  [
    withOperation("messageKey: //a["),
    "c.yaml:6: services.s.operations.Get.messageKey cannot be used: it is not valid XPath",
  ],
  [withOperation("messageKey: lower-case(//a)"), "has no function lower-case()"],
  [withOperation("messageKey: //x:a"), 'the prefix "x" is not declared'],
  [withOperation("credentials: yes"), "must be one of bypass, partition, shared"],
  [
    withOperation('replies:\n          - { when: //a, is: failure }\n          - { when: "//b = ", is: refusal }'),
    "c.yaml:8: services.s.operations.Get.replies.1.when cannot be used: it is not valid XPath",
  ],
  [
    withOperation("replies: { when: //a, is: failure, ttl: 1m }"),
    "c.yaml:6: services.s.operations.Get.replies.0.ttl goes only",
  ],
  [
    `${MINIMAL}    perCallFields: [{ request: //a, reply: "count(//b)" }]`,
    "c.yaml:4: services.s.perCallFields.0.reply cannot",
  ],
  [withOperation("onlyIf: //a["), "c.yaml:6: services.s.operations.Get.onlyIf cannot be used"],
  [withOperation('expireOn: { cron: "0 25 * * *" }'), "c.yaml:6: services.s.operations.Get.expireOn.cron must be"],
  [withOperation('expireOn: { cron: "0 0 30 2 *" }'), "expireOn.cron must name times that recur"],
  [withOperation('expireOn: { cron: "0 16 * * *", timezone: Berlin }'), "timezone must be an IANA time zone"],
  [
    `${withOperation("ttlFrom: //a")}    providerRules: false`,
    "c.yaml:6: services.s.operations.Get.ttlFrom has no effect",
  ],
  [`${MINIMAL}    ignoreHeaders: [Authorization]`, "c.yaml:4: services.s.ignoreHeaders.0 cannot exempt authorization"],
  [`${MINIMAL}    notSecret: //Token`, "notSecret.0 must be a name alone"],
  [`${MINIMAL}    ignoreHeaders: X-Api-*`, "cannot exempt x-api-key"],
  [`${MINIMAL}    ignoreHeaders: X-Door\n    credentialHeaders: X-D*`, "cannot exempt x-d*"],
  [
    `${MINIMAL}    credentialFields: [LicenseKey]`,
    'credentialFields.0 cannot be used: a path starts above the Envelope, so "LicenseKey" finds nothing; write //LicenseKey',
  ],
  [withOperation("onlyIf: //a and not(/Body/Continue)"), "write //Body"],
  [withOperation("perCallFields: '@id'"), "write //@id"],
  [withOperation("onlyIf: //a[contains(.)]"), "onlyIf cannot be used: Function contains expects"],
  ["services:\n  s:\n", "c.yaml:2: services.s.upstream is required"],
  [MINIMAL.replace("  s:", "  _s:"), "must start with a letter or digit"],
  [`${MINIMAL}listen: here`, "c.yaml:4: listen must be host:port"],
  [`${MINIMAL}database: $\{NOPE}`, "c.yaml:4: the environment variable NOPE is not set"],
  [`${MINIMAL}\tx: 1`, "c.yaml:4: not valid YAML"],
  [`${MINIMAL}    operations:\n      *Get : {}`, "put quotes around *Get"],
  [`listen:\u00a08080\n${MINIMAL}`, "line 1 has a no-break space"],
  ["", "services is required"],
])("a bad config is refused with its place and cause: %#", ([text, message]) => {
  expect(() => parse(text)).toThrow(message);
});

test("a bad URL is not echoed, since it may hold a password", () => {
  expect(() => parse(`${MINIMAL}database: mysql://u:hunter2@h/d`)).toThrow(/^(?!.*hunter2).*postgres:\/\//);
});

test("environment values stay text, also inside a flow mapping, and comments are left alone", () => {
  const text = `${MINIMAL}# $\{UNSET}\nadmin: { token: $\{T}, listen: "$\{HOST:-0.0.0.0}:$\{P}" }\nsecret: 0000000000000007`;
  expect(parse(text, { T: "a: b, #c }\nx: $&", P: "9" })).toMatchObject({
    admin: { token: "a: b, #c }\nx: $&", listen: { host: "0.0.0.0", port: 9 } },
    secret: "0000000000000007",
  });
});

test.for([
  ["utf-8", true],
  ["utf-16le", true],
  ["utf-16be", true],
  ["utf-16le", false],
  ["windows-1252", false],
])("a config saved as %s (BOM: %s) with CRLF reads the same", ([encoding, addBOM]) => {
  const dir = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const text = withOperation("messageKey: //Größe[@unit='€']");
  const file = join(dir, "c.yaml");
  writeFileSync(file, iconv.encode(text.replaceAll("\n", "\r\n"), encoding, { addBOM }));
  expect(loadConfig(file)).toEqual(parseConfig(text, { file, environment: {} }));
});

test("a comment in another encoding leaves the names as they were", () => {
  const dir = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const file = join(dir, "c.yaml");
  const text = withOperation("ttl: 5m").replace("Get", "Größe");
  writeFileSync(file, Buffer.concat([Buffer.from(text), Buffer.from("# geändert\n", "latin1")]));
  expect(Object.keys(loadConfig(file).services.s.operations)).toEqual(["Größe"]);
});

test("an exact name wins over patterns, and a closer pattern over a wider one", () => {
  const patterns = ["*", "Get*", "Get*Info", "GetToken*", "GetToken"];
  const names = ["Set", "GetRate", "GetParcelInfo", "GetToken", "GetInfo"];
  expect(names.map((name) => bestPattern(name, patterns))).toEqual(["*", "Get*", "Get*Info", "GetToken", "Get*Info"]);
  expect(bestPattern("ForGetting", ["Get*"])).toBeUndefined();
});
