import { expect } from "vitest";
import { parse } from "yaml";
import { dump } from "../support/dump.js";
import { HOUR, MINUTE, test } from "../support/fixtures.js";
import { post } from "../support/http.js";
import { blocks } from "../support/manual.js";
import { envelope, textIn } from "../support/messages.js";

const RECIPES = Object.assign({}, ...blocks("docs/recipes.md", "yaml").map((text) => parse(text).services));

/** Starts a recipe as printed, in front of the mock. Its calls give the reply and how it was answered, in one word. */
async function start(world, name) {
  const gateway = await world.gateway({ services: { [name]: { ...RECIPES[name], upstream: world.provider.url } } });
  const call = async (body, headers) => {
    const reply = await post(`${gateway.url}/${name}`, body, { headers });
    return { ...reply, how: /detail=(\S+)/.exec(reply.cache)?.[1] ?? /hit|stored/.exec(reply.cache)?.[0] };
  };
  const how = async (...args) => (await call(...args)).how;
  return { call, how, settle: gateway.settle };
}

function fault(code, text, detail = "") {
  const content = `<faultcode>${code}</faultcode><faultstring>${text}</faultstring>${detail && `<detail>${detail}</detail>`}`;
  return { status: 500, body: envelope(`<s:Fault xmlns:v="urn:vendor">${content}</s:Fault>`) };
}

const RUNS = {
  async xroad({ call, how }, { provider, clock }) {
    const x = 'xmlns:x="http://x-road.eu/xsd/xroad.xsd"';
    const header = (id, user) =>
      `<x:client ${x}><memberCode>70001</memberCode></x:client><x:id ${x}>${id}</x:id><x:userId ${x}>${user}</x:userId>`;
    const ask = (id, user = "EE1") => envelope("<getCar><plate>123ABC</plate></getCar>", { header: header(id, user) });
    const reply = (id, user = "EE1") =>
      envelope("<getCarResponse><id>1</id></getCarResponse>", { header: header(id, user) });
    provider.answer(({ text }) => reply(textIn(text, "id"), textIn(text, "userId")));

    expect(await how(ask(1))).toBe("stored");
    expect(await call(ask(2))).toMatchObject({ how: "hit", text: reply(2) });
    expect(await call(ask(3, "EE2"))).toMatchObject({ how: "stored", text: reply(3, "EE2") });
    expect(provider.calls).toBe(2);

    clock.advance(11 * MINUTE);
    provider.answer(
      fault("Server.ClientProxy.NetworkError", "Could not connect", "<faultDetail>f31e7451</faultDetail>"),
    );
    expect(await call(ask(4))).toMatchObject({ how: "stale-provider-failure", text: reply(4) });
  },

  async salesforce({ call, how, settle }, world) {
    world.provider.answer(envelope(`<loginResponse><serverUrl>${world.provider.url}/00Dx</serverUrl></loginResponse>`));
    expect(textIn((await call(envelope("<login/>"))).text, "serverUrl")).toMatch(/\/salesforce\/00Dx$/);

    const query = (session, soql = "SELECT Id FROM Account") =>
      envelope(`<query xmlns="urn:partner.soap.sforce.com"><queryString>${soql}</queryString></query>`, {
        header: `<SessionHeader xmlns="urn:partner.soap.sforce.com"><sessionId>00Dx!${session}</sessionId></SessionHeader>`,
      });
    const page = (done) => ({
      headers: { "Cache-Control": "no-cache,must-revalidate,max-age=0,no-store,private" },
      body: envelope(`<queryResponse><result><done>${done}</done><size>1</size></result></queryResponse>`),
    });
    world.provider.answer(page(true));
    expect([await how(query("ann-1")), await how(query("ann-1")), await how(query("bob-1"))]).toEqual([
      "stored",
      "hit",
      "stored",
    ]);
    world.provider.answer(page(false));
    expect(await how(query("ann-1", "SELECT Id FROM Lead"))).toBe("refusal");

    world.clock.advance(2 * MINUTE);
    world.provider.answer(
      fault("v:REQUEST_LIMIT_EXCEEDED", "TotalRequests Limit exceeded.", "<UnexpectedErrorFault/>"),
    );
    expect(await how(query("ann-1"))).toBe("stale-provider-throttled");
    world.provider.answer(fault("v:INVALID_SESSION_ID", "Session expired", "<UnexpectedErrorFault/>"));
    expect(await how(query("bob-1"))).toBe("fault");
    await settle();
    expect(await dump(world)).not.toContain("ann-1");
  },

  async netsuite({ how, settle }, world) {
    let calls = 0;
    const get = (account, id = 7) =>
      envelope(`<get><baseRef internalId="${id}" type="customer"/></get>`, {
        header:
          `<tokenPassport><account>${account}</account><consumerKey>consumer-9f8e</consumerKey><token>token-${account}-7c6d</token>` +
          `<nonce>nonce${++calls}abc</nonce><timestamp>${1_790_000_000 + calls}</timestamp>` +
          `<signature algorithm="HMAC_SHA256">c2lnbmF0dXJl${calls}</signature></tokenPassport>`,
      });
    const reply = (success) =>
      envelope(
        `<getResponse><readResponse><status isSuccess="${success}"/><account>111</account></readResponse></getResponse>`,
      );
    world.provider.answer(reply(true));
    expect([await how(get(111)), await how(get(111)), await how(get(222))]).toEqual(["stored", "hit", "stored"]);
    world.provider.answer(reply(false));
    expect(await how(get(111, 8))).toBe("refusal");

    world.clock.advance(6 * MINUTE);
    world.provider.answer(fault("s:Server.userException", "Invalid login attempt.", "<invalidCredentialsFault/>"));
    expect(await how(get(222))).toBe("fault");
    world.provider.answer(fault("s:Server.userException", "Only one request", "<exceededRequestLimitFault/>"));
    expect(await how(get(111))).toBe("stale-provider-throttled");
    await settle();
    expect(await dump(world)).not.toMatch(/consumer-9f8e|token-111/);
  },

  async exchange({ how }, { provider, clock }) {
    const resolve = envelope("<ResolveNames><UnresolvedEntry>ann</UnresolvedEntry></ResolveNames>");
    const as = (mailbox) => ({ Authorization: "Bearer eyJhbGciOi.service", "X-AnchorMailbox": mailbox });
    const reply = (kind, code) => ({
      headers: { "Cache-Control": "private" },
      body: envelope(`<R><Message ResponseClass="${kind}"><ResponseCode>${code}</ResponseCode></Message></R>`),
    });
    provider.answer(reply("Success", "NoError"));
    const first = [await how(resolve, as("a@example.com")), await how(resolve, as("a@example.com"))];
    expect([...first, await how(resolve, as("b@example.com"))]).toEqual(["stored", "hit", "stored"]);

    clock.advance(11 * MINUTE);
    provider.answer(reply("Error", "ErrorNameResolutionNoResults"));
    expect(await how(resolve, as("a@example.com"))).toBe("refusal");
    provider.answer(reply("Error", "ErrorInternalServerTransientError"));
    expect(await how(resolve, as("b@example.com"))).toBe("stale-provider-failure");
  },

  async carrier({ call, how, settle }, world) {
    const transaction = (id) =>
      `<TransactionDetail><CustomerTransactionId>${id}</CustomerTransactionId></TransactionDetail>`;
    const track = (id, password = "s3cret-word") =>
      envelope(
        `<TrackRequest><WebAuthenticationDetail><UserCredential><Key>key-4711</Key><Password>${password}</Password></UserCredential>` +
          `</WebAuthenticationDetail>${transaction(id)}<Value>4490</Value></TrackRequest>`,
      );
    const reply = (severity, id) =>
      envelope(`<TrackReply><HighestSeverity>${severity}</HighestSeverity>${transaction(id)}</TrackReply>`);
    const answer = (severity) =>
      world.provider.answer(({ text }) => reply(severity, textIn(text, "CustomerTransactionId")));
    answer("SUCCESS");
    expect(await how(track("order 1"))).toBe("stored");
    expect(await call(track("order 2"))).toMatchObject({ how: "hit", text: reply("SUCCESS", "order 2") });
    answer("ERROR");
    expect(await call(track("order 3", "wrong-word"))).toMatchObject({
      how: "refusal",
      text: reply("ERROR", "order 3"),
    });

    world.clock.advance(2 * HOUR);
    answer("FAILURE");
    expect(await call(track("order 4"))).toMatchObject({
      how: "stale-provider-failure",
      text: reply("SUCCESS", "order 4"),
    });
    await settle();
    expect(await dump(world)).not.toMatch(/s3cret-word|key-4711/);
  },

  async vies({ how, settle }, world) {
    const check = (number, name = "checkVat") =>
      envelope(`<${name}><countryCode>DE</countryCode><vatNumber>${number}</vatNumber></${name}>`);
    world.provider.answer(({ text, number }) =>
      envelope(
        `<checkVatResponse><requestDate>2026-01-0${number}</requestDate><valid>${text.includes(">1<")}</valid></checkVatResponse>`,
      ),
    );
    expect([await how(check(1)), await how(check(2)), await how(check(2))]).toEqual(["stored", "stored", "hit"]);
    expect(await how(check(1, "checkVatApprox"))).toBe("no-ttl");
    world.clock.advance(11 * MINUTE);
    expect([await how(check(1)), await how(check(2))]).toEqual(["hit", "stored"]);
    await settle();
    expect(await world.rows("historical_cache")).toHaveLength(2);

    world.clock.advance(48 * HOUR);
    const outcomes = {
      MS_UNAVAILABLE: "stale-provider-fault",
      INVALID_INPUT: "refusal",
      MS_MAX_CONCURRENT_REQ: "stale-provider-throttled",
    };
    for (const [text, outcome] of Object.entries(outcomes)) {
      world.provider.answer(fault("s:Server", text));
      expect(await how(check(1))).toBe(outcome);
    }
  },
};

test.for(Object.keys(RECIPES))("the %s recipe works as printed", async (name, { world }) => {
  await RUNS[name](await start(world, name), world);
});
