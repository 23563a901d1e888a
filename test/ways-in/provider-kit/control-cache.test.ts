import { readFileSync } from "node:fs";
import http from "node:http";
import soap from "soap";
import { describe, expect } from "vitest";
import { controlCache } from "../../../src/ways-in/provider-kit/index.js";
import { test } from "../../support/fixtures.js";
import { listen, post } from "../../support/http.js";
import { BY_NUMBER, envelope, invalidate, textIn } from "../../support/messages.js";
import { ROOT } from "../../support/tools.js";

const ask = (number, header) =>
  envelope(
    `<GetTrackingInfo xmlns="http://example.com/tracking/"><TrackingNumber>${number}</TrackingNumber></GetTrackingInfo>`,
    { header },
  );

/** Figure 11, with its printing errors mended. */
const subscription = (uri, key, expires = "2999-03-15-09.00.30") => `<InvalidationSubscription>
  <expires>${expires}</expires>
  <serviceURI>
    ${uri}
  </serviceURI>
  <action>invalidate</action>
  <message>${invalidate(key)}</message>
</InvalidationSubscription>`;

/** A `soap` server whose one operation answers through a callback. */
async function soapServer(world) {
  const state = { calls: 0, status: "in transit", errors: [] };
  const GetTrackingInfo = ({ TrackingNumber }, callback) => {
    state.calls++;
    setImmediate(callback, { GetTrackingInfoResult: { TrackingNumber, Status: state.status } });
  };
  const listener = http.createServer();
  const url = `http://127.0.0.1:${await listen(listener)}/tracking`;
  const server = await new Promise((resolve) => {
    const xml = readFileSync(`${ROOT}/wsdl/tracking.wsdl`, "utf8");
    soap.listen(
      listener,
      "/tracking",
      { TrackingService: { TrackingSoap: { GetTrackingInfo } } },
      xml,
      (_error, made) => resolve(made),
    );
  });
  world.cleanups.push(() => listener.close());
  const control = (options) => {
    const made = controlCache(server, {
      operations: { GetTrackingInfo: { ttl: "5m", messageKey: BY_NUMBER } },
      callbackDelay: "20ms",
      onError: (error) => state.errors.push(error.message),
      ...options,
    });
    world.cleanups.push(made.close);
    return made;
  };
  return Object.assign(state, { url, control });
}

describe.for(["memory", "PostgreSQL"])("with subscriptions in %s", (kind) => {
  const database = (world) => (kind === "memory" ? undefined : world.url);

  async function behindGateway(world, options) {
    const server = await soapServer(world);
    const gateway = await world.gateway({ service: { upstream: server.url, subscribe: true, operations: {} } });
    const control = server.control({ allowedOrigins: [gateway.url], database: database(world), ...options });
    const status = async (number) => textIn((await gateway.call(ask(number))).text, "Status");
    for (const number of [0, "007", 2, "007", 2]) await status(number);
    expect(server.calls).toBe(3);
    server.status = "delivered";
    return { control, status };
  }

  test("a change is called back, for its key alone", async ({ world }) => {
    const { control, status } = await behindGateway(world);
    await control.changed("GetTrackingInfo", "007");
    await expect.poll(() => status("007")).toBe("delivered");
    expect(await status(2)).toBe("in transit");
    await control.changed("GetTrackingInfo");
    await expect.poll(() => status(2)).toBe("delivered");
  });

  test("a change rides on the next reply to that subscriber", async ({ world }) => {
    const { control, status } = await behindGateway(world, { callbackDelay: "1h" });
    await control.changed("GetTrackingInfo", "007");
    expect(await status("007")).toBe("in transit");
    await status(3);
    expect(await status("007")).toBe("delivered");
  });

  test("a callback is retried until it is taken, and an ended lease gets none", async ({
    world,
    provider: subscriber,
  }) => {
    const server = await soapServer(world);
    const control = server.control({ allowedOrigins: [subscriber.url], database: database(world) });
    subscriber.answer(({ number }) => ({ status: number < 3 ? 500 : 200 }));
    await post(server.url, ask(1, subscription(subscriber.url, 1, "2003-03-15-09.00.30")));
    await post(server.url, ask(2, subscription(subscriber.url, 2)));
    await control.changed("GetTrackingInfo");
    await expect.poll(() => subscriber.calls).toBe(3);
    await control.close();
    expect(subscriber.requests.map(({ text }) => text.match(/(?<=<messageKey>)\d/g).join())).toEqual(["2", "2", "2"]);
    expect(subscriber.last.headers.soapaction).toBe('"invalidate"');
  });
});

test("only allowed origins are called, and others are not told to cache", async ({ world, provider: subscriber }) => {
  const server = await soapServer(world);
  const stranger = await world.anotherProvider();
  const control = server.control({ allowedOrigins: [subscriber.url] });
  subscriber.answer({ status: 307, headers: { Location: stranger.url } });
  expect((await post(server.url, ask(1, subscription(stranger.url, 1)))).text).not.toContain("ResponseCache");
  expect((await post(server.url, ask(1, subscription(subscriber.url, 1)))).text).toContain("ResponseCache");
  await control.changed("GetTrackingInfo", "1");
  await control.close();
  expect([subscriber.calls > 0, stranger.calls]).toEqual([true, 0]);
  expect(server.errors[0]).toContain("allowedOrigins");
});

test("subscriptions in PostgreSQL survive a restart", async ({ world, provider: subscriber }) => {
  const options = { allowedOrigins: [subscriber.url], database: world.url };
  const before = await soapServer(world);
  const control = before.control(options);
  await post(before.url, ask(1, subscription(subscriber.url, 1)));
  await control.close();
  await (await soapServer(world)).control(options).changed("GetTrackingInfo", "1");
  await expect.poll(() => textIn(subscriber.last?.text, "messageKey")).toBe("1");
});

test("a bad rule is refused at once", async ({ world }) => {
  const { control } = await soapServer(world);
  expect(() => control({ operations: { Get: { ttl: "soon" } } })).toThrow("the ttl of Get must be a duration");
  expect(() => control({ operations: { Get: { ttl: "1m", messageKey: "//[" } } })).toThrow("the messageKey of Get");
});
