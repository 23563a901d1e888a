import { describe, expect, test } from "vitest";
import { seeded } from "../../bench/support/random.js";
import { adviceOn, observe } from "../../bench/support/trial.js";
import { envelope, fault, messageId, operation, usernameToken, WSA } from "../support/messages.js";

const START = Date.UTC(2026, 0, 5);
const tags = (fields) =>
  Object.entries(fields)
    .map(([name, value]) => (value === undefined ? "" : `<${name}>${value}</${name}>`))
    .join("");

/** A call a second, for one of 20 items. `ask` and `answer` give fields; `more` amends the HTTP and the Header. */
async function adviceFor({
  name = "GetPrice",
  calls = 900,
  everyMs = 1000,
  wrap = operation,
  ask = () => ({}),
  answer,
  more = () => ({}),
  maxWrong,
}) {
  const random = seeded(7);
  const traffic = Array.from({ length: calls }, (_, n) => {
    const at = START + everyMs * n;
    const facts = {
      n,
      item: random.below(20),
      draw: random(),
      uuid: crypto.randomUUID(),
      now: new Date(at).toISOString(),
    };
    const { headers = [], header, reply = {} } = more(facts);
    const given = answer?.(facts) ?? { Price: 100 + facts.item };
    const text = typeof given === "string" ? given : envelope(`<Found>${tags(given)}</Found>`, reply);
    const request = wrap(name, tags({ Item: facts.item, ...ask(facts) }), { header });
    return {
      at,
      request: () => ({ headers: ["Content-Type", "text/xml", ...headers], text: request }),
      reply: () => ({ ...reply, text, status: text.includes("Fault") ? 500 : 200 }),
    };
  });
  return await adviceOn(await observe(name, traffic), maxWrong);
}

const price = (facts) => 100 + facts.item;
const multiRef = (name, content) =>
  envelope(`<${name}><in href="#id0"/></${name}><multiRef id="id0">${content}</multiRef>`);
const ttlOf = ({ curve, settings }) => curve.find(({ ttl }) => ttl === settings.ttl);

describe("what is advised", () => {
  test("a plain read gets a ttl that the observation holds three times, and nothing else", async () => {
    const advice = await adviceFor({});
    expect(advice).toMatchObject({ verdict: "cache", wrongRatio: 0, calls: 900 });
    expect(Object.keys(advice.settings)).toEqual(["ttl"]);
    expect(advice.curve.at(-1).ttlMs).toBeLessThanOrEqual(300_000);
    expect(ttlOf(advice).wrongAtMost).toBeLessThanOrEqual(0.01);
    expect(advice.savedMs).toBe(40 * advice.savedCalls);
  });

  test("data that changes gets a shorter ttl, and a longer one where more may be wrong", async () => {
    const answer = (facts) => ({ Price: 100 * facts.item + Math.floor((facts.n + 97 * facts.item) / 2000) });
    const [strict, loose] = [
      await adviceFor({ answer, calls: 2500 }),
      await adviceFor({ answer, calls: 2500, maxWrong: 0.1 }),
    ];
    expect(ttlOf(strict).ttlMs).toBeLessThan(ttlOf(loose).ttlMs);
    expect(loose.wrongRatio).toBeGreaterThan(0.01);
    expect(loose.wrongAtMost).toBeLessThanOrEqual(0.1);
  });

  test.for([4, 10, 40])("600 calls, one each %i ms, are enough if no answer changes", async (everyMs) => {
    const advice = await adviceFor({ calls: 600, everyMs });
    expect(advice.verdict, advice.summary).toBe("cache");
    expect(ttlOf(advice).ttlMs).toBeLessThanOrEqual(200 * everyMs);
  });

  test.for([
    [
      "a time in whole seconds, in a short run",
      {
        everyMs: 5,
        ask: ({ now }) => ({ Sent: now.slice(0, 19) }),
        answer: (f) => ({ Price: price(f), Made: f.now.slice(0, 19) }),
      },
      { perCallFields: ["//Sent"], volatileFields: ["//Made"] },
    ],
    [
      "an id in a multiRef struct",
      {
        wrap: multiRef,
        ask: ({ uuid }) => ({ Txn: uuid }),
        answer: (f) => multiRef("Found", tags({ Txn: f.uuid, Price: price(f), At: f.now })),
      },
      { perCallFields: ["//Txn"], volatileFields: ["//At"] },
    ],
    [
      "the server that answered",
      { answer: (f) => ({ Price: price(f), Node: `web${Math.floor(3 * f.draw)}` }) },
      { volatileFields: ["//Node"] },
    ],
    [
      "a read with no telling name, an OK and a header that does not matter",
      {
        name: "ZX41",
        more: ({ n }) => ({ headers: ["X-Shop", `${n % 7}`] }),
        answer: (f) => ({ Status: "OK", Price: price(f) }),
      },
      {},
    ],
    [
      "an id that the reply repeats",
      { ask: ({ uuid }) => ({ Txn: uuid }), answer: (f) => ({ Txn: f.uuid, Price: price(f) }) },
      { perCallFields: ["//Txn"] },
    ],
    [
      "a counter with a name that says nothing, repeated under another",
      { ask: ({ n }) => ({ Marke: 5000 + n }), answer: (f) => ({ YourRef: 5000 + f.n, Price: price(f) }) },
      { perCallFields: [{ request: "//Marke", reply: "//YourRef" }] },
    ],
    [
      "an id whose name the data has too",
      { ask: (f) => ({ Info: tags({ Nr: f.uuid }), Part: tags({ Nr: f.item }) }) },
      { perCallFields: ["/Envelope/Body/GetPrice/Info/Nr"] },
    ],
    ["the time of the call", { ask: ({ now }) => ({ Gesendet: now }) }, { perCallFields: ["//Gesendet"] }],
    [
      "the time and the id of the reply",
      { answer: (f) => ({ Stand: f.now, RequestId: f.uuid, ElapsedMs: Math.floor(50 * f.draw), Price: price(f) }) },
      { volatileFields: ["//Stand", "//RequestId", "//ElapsedMs"] },
    ],
    [
      "a password in the Body",
      {
        ask: ({ n }) => ({ Password: `hunter${n % 2}` }),
        answer: (f) => ({ Price: price(f) + 50 * (f.n % 2) }),
        calls: 1500,
      },
      { credentials: "partition", credentialFields: ["//Password"] },
    ],
    [
      "a UsernameToken with its nonce",
      { more: ({ uuid }) => ({ header: usernameToken("ann", "s3cret-1", { nonce: uuid }) }) },
      { credentials: "partition" },
    ],
    [
      "a MessageID, which needs no setting",
      {
        more: ({ uuid }) => ({
          header: messageId(uuid),
          reply: { header: `<RelatesTo xmlns="${WSA}">${uuid}</RelatesTo>` },
        }),
      },
      {},
    ],
    [
      "ASP.NET's private",
      { more: () => ({ reply: { headers: ["Cache-Control", "private, max-age=0"] } }) },
      { storePrivate: true },
    ],
    [
      "errors inside a 200",
      {
        answer: (f) =>
          f.draw < 0.03 || f.n > 895 ? { Severity: "FAILURE" } : { Severity: "SUCCESS", Price: price(f) },
      },
      { replies: [{ when: "//Severity = 'FAILURE'", is: "refusal" }] },
    ],
    ["outages", { answer: (f) => (f.draw < 0.05 ? fault("Server") : undefined), calls: 1200 }, {}],
    [
      "a parameter that seldom varies, which stays in the key",
      { ask: ({ draw }) => ({ Currency: draw < 0.01 ? "CHF" : "EUR" }) },
      {},
    ],
    [
      "a parameter that is seldom sent, and never twice",
      {
        ask: (f) => ({ Voucher: f.draw < 0.04 ? f.uuid : undefined }),
        answer: (f) => ({ Price: f.draw < 0.04 ? f.n : price(f) }),
      },
      {},
    ],
    [
      "a fixed list",
      { ask: () => ({ Item: undefined }), answer: () => ({ Countries: "<Name>Chad</Name><Name>Peru</Name>" }) },
      {},
    ],
  ])("%s", async ([, traffic, settings]) => {
    const advice = await adviceFor(traffic);
    expect(advice.settings, advice.summary).toEqual({ ttl: expect.any(String), ...settings });
  });
});

describe("what is never advised", () => {
  const calls = 400;
  const withId = ({ uuid }) => ({ TransactionId: uuid });
  test.for([
    ["a counter", { name: "GetNumber", answer: (f) => ({ Queue: f.item + 100, Number: f.n }) }, /each time, in Number/],
    ["a counter behind an id", { ask: withId, answer: ({ n }) => ({ Number: n }) }, /hardly repeat/],
    [
      "a counter that keeps step with the caller's",
      { ask: ({ n }) => ({ RequestNo: n }), answer: (f) => ({ Queue: price(f), Number: f.n }) },
      /hardly repeat/,
    ],
    ["a receipt", { answer: (f) => ({ Price: price(f), TransactionId: f.uuid }) }, /each time, in TransactionId/],
    ["a queue's number", { answer: (f) => ({ Desk: price(f), CallId: f.n }) }, /each time, in CallId/],
    ["a new machine", { answer: (f) => ({ Size: price(f), InstanceId: `i-${f.n}` }) }, /each time, in InstanceId/],
    ["a request's receipt", { name: "Ship", answer: (f) => ({ Fee: price(f), RequestId: f.uuid }) }, /in RequestId/],
    [
      "OK in a list with an echo",
      { name: "Poke", answer: ({ item }) => ({ Out: `<v>${item}</v><v>OK</v>` }) },
      /as a write/,
    ],
    [
      "OK with an echo in another case",
      { ask: ({ item }) => ({ Item: `a${item}` }), answer: ({ item }) => ({ Status: "OK", Item: `A${item}` }) },
      /as a write/,
    ],
    [
      "OK with the current batch",
      { name: "Poke", answer: ({ n }) => ({ Status: "OK", Batch: 100 + (n >> 6) }) },
      /as a write/,
    ],
    [
      "one operation for reads and writes",
      {
        name: "call",
        ask: ({ draw }) => ({ Method: draw < 0.05 ? "stock.update" : "product.info" }),
        answer: (f) => ({ Result: f.draw < 0.05 ? true : price(f) }),
      },
      /with onlyIf/,
    ],
    [
      "one customer among many with prices of their own",
      {
        more: ({ n }) => ({ headers: ["X-Shop", n % 100 === 50 ? "own" : `${n % 31}`] }),
        answer: (f) => ({ Price: price(f) + (f.n % 100 === 50 ? 0.5 : 0) }),
      },
      /HTTP header x-shop/,
    ],
    ["a customer who never comes twice", { ask: ({ uuid }) => ({ CustomerGuid: uuid }) }, /hardly repeat/],
    ["an id among other arguments", { ask: (f) => ({ Args: `<v>${f.uuid}</v><v>EUR</v>` }) }, /hardly repeat/],
    ["the time", { name: "GetTime", answer: (f) => ({ Zone: price(f), Value: f.now }) }, /each time/],
    ["an offer that lapses", { answer: (f) => ({ Price: price(f), ValidUntil: f.now }) }, /each time/],
    ["OK", { answer: () => ({ Status: "OK" }) }, /as a write/],
    [
      "OK with echoes and a time",
      { ask: withId, answer: (f) => ({ ...withId(f), Item: f.item, At: f.now, Code: 0 }) },
      /as a write/,
    ],
    ["a sentence about the request", { answer: ({ item }) => ({ Text: `Item ${item} was saved` }) }, /as a write/],
    ["done, or done already", { name: "Flag", answer: ({ item }) => ({ Changed: item % 2 === 0 }) }, /as a write/],
    ["a mailbox", { answer: (f) => ({ Mail: f.draw < 0.01 ? f.n : "" }) }, /as a write/],
    ["a write that answers with its record", { name: "SetPrice" }, /"set"/],
    ["a login", { answer: (f) => ({ Price: price(f), SessionId: `a1b2c3d4e5f6${f.item}` }) }, /secret, in SessionId/],
    [
      "a reply that repeats a password",
      { ask: () => ({ Password: "hunter2-9f8e" }), answer: (f) => ({ Price: price(f), Seen: "hunter2-9f8e" }) },
      /echoed-credentials/,
    ],
    ["no-store", { more: () => ({ reply: { headers: ["Cache-Control", "no-store"] } }) }, /not be stored \(private/],
    [
      "a password digest",
      { more: ({ uuid }) => ({ header: usernameToken("ann", uuid, { type: "PasswordDigest", nonce: uuid }) }) },
      /not-comparable/,
    ],
    [
      "a rare tenant in an HTTP header",
      {
        more: (f) => ({ headers: ["X-Shop", f.draw < 0.01 ? "b" : "a"] }),
        answer: (f) => ({ Price: price(f) + (f.draw < 0.01 ? 0.5 : 0) }),
      },
      /HTTP header x-shop/,
    ],
    [
      "data that changes every few calls",
      { answer: (f) => ({ Price: 1000 * f.item + (f.n >> 4) }) },
      /change too soon/,
    ],
    ["an amount that is never the same", { ask: ({ draw }) => ({ Weight: (90 * draw).toFixed(4) }) }, /hardly repeat/],
  ])("%s", async ([, traffic, why]) => {
    expect(await adviceFor({ calls, ...traffic })).toMatchObject({
      verdict: "do-not-cache",
      summary: expect.stringMatching(why),
      settings: {},
    });
  });

  test("a field that matters in one call of 200 stays in the key", async () => {
    const answer = (facts) => ({ Price: price(facts), Blocked: facts.draw < 0.005 });
    const advice = await adviceFor({ calls: 2000, ask: ({ uuid }) => ({ Card: uuid }), answer });
    expect(advice.verdict).toBe("do-not-cache");
    expect(advice.evidence.join()).toMatch(/Card seldom repeats, but stays in the key/);
  });

  test.for([1, 12, 150])("%i calls are too few", async (few) => {
    expect(await adviceFor({ calls: few })).toMatchObject({ verdict: "too-few-calls", settings: {}, hitRatio: 0 });
  });
});
