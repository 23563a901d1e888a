import puppeteer from "puppeteer-core";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { ADMIN_TOKEN, MINUTE, test } from "../../support/fixtures.js";
import { operation, result, track } from "../../support/messages.js";
import { answerRates, sendRates } from "../../support/observing.js";
import { has } from "../../support/tools.js";

describe.skipIf(!has("/usr/bin/chromium", "--version"))("in Chromium", () => {
  let browser = null;
  beforeAll(async () => {
    browser = await puppeteer.launch({ executablePath: "/usr/bin/chromium", pipe: true, args: ["--no-sandbox"] });
  });
  afterAll(() => browser.close());

  async function visit(world, url) {
    const page = await browser.newPage();
    world.cleanups.push(() => page.close());
    const [requests, errors] = [[], []];
    page.on("request", (request) => requests.push(request.url())).on("pageerror", (error) => errors.push(error));
    await page.goto(url);
    const shows = (text) =>
      expect
        .poll(() => page.$$eval("body > :not(script)", (parts) => parts.map((part) => part.textContent).join()))
        .toContain(text);
    const press = async (label) => {
      for (let tabs = 0; tabs < 60; tabs++) {
        await page.keyboard.press("Tab");
        if ((await page.evaluate(() => document.activeElement.textContent)) === label)
          return await page.keyboard.press("Enter");
      }
      throw new Error(`the keyboard does not reach ${label}`);
    };
    return { page, requests, errors, shows, press };
  }

  test("advice shows its curve and its settings, and verify its example", async ({ world, provider }) => {
    answerRates(world);
    const gateway = await world.gateway({ service: { observe: true }, operation: { verify: 1 } });
    await sendRates(world, gateway);
    provider.answer(({ number }) => result(`<![CDATA[<img src=x>]]>${number}`));
    for (const body of [track("1"), track("1")]) await gateway.call(body);
    await gateway.core.calls.verifier.flush();

    const { page, errors, shows } = await visit(world, `${gateway.adminUrl}/?token=${ADMIN_TOKEN}#advice`);
    for (const text of ["GetRate on tracking", "- //Txn", "Do not cache", "21% to 100%", "<img src=x>"])
      await shows(text);
    await page.$eval(".chart svg", (chart) => chart.focus());
    const readout = () => page.$eval(".readout", (line) => line.textContent);
    const advised = await readout();
    await page.keyboard.press("ArrowLeft");
    expect(await readout()).not.toBe(advised);
    expect([errors, await page.$$("img")]).toEqual([[], []]);
  });

  test("by keyboard: find an entry, see its text and its change, invalidate it; the next call goes live", async ({
    world,
    gateway,
    provider,
  }) => {
    const hostile = "<img src=x onerror=alert(1)>";
    const request = track(hostile.replaceAll("<", "&lt;"));
    provider.answer(({ number }) => result(`<![CDATA[${hostile}]]>${number}`));
    await gateway.call(request);
    world.clock.advance(10 * MINUTE);
    for (const body of [request, request, track("other"), operation("Pay")]) await gateway.call(body);
    await gateway.settle();

    const { page, requests, errors, shows, press } = await visit(world, `${gateway.adminUrl}/?token=${ADMIN_TOKEN}`);
    await shows("25%");
    await shows("operations.<name>.ttl");
    expect(page.url()).not.toContain(ADMIN_TOKEN);
    await press("Entries");
    await shows("other");
    await page.type("input[type=search]", "IMG");
    await expect.poll(() => page.$$eval("a.key", (links) => links.length)).toBe(1);
    await press(hostile);
    await shows("Current");
    expect(await page.$$eval(".removed, .added", (lines) => lines.map((line) => line.textContent.slice(-12)))).toEqual([
      "]]>1</Value>",
      "]]>2</Value>",
    ]);
    expect(await page.$$("img")).toEqual([]);

    await press("Invalidate");
    await shows("Invalidated 1 entry");
    expect((await gateway.call(request)).cache).toContain("fwd=miss");
    expect([errors, requests.filter((url) => !url.startsWith(gateway.adminUrl) && url !== "data:,")]).toEqual([[], []]);
  });

  test("an entry whose key is a digest is found by its kept request, and shows it", async ({ world }) => {
    const gateway = await world.gateway({ operation: { messageKey: undefined, keepRequest: true } });
    for (const number of ["parcel-a", "parcel-b"]) await gateway.call(track(number));
    await gateway.settle();
    const { page, shows, press } = await visit(world, `${gateway.adminUrl}/?token=${ADMIN_TOKEN}`);
    await press("Entries");
    await shows("parcel-a");
    await page.type("input[type=search]", "Parcel-B");
    await expect.poll(() => page.$$eval("a.key", (links) => links.length)).toBe(1);
    await page.click("a.key");
    await shows("Current");
    expect(await page.$eval("[aria-label=Request]", (shown) => shown.textContent)).toContain("parcel-b");
  });

  test("it asks for the token, shows empty states, steers the manager, and says when the gateway is gone", async ({
    world,
    gateway,
  }) => {
    const { page, shows, press } = await visit(world, gateway.adminUrl);
    await page.type("#token", "wrong\n");
    await shows("That token was refused");
    await page.type("#token", `${ADMIN_TOKEN}\n`);
    await shows("No calls in this period");
    const background = () => page.$eval("body", (body) => getComputedStyle(body).backgroundColor);
    const light = await background();
    await press("Theme");
    expect(await background()).not.toBe(light);

    await press("Health");
    await shows("No sources");
    await press("Pause");
    await shows("Degraded: manager");
    await page.type("#eviction", "x\n");
    await shows("must be one of lru, lfu, benefit");
    await page.type("#batchSize", "1\n");
    await shows("batchSize was changed");
    expect((await gateway.api("/api/health")).json.manager).toMatchObject({
      paused: true,
      variables: expect.arrayContaining([{ name: "batchSize", value: "1500", from: "set" }]),
    });
    await gateway.stop();
    await shows("The gateway cannot be reached");
  });
});
