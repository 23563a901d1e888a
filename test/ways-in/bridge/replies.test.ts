import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { envelope, fault, textIn } from "../../support/messages.js";
import { include, mtom } from "../../support/multipart.js";
import { withSqlFunctions } from "../../support/sql.js";
import { element, get, sequence, wsdlOf } from "../../support/wsdls.js";

const WSDL = wsdlOf({
  schema: get(
    sequence(element("a", "xs:string", 'minOccurs="0"'), element("file", "xs:base64Binary", 'minOccurs="0"')),
  ),
});
const BYTES = Buffer.from([0, 255, 13, 10, 60, 38]);
const got = (content: string): string => envelope(`<Get xmlns="urn:t">${content}</Get>`);

async function setUp(world, Get: object, top: object = {}) {
  const service = { wsdl: world.write("a.wsdl", WSDL), operations: { Get } };
  const ready = await withSqlFunctions(world, { service, ...top });
  await ready.generate();
  const call = async (a: string): Promise<string> =>
    (await ready.sql`select soapcache.call('tracking', ${got(`<a>${a}</a>`)}::text::xml)::text as reply`)[0].reply;
  return { ...ready, call };
}

test("a cached fault is a fault for every function, when it is stored and when it is hit", async ({
  world,
  provider,
}) => {
  const { sql, call, invoke } = await setUp(world, { ttl: "5m", replies: [{ when: "//Fault", is: "result" }] });
  const ways = [call, (a) => invoke("Get", { a }), (a) => sql`select tracking.get(${a})`];
  const body = fault("Client.NotFound");
  const replies = [{ status: 500, body }, { status: 200, body }, mtom(body)];

  for (const [form, reply] of replies.entries()) {
    provider.answer(reply);
    for (const [way, ask] of ways.entries()) {
      for (const round of ["stored", "hit"]) {
        await expect(ask(`${form} ${way}`), `${form} ${way} ${round}`).rejects.toMatchObject({ code: "SC001" });
      }
    }
    expect(await sql`select a, outcome, fault from tracking.get_many(array[${`${form} 2`}])`).toEqual([
      { a: null, outcome: "fault", fault: "s:Client.NotFound: no" },
    ]);
  }
  const asked = replies.flatMap((_reply, form) => ways.map((_ask, way) => `${form} ${way}`));
  expect(provider.requests.map(({ text }) => textIn(text, "a"))).toEqual(asked);
});

test("an MTOM reply is unpacked for every function, live and from the cache", async ({ world, provider }) => {
  const { sql, call, invoke } = await setUp(world, { ttl: "5m" });
  provider.answer(({ text }) => {
    const a = `<a>é${textIn(text, "a")}</a>`;
    if (text.includes("alone")) return mtom(got(a));
    return mtom((url) => got(`${a}<file>${include(url)}</file>`), [BYTES], { rootLast: true });
  });
  const file = BYTES.toString("base64");
  for (const _round of ["live", "hit", "remembered"]) {
    expect(await call("1")).toBe(got(`<a>é1</a><file>${file}</file>`));
    expect(await invoke("Get", { a: "2" })).toEqual({ a: "é2", file });
    expect(await sql`select * from tracking.get('3')`).toEqual([{ a: "é3", file: BYTES }]);
    expect([await call("alone"), await invoke("Get", { a: "alone" })]).toEqual([got("<a>éalone</a>"), { a: "éalone" }]);
  }
  expect(provider.calls).toBe(4);
});

test("other attachments take the place of their references, and none is dropped in silence", async ({
  world,
  provider,
}) => {
  const { call, invoke } = await setUp(world, {}, { limits: { reply: "4KB" } });
  const file = BYTES.toString("base64");
  for (const reference of [(url) => `<file href = '${url}'/>`, (url) => `<file>${url}</file>`]) {
    provider.answer(mtom((url) => got(reference(url)), [BYTES]));
    expect(await invoke("Get", {})).toEqual({ file });
    expect(await call("x")).toMatch(`>${file}</file>`);
  }

  const often = (url): string => got(`<file>${include(url)}</file>`.repeat(5));
  for (const [reply, why] of [
    [mtom(got(""), [BYTES]), "that its envelope does not refer to"],
    [mtom(got(`<file>${include("cid:absent")}</file>`)), "cid:absent, that it does not have"],
    [mtom(often, [Buffer.alloc(1000)]), "attachments are larger than limits.reply"],
    [mtom(often, [Buffer.alloc(5000)]), "the reply is larger than limits.reply"],
  ]) {
    provider.answer(reply);
    await expect(call("x")).rejects.toMatchObject({ code: "SC002", message: expect.stringContaining(why) });
  }
});

test("a multipart reply that is streamed because it is slow is read to its end", async ({ world, provider }) => {
  const { invoke } = await setUp(world, {});
  const { headers, body } = mtom((url) => got(`<file>${include(url)}</file>`), [BYTES]);
  provider.answer(async (_call, response) => {
    response.writeHead(200, headers).write(body.subarray(0, 100));
    // Longer than the gateway holds a reply that it will not cache.
    await sleep(1200);
    response.end(body.subarray(100));
  });
  expect(await invoke("Get", {})).toEqual({ file: BYTES.toString("base64") });
});
