// Takes docs/dashboard.png. The calls are real ones to the demo's provider; the clock is moved to spread them over an hour.
// With a folder as its argument it saves every screen there instead, light and dark.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import puppeteer from "puppeteer-core";
import { startApp } from "../dist/app/app.js";
import { TrackingProvider } from "../dist/app/demo/tracking-provider.js";
import { callAtRandom } from "../dist/app/demo/traffic.js";
import { createLog } from "../dist/base/log.js";
import { configFrom } from "../dist/config/load.js";

const [folder] = process.argv.slice(2);
const dataDir = mkdtempSync(join(tmpdir(), "soapcache-"));
const provider = new TrackingProvider();
await provider.start();
const tracking = { upstream: provider.url, subscribe: true };
const config = configFrom({ listen: 0, dataDir, admin: { listen: 0, token: "t" }, services: { tracking } });
let ahead = -60 * 60_000;
const app = await startApp({ config, clock: { now: () => Date.now() + ahead }, log: createLog("silent") });
await provider.serve(app.url);

for (let minute = 1; minute <= 60; minute++) {
  ahead += 60_000;
  if (minute === 38) await provider.stop();
  if (minute === 43) await provider.start();
  const caller = async () => {
    for (let call = 0; call < 7 + 3 * Math.sin(minute / 7) + 2 * Math.random(); call++) await callAtRandom(app.url);
  };
  await Promise.all(Array.from({ length: 16 }, caller));
  app.core.cache.usage.report();
}
await delay(1500);

const browser = await puppeteer.launch({ executablePath: "/usr/bin/chromium", pipe: true, args: ["--no-sandbox"] });
const page = await browser.newPage();
await page.setViewport({ width: 1240, height: 800 });
await page.goto(`${app.adminUrl}/?token=t`);
const save = async (path) => {
  await delay(500);
  await page.screenshot({ path, fullPage: true });
};
if (!folder) await save("docs/dashboard.png");
for (const value of folder ? ["light", "dark"] : []) {
  await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
  for (const link of ["#overview", "#advice", "#health", "#entries", "#entries/"]) {
    await page.$eval(`a[href^="${link}"]`, (element) => element.click());
    await save(join(folder, `${link.slice(1).replace("ies/", "y")}-${value}.png`));
  }
}
await browser.close();
await provider.stopCallbacks();
await app.stop();
await provider.stop();
rmSync(dataDir, { recursive: true });
